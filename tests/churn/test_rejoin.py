"""Joins, gaps and splits, on simulated hosts whose clock makes each case exact."""

import copy
import itertools
import math
import time

import numpy as np
import pytest
import torch

import torch_dcdgd as dcdgd
from tests.churn.network import Net
from tests.churn.plans import Outage, Plan
from tests.churn.runs import with_cuts
from tests.problems import Trainer, optimum, start_point
from tests.scenarios.support import flat, mlp
from tests.weights import optimizers
from tests.weights.test_copies import backward
from torch_dcdgd.baselines import QDGD
from torch_dcdgd.gossip.replica import Replica
from torch_dcdgd.simulation.world import current_host
from torch_dcdgd.stability import noise_gain

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
REJOIN = {"on_peer_loss": "continue", "timeout": 5.0}
STEP_SECONDS = 0.1


def train_until(trainer, clock):
    while trainer.optimizer.clock < clock:
        time.sleep(STEP_SECONDS)
        trainer.step()


def cutting(net, *outages):
    return with_cuts(Plan(0, None, {}, 0, [], list(outages), None, 0), net.now)


@pytest.mark.parametrize("victims", [[0], [1, 2], [0, 1, 2]])
def test_restarted_hosts_train_on_and_never_hand_over_their_fresh_weights(victims):
    net = Net()

    def slot(rank):
        with net.host(3.0 if rank in victims else math.inf):
            trainer = Trainer(rank, lr=0.25, exact=True, **REJOIN)
            train_until(trainer, 300)
            trainer.optimizer.close()
            return trainer.x, None, trainer.optimizer.stats
        time.sleep(1)
        with net.host():
            trainer = Trainer(rank, lr=0.25, exact=True, start=start_point(0) + 1e9, **REJOIN)
            lag = net.now() / STEP_SECONDS - trainer.optimizer.clock
            train_until(trainer, 300)
            trainer.optimizer.close()
            return trainer.x, lag, trainer.optimizer.stats

    for rank, (x, lag, stats) in enumerate(dcdgd.simulate(slot, 5)):
        assert (x - optimum(range(5))).abs().max() < 1e-4
        assert set(stats.live_neighbors) == {(rank - 1) % 5, (rank + 1) % 5}
        assert (0 <= lag < 8) if rank in victims else (lag is None)


def join_late(make_optimizer, net=None, **settings):
    """Ranks 0 and 1 begin, and rank 2 comes after they have stopped waiting for it."""
    net = net or Net()

    def slot(rank):
        time.sleep(8 if rank == 2 else 0)
        with net.host():
            model = mlp()
            model[0].bias.requires_grad_(False).add_(rank)
            inner = make_optimizer(model.parameters())
            optimizer = dcdgd.DCDGD(inner, **REJOIN, **settings)
            start = optimizer.clock, copy.deepcopy(inner.state_dict()), flat(model)
            while (clock := optimizer.clock) < 200:
                time.sleep(STEP_SECONDS)
                backward(model, rank, clock)
                optimizer.step()
            own = flat(model)
            optimizer.average()
            optimizer.close()
            return {"start": start, "own": own, "mean": flat(model), "bias": model[0].bias}

    return dcdgd.simulate(slot, 3)


def adam(parameters):
    return torch.optim.Adam(parameters, optimizers.RATE)


def test_an_empty_slot_is_filled_with_weights_state_and_clock():
    with pytest.warns(RuntimeWarning, match="Starting without some hosts.*rank 2 does not answer"):
        first, _, late = join_late(adam)
    clock, state, _ = late["start"]
    assert 25 < clock < 35
    assert {int(entry["step"]) for entry in state["state"].values()} <= set(range(25, clock + 1))
    assert len(state["state"]) == 3
    assert torch.equal(late["bias"], mlp()[0].bias)
    assert torch.equal(late["mean"], first["mean"])


def test_a_joiner_that_keeps_other_frozen_weights_is_told():
    with pytest.warns(RuntimeWarning, match="keeps its own frozen parameters"):
        join_late(adam, init="keep")


@pytest.mark.parametrize(
    "make", [optimizers.Master, optimizers.schedule_free, optimizers.lookahead_inside]
)
def test_a_joiners_optimizer_does_not_write_its_own_first_weights_back(make):
    seen = []

    def spying(parameters):
        parameters = list(parameters)
        if is_late := torch.distributed.get_rank() == 2:
            parameters[0].data.add_(1000)
        inner = make(parameters)
        seen.append(is_late)
        return inner

    results = join_late(spying)
    assert seen.count(True) == 1
    travelled = (results[0]["mean"] - flat(mlp())).norm()
    assert travelled < 20
    assert (results[2]["own"] - results[2]["mean"]).norm() < 0.2 * travelled


def test_a_joiner_on_a_slow_link_outlives_its_donor(monkeypatch):
    donors, hand_over = [], Replica.hand_over

    def fatal_the_first_time(replica, *args):
        donors.append((host := current_host()).rank)
        if len(donors) == 1:
            host.monitor.dies_at = host.now() + 0.05
            host.busy_until = host.now() + 100  # so the cargo is still under way
        return hand_over(replica, *args)

    monkeypatch.setattr(Replica, "hand_over", fatal_the_first_time)
    results = join_late(adam, Net(bytes_a_second=6000), period=4)
    first, second = donors
    assert results[first] is None and results[2]["start"][0] >= 30
    assert torch.equal(results[second]["mean"], results[2]["mean"])


def test_state_that_cannot_travel_is_named_and_costs_the_donor_nothing():
    def odd(parameters):
        return torch.optim.Adam([{"params": parameters, "hook": lambda: None}], optimizers.RATE)

    with pytest.warns(RuntimeWarning, match="Adam starts afresh"):
        first, _, late = join_late(odd)
    assert late["start"][1]["state"] == {}
    assert torch.equal(late["mean"], first["mean"])


def test_the_ring_closes_over_two_gaps():
    net = Net()

    def slot(rank):
        with net.host(2.0 if rank in (1, 4) else math.inf):
            trainer = Trainer(rank, lr=0.25, exact=True, **REJOIN)
            train_until(trainer, 400)
            trainer.optimizer.close()
            return trainer.x, trainer.optimizer.stats.live_neighbors

    results = dcdgd.simulate(slot, 6)
    assert [r and r[1] for r in results] == [(2, 5), None, (0, 3), (2, 5), None, (0, 3)]
    for x, _ in filter(None, results):
        assert (x - optimum([0, 2, 3, 5])).abs().max() < 1e-4


@pytest.mark.parametrize("size", [4, 5, 6, 7, 9])
@pytest.mark.parametrize("momentum", [0.0, 0.7, 0.9])
def test_a_ring_closed_over_any_gaps_is_stable_at_the_snr_that_it_began_with(size, momentum):
    net = Net()

    def settings_of(rank):
        with net.host(), Trainer(rank, wrap=wrap, **REJOIN).optimizer as optimizer:
            return optimizer._settings

    def wrap(inner, **options):
        return dcdgd.DCDGD(inner, momentum=momentum, **options)

    settings = dcdgd.simulate(settings_of, size)[0]
    for count in range(3, size):
        for others in itertools.combinations(range(1, size), count - 1):
            ranks, mixing = (0, *others), np.eye(count)
            for i, rank in enumerate(ranks):
                j = (i + 1) % count
                difference = np.eye(count)[i] - np.eye(count)[j]
                mixing -= settings.weights(rank)[ranks[j]] * np.outer(difference, difference)
            values, vectors = np.linalg.eigh(mixing)
            needed = (1 - values[0]) / (1 + values[0])
            if momentum:
                needed = max(vectors**2 @ [noise_gain(value, momentum) for value in values])
            assert needed < settings.codec.snr


def test_a_split_is_reported_and_the_parts_merge_on_the_later_clock():
    net = Net()

    def slot(rank):
        with net.host():
            trainer = Trainer(rank, lr=0.25, exact=True, topology="line", **REJOIN)
            sizes = set()
            while trainer.optimizer.clock < 500:
                time.sleep(STEP_SECONDS * (1 + (rank < 2)))
                trainer.step()
                sizes.add(len(trainer.optimizer.stats.live_ranks))
            trainer.optimizer.close()
            return trainer.x, sizes, trainer.optimizer.stats.steps

    with cutting(net, Outage("cut", 1, 1, 20, 2)), pytest.warns(RuntimeWarning) as caught:
        results = dcdgd.simulate(slot, 4)
    assert sum("The graph has split" in str(warning.message) for warning in caught) == 4
    assert all((x - optimum(range(4))).abs().max() < 1e-4 for x, _, _ in results)
    assert all(sizes == {2, 4} for _, sizes, _ in results)
    assert results[0][2] < 450 < results[3][2]


def test_a_job_founded_behind_a_cut_is_never_mixed_into_the_older_one():
    net = Net()

    def slot(rank):
        with net.host(2.0 if rank == 0 else math.inf):
            trainer = Trainer(rank, **REJOIN)
            train_until(trainer, 250)
            return trainer.x
        with net.host(), pytest.raises(dcdgd.GossipError, match="Start this host again"):
            train_until(Trainer(rank, start=start_point(0) + 1e9, **REJOIN), 1000)

    with cutting(net, Outage("cut", 0, 2, 15)):
        assert dcdgd.simulate(slot, 2)[1].abs().max() < 10


def test_a_host_with_other_settings_is_told_and_disturbs_nobody(caplog):
    net = Net()

    def slot(rank):
        time.sleep(7 if rank == 2 else 0)
        with net.host():
            if rank == 2:
                with pytest.raises(dcdgd.GossipError, match=r"period: rank . has 1, rank 2 has 2"):
                    Trainer(rank, period=2, **REJOIN)
                return None
            trainer = Trainer(rank, **REJOIN)
            train_until(trainer, 60)
            return trainer.optimizer.stats.live_ranks

    assert dcdgd.simulate(slot, 3) == [(0, 1), (0, 1), None]


@pytest.mark.parametrize("mode", ["raise", "continue"])
def test_a_host_that_reaches_nobody_names_its_neighbors(mode):
    net = Net()

    def slot(rank):
        if rank == 0:
            with net.host(), pytest.raises(dcdgd.PeerLostError, match=r"rank 1 does not.*rank 2"):
                Trainer(rank, on_peer_loss=mode, timeout=5)
            return net.now()

    assert 5 <= dcdgd.simulate(slot, 3)[0] < 6


def test_what_cannot_rejoin_is_refused():
    net = Net()

    def slot(rank):
        with net.host():
            with pytest.raises(ValueError, match="QDGD cannot take hosts back"):
                Trainer(rank, wrap=QDGD, **REJOIN)
            with Trainer(rank, **REJOIN).optimizer, pytest.raises(ValueError, match="one open"):
                Trainer(rank, **REJOIN)
            return True

    assert dcdgd.simulate(slot, 2) == [True, True]
