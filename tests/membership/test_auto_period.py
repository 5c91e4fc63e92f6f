"""period="auto" on simulated links, whose clock makes the timings exact."""

import copy
import logging
import random
import time
from unittest import mock

import pytest
import torch

import torch_dcdgd as dcdgd
from tests.churn.network import Net
from tests.problems import Trainer, optimum, reach_one_step, settled_state, worst_pull_error
from tests.ranks import run_ranks
from torch_dcdgd.gossip.timetable import LONGEST_PERIOD, FittedTimetable
from torch_dcdgd.membership.pace.choice import EARLY_FITS, Chooser, Times
from torch_dcdgd.transport.frames import FrameError
from torch_dcdgd.transport.gauge import LinkGauge
from torch_dcdgd.weights import layout

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

SIZE, COMPUTE = 40_000, 0.1
ROUND_BYTES = 2 * SIZE * 1.85 / 8  # to both neighbors


class Job:
    def __init__(self, rank, **settings):
        self.weight = torch.zeros(SIZE, requires_grad=True)
        self.noise = torch.Generator().manual_seed(rank)
        self.optimizer = dcdgd.DCDGD(torch.optim.SGD([self.weight], 0.01), **settings)

    def run(self, steps):
        """Returns a step's time over its compute."""
        start = self.optimizer._node._network._fabric.now()
        for _ in range(steps):
            time.sleep(COMPUTE)
            self.weight.grad = torch.randn(SIZE, generator=self.noise)
            self.optimizer.step()
        return (self.optimizer._node._network._fabric.now() - start) / (steps * COMPUTE)


def link_for(period, latency=0.005):
    """One that gossip fills at this period."""
    return Net(latency, ROUND_BYTES / (period * COMPUTE))


def on_hosts(net, job, size=3):
    def slot(rank):
        with net.host():
            return job(rank)

    return dcdgd.simulate(slot, size)


@pytest.mark.parametrize(
    ("full_at", "latency", "settings"),
    [
        (0.05, 0.005, {}),
        (3, 0.005, {"momentum": 0.7}),
        (20, 0.005, {}),
        (5, 0.15, {}),
        (5, 0.005, {"delay": "auto"}),
    ],
)
def test_it_finds_a_short_period_that_hides_the_link(full_at, latency, settings):
    def job(rank):
        job = Job(rank, period="auto", **settings)
        job.run(1)
        first_bits = job.optimizer.stats.bits_per_param
        job.run(110)
        pace = job.run(40)
        job.optimizer.close()
        return first_bits, pace, job.optimizer.stats.period

    first_bits, paces, periods = zip(*on_hosts(link_for(full_at, latency), job), strict=True)
    assert max(first_bits) < 0.3  # an eighth of the model
    assert max(paces) < 1.05
    assert len(set(periods)) == 1
    assert full_at <= periods[0] <= max(1.5 * full_at, 1)


def test_it_follows_a_lasting_change_without_key_frames_and_says_so(caplog):
    net = link_for(2)

    def job(rank):
        job, seen = Job(rank, period="auto"), []
        job.run(50)
        for factor in (1, 1 / 3, 3):
            net.bytes_a_second *= factor if rank == 0 else 1
            job.run(110)
            seen.append((job.run(20), job.optimizer.stats.period))
        reach_one_step(job.optimizer)
        return seen, job.optimizer.stats, settled_state(job.optimizer)

    with caplog.at_level(logging.INFO, "torch_dcdgd"):
        outcomes = on_hosts(net, job)
    seen, stats, _ = outcomes[0]
    assert max(pace for pace, _ in seen) < 1.05
    for (_, period), full_at in zip(seen, (2, 6, 2), strict=True):
        assert full_at <= period <= 1.5 * full_at
        assert f"period={period} and delay=" in caplog.text
    assert stats.bytes_sent < 1.1 * 2 * stats.bits_per_param * SIZE * stats.steps / 8
    assert "key frames" not in caplog.text
    states = {rank: outcome[2] for rank, outcome in enumerate(outcomes)}
    assert worst_pull_error(states, dcdgd.Topology.named("ring", 3)) < 1e-5


def test_a_slow_or_erratic_rank_is_not_taken_for_a_slow_link():
    def job(rank):
        job, dice = Job(rank, period="auto"), random.Random(rank)
        for _ in range(120):
            time.sleep(COMPUTE * (9 * (dice.random() < 0.1) + (rank == 1)))
            job.run(1)
        job.optimizer.close()
        return job.optimizer.stats.period

    assert on_hosts(link_for(3), job) == [2, 2, 2]  # the slowest rank's step is twice as long


def test_a_joiner_takes_the_period_and_a_loss_keeps_it():
    net = link_for(2)

    def slot(rank):
        time.sleep(8 * (rank == 3))
        with net.host(dies_at=6 if rank == 1 else float("inf")):
            job = Job(rank, period="auto", on_peer_loss="continue", timeout=3)
            first = job.optimizer.clock, job.optimizer.stats.period
            while job.optimizer.clock < 260:
                job.run(1)
            job.optimizer.close()
            return first, job.optimizer.stats

    outcomes = dcdgd.simulate(slot, 4)
    (clock, period), stats = outcomes[3]
    assert clock > 0 and period < outcomes[0][0][1]
    assert stats.live_ranks == (0, 2, 3)
    assert len({outcomes[rank][1].period for rank in stats.live_ranks}) == 1


def test_a_checkpoint_keeps_the_period_and_needs_no_key_frames(caplog, tmp_path):
    def job(rank):
        ends = []
        for is_resumed in (False, True):
            job = Job(rank, period="auto", exact=True)
            parts = {"weight": job.weight, "optimizer": job.optimizer, "noise": job.noise}
            assert dcdgd.load(tmp_path, **parts) == is_resumed
            for _ in range(0 if is_resumed else 6):
                job.run(10)
                dcdgd.save(tmp_path, **parts)
            assert job.optimizer.stats.period == 1
            job.run(5)
            ends.append(job.weight.detach().clone())
            job.optimizer.close()
        assert torch.equal(*ends)

    with caplog.at_level(logging.INFO, "torch_dcdgd"):
        dcdgd.simulate(job, 3)
    assert "sent again" in caplog.text and "key frames" not in caplog.text


def converge(rank):
    trainer = Trainer(rank, lr=0.2, period="auto", exact=True)
    with trainer.optimizer:
        for _ in range(170):
            time.sleep(0.01)
            trainer.step()
        return trainer.x


def test_it_converges_to_the_optimum():
    with mock.patch.object(layout, "BLOCK_VALUES", 4):
        ends = dcdgd.simulate(converge, 3)
    assert max((x - optimum(range(3))).norm() for x in ends) < 1e-4


def agree_on_gloo(rank):
    trainer = Trainer(rank, period="auto")
    for _ in range(40 + 40 * rank):  # uneven, so that some ranks relay through a vote
        time.sleep(0.005)
        trainer.step()
    reach_one_step(trainer.optimizer)
    state = settled_state(trainer.optimizer)
    trainer.optimizer.average()
    trainer.optimizer.close()
    return state, trainer.optimizer._replica.timetable.numbers(), trainer.x


def test_real_ranks_agree_whatever_they_measure():
    states, tables, models = zip(*run_ranks(agree_on_gloo, 3), strict=True)
    assert tables[0] == tables[1] == tables[2] and tables[0][0] > 0
    assert worst_pull_error(dict(enumerate(states)), dcdgd.Topology.named("ring", 3)) < 1e-9
    assert torch.equal(models[0], models[2])


def test_each_slice_goes_in_its_turn_whatever_the_period_does():
    dice = random.Random(0)
    for slices in (1, 3, 8, 50):
        table, sent = FittedTimetable(slices, 1), []
        for _ in range(20):
            table.change(period := dice.randint(1, 70), 1)
            before = len(sent)
            for clock in range(period):
                sent += table.due(clock)
                table.advance()
            assert len(sent) - before == slices
        assert sent == [turn % slices for turn in range(len(sent))]


def test_one_odd_measurement_changes_nothing_and_two_do():
    table, chooser = FittedTimetable(100, 1), Chooser(1)
    table.fits = EARLY_FITS
    table.change(12, 1)
    usual, slow = Times(1, 0, 10, 0), Times(1, 0, 40, 0)
    periods = [chooser.choose(table, t).period for t in (usual, slow, usual, slow, slow)]
    assert periods == [12, 12, 12, 12, 46]


def test_coding_time_and_latency_lengthen_the_period_up_to_a_limit():
    def first_choice(times):
        return Chooser(1).choose(FittedTimetable(8, 1), times)

    assert first_choice(Times(compute=1, work=1, link=0, latency=0)) == (15, 1)
    assert first_choice(Times(compute=1, work=0, link=0, latency=5)) == (6, 6)
    assert first_choice(Times(compute=0, work=0, link=9, latency=9)) == (LONGEST_PERIOD,) * 2


@pytest.mark.parametrize("payload", [b"", bytes(15), b"\xff" * 16])
def test_a_bad_mark_is_refused(payload):
    with pytest.raises(FrameError, match="mark"):
        LinkGauge().hear_mark(payload, 0.0)


def test_arguments():
    assert "period='auto'" in repr(Trainer(0, period="auto").optimizer)
    with pytest.raises(TypeError, match='an integer or "auto"'):
        Trainer(0, period="fast")
    with pytest.raises(ValueError, match="delay=0 forbids"):
        Trainer(0, period="auto", delay=0)


def test_ranks_that_roll_back_from_different_periods_agree_again():
    def train(rank):
        job = Job(rank, period="auto")
        saved, periods = copy.deepcopy(job.optimizer.state_dict()), []
        for steps in (3 + rank, 12):
            job.weight.data.zero_()
            if periods:
                job.optimizer.load_state_dict(saved)
            job.run(steps)
            periods.append(job.optimizer.stats.period)
        job.optimizer.close()
        return periods

    before, after = zip(*dcdgd.simulate(train, 2), strict=True)
    assert before[0] != before[1] and after[0] == after[1]
