"""A loss under on_peer_loss="continue" is repaired without key frames."""

import math
import time
import warnings

import pytest
import torch

import torch_dcdgd as dcdgd
from tests.churn.network import Net
from tests.faults import Fault, Injector, Killed
from tests.problems import Trainer, reach_one_step, settled_state, start_point, worst_pull_error
from tests.ranks import run_ranks
from torch_dcdgd.checkpoint.state import _digest
from torch_dcdgd.transport.frames import Kind

SETTINGS = {"on_peer_loss": "continue", "period": 3, "delay": 2}


def outlive(rank, victim, settings, prepare=lambda trainer: None):
    """This rank's state after the loss, and the number of key frames that it sent."""
    warnings.simplefilter("ignore", RuntimeWarning)
    trainer, kinds = Trainer(rank, **SETTINGS | settings), []
    trainer.run(5)
    prepare(trainer)
    trainer.run(3)
    network = trainer.optimizer._node._network
    send = network.send
    network.send = lambda ranks, kind, *rest: (kinds.append(kind), send(ranks, kind, *rest))[1]
    Injector(rank, [trainer.optimizer], [Fault("kill", victim, frames=9)])
    try:
        for _ in range(20):
            time.sleep(0.001 * rank)
            trainer.step()
        reach_one_step(trainer.optimizer)
    except Killed:
        return None
    state = settled_state(trainer.optimizer)
    trainer.optimizer.close()
    return state, kinds.count(Kind.VECTOR)


def key_frames(results, topology, tolerance=1e-12):
    states = {rank: result[0] for rank, result in enumerate(results) if result}
    assert len(states) == len(results) - 1
    assert all(set(neighbors) <= states.keys() for _, _, neighbors in states.values())
    assert worst_pull_error(states, dcdgd.Topology.named(topology, len(results))) < tolerance
    return sum(result[1] for result in results if result)


def test_on_gloo_no_rank_sends_a_key_frame():
    assert key_frames(run_ranks(outlive, 5, 2, {}, lost=[2]), "ring") == 0


@pytest.mark.parametrize("topology", ["ring", "star", "complete"])
@pytest.mark.parametrize("victim", [0, 1, 4])
@pytest.mark.parametrize("settings", [{"delay": 0}, {"delay": 3}, {"delay": "auto"}])
def test_whichever_share_goes(topology, victim, settings):
    results = dcdgd.simulate(
        lambda rank: outlive(rank, victim, settings | {"topology": topology}), 5
    )
    assert key_frames(results, topology) == 0


def resume(trainer, *, with_shares=True):
    saved = trainer.checkpoint()
    if not with_shares:  # as a run under "raise" saves it
        entry = saved["optimizer"]["dcdgd"]
        del entry["gossip"]["shares"]
        entry["checksum"] = _digest([entry["meter"], entry["gossip"]])
    trainer.run(2)
    trainer.restore(saved)


@pytest.mark.parametrize(
    ("prepare", "is_local"),
    [
        (resume, True),
        (lambda trainer: resume(trainer, with_shares=False), False),
        (lambda trainer: trainer.optimizer.average(), True),
        (lambda trainer: trainer.load(start_point(trainer.rank)), True),
    ],
)
def test_the_shares_follow_checkpoints_averages_and_loaded_weights(prepare, is_local):
    results = dcdgd.simulate(lambda rank: outlive(rank, 1, {}, prepare), 4)
    assert (key_frames(results, "ring") == 0) == is_local


def test_in_half_precision():
    settings = {"start": start_point(0, torch.bfloat16)}
    assert key_frames(dcdgd.simulate(lambda r: outlive(r, 1, settings), 4), "ring", 1e-5) == 0


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_loss_stalls_a_long_line_no_longer_than_a_short_one():
    def seconds(size):
        net = Net(latency=0.001)

        def slot(rank):
            with net.host(dies_at=5.5 if rank == 0 else math.inf):
                trainer = Trainer(rank, topology="line", on_peer_loss="continue")
                while trainer.optimizer.clock < 20:
                    time.sleep(1)
                    trainer.step()
                trainer.optimizer.close()
                return net.now()

        return max(dcdgd.simulate(slot, size)[1:])

    assert seconds(9) < seconds(3) + 1.5
