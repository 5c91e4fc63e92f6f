"""`delay="auto"` and `catch_up`. Times are the simulator's, so they are exact."""

import random
import time

import pytest
import torch

import torch_dcdgd as dcdgd
from tests.problems import Trainer, gradient, optimum, reach_one_step, settled_state, start_point
from tests.ranks import run_ranks
from torch_dcdgd.simulation.world import current_host


def wall_over_own_time(rank, delay):
    weight, dice, own = torch.zeros(64, requires_grad=True), random.Random(rank), 0.0
    with dcdgd.DCDGD(torch.optim.SGD([weight], 0.1), period=32, delay=delay) as optimizer:
        for _ in range(200):
            time.sleep(pause := 0.1 if dice.random() < 0.1 else 0.01)
            own += pause
            optimizer.step()
        return current_host().now() / own


def test_auto_rides_out_random_slow_steps():
    assert min(dcdgd.simulate(lambda rank: wall_over_own_time(rank, 1), 4)) > 1.5
    assert max(dcdgd.simulate(lambda rank: wall_over_own_time(rank, "auto"), 4)) < 1.3


def mix_without_learning(rank, settings):
    settings = {"lr": 0, "init": "keep", "compressor": dcdgd.Identity(), "period": 4, **settings}
    trainer, dice = Trainer(rank, start=start_point(rank), **settings), random.Random(rank)
    while trainer.optimizer.clock < 160:
        time.sleep(dice.choice([0, 0, 0.002]) + 0.002 * (rank == 1))
        trainer.step()
    reach_one_step(trainer.optimizer)
    settled_state(trainer.optimizer)
    return trainer.x


@pytest.mark.parametrize("settings", [{"delay": "auto"}, {"catch_up": True}])
def test_real_ranks_meet_at_their_mean_whenever_replies_come(settings):
    mean = torch.stack([start_point(rank) for rank in range(4)]).mean(0)
    for x in run_ranks(mix_without_learning, 4, settings):
        assert (x - mean).abs().max() < 1e-12


def beside_a_slow_rank(rank, steps, **settings):
    trainer = Trainer(rank, period=6, **settings)
    with trainer.optimizer as optimizer:
        while optimizer.clock < steps:
            time.sleep(0.3 if rank == 1 else 0.1)
            trainer.step()
        return optimizer.stats.steps, current_host().now(), trainer.x


def test_catch_up_keeps_the_others_pace_and_weighs_the_slow_ranks_data_by_its_steps():
    held_up = dcdgd.simulate(lambda rank: beside_a_slow_rank(rank, 60, delay="auto"), 4)
    assert all(0.1 * steps / seconds < 0.45 for steps, seconds, _ in held_up)
    results = dcdgd.simulate(lambda rank: beside_a_slow_rank(rank, 900, catch_up=True, lr=0.01), 4)
    assert all(0.1 * steps / seconds > 0.95 for steps, seconds, _ in results[::2])
    assert results[1][0] == pytest.approx(300, abs=5)
    weighted = start_point(0)
    for _ in range(900):
        pulls = (gradient(rank, weighted) * results[rank][0] / 900 for rank in range(4))
        weighted = weighted - 0.01 * sum(pulls) / 4
    mean = torch.stack([x for _, _, x in results]).mean(0)
    assert (mean - weighted).norm() < 0.3 * (weighted - optimum(range(4))).norm()
    assert (results[1][2] - mean).norm() < 0.05 * (mean - start_point(0)).norm()


def test_ranks_of_one_pace_lose_no_step_to_catch_up():
    def run(rank):
        trainer, dice = Trainer(rank, period=8, catch_up=True), random.Random(rank)
        while trainer.optimizer.clock < 100:
            time.sleep(dice.uniform(0.095, 0.105))
            trainer.step()
        return trainer.optimizer.stats.steps

    assert dcdgd.simulate(run, 4) == [100] * 4


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_auto_resumes_soundly_and_without_alarm():
    def run(rank):
        trainer = Trainer(rank, lr=0.1, period=3, delay="auto", exact=True)
        for step in range(600):
            time.sleep(0.01 * rank)
            trainer.step()
            if step == 20:
                trainer.restore(trainer.checkpoint())
        trainer.optimizer.close()
        return trainer.x

    assert all((x - optimum(range(3))).abs().max() < 1e-5 for x in dcdgd.simulate(run, 3))


def test_arguments_and_a_lone_clock():
    with pytest.raises(TypeError, match='delay must be an integer or "auto"'):
        Trainer(0, delay="soon")
    with pytest.raises(ValueError, match="catch_up must be False or True"):
        Trainer(0, catch_up="yes")
    with pytest.raises(dcdgd.GossipError, match="delay is auto"):
        dcdgd.simulate(lambda rank: Trainer(rank, delay="auto" if rank else 1), 2)
    (trainer := Trainer(0, delay="auto")).run(3)
    assert trainer.optimizer.clock == 3


def test_two_wrappers_that_catch_up_do_not_wait_in_a_circle():
    def train(rank):
        trainers = [Trainer(rank, catch_up=True) for _ in range(2)]
        for trainer in trainers[:: 1 - 2 * rank]:  # each rank leads in another wrapper
            for _ in range(4):
                trainer.step()
        for trainer in trainers:
            trainer.optimizer.close()
        return [trainer.optimizer.clock for trainer in trainers]

    first, second = dcdgd.simulate(train, 2)
    assert first == second and min(first) >= 4


def test_two_wrappers_cannot_both_catch_up_and_fit_a_period():
    def train(rank):
        with Trainer(rank, catch_up=True).optimizer, pytest.raises(ValueError, match="exclude"):
            Trainer(rank, period="auto")

    dcdgd.simulate(train, 2)
