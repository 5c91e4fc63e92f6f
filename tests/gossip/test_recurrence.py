"""The wrapper on real gloo ranks against plain transcriptions of the mathematics."""

import itertools
import time
import warnings
from unittest import mock

import pytest
import torch

import torch_dcdgd as dcdgd
from tests.compressors.inputs import Coarse
from tests.problems import (
    SIZE,
    Trainer,
    gradient,
    optimum,
    reach_one_step,
    settled_state,
    start_point,
    worst_pull_error,
)
from tests.ranks import run_ranks
from torch_dcdgd.compressors.codec import Codec
from torch_dcdgd.weights import block, layout

RANKS, STEPS, LR = 4, 30, 0.05
COMPRESSORS = {
    "identity": dcdgd.Identity,
    "sparsifier": lambda: dcdgd.Sparsifier(0.8),
    "ternary": dcdgd.Ternary,
    "hybrid": lambda: dcdgd.Hybrid(3),
    "quantizer": lambda: dcdgd.Quantizer(3),
    "own": Coarse,
}
SCHEDULES = [(1, 0), (1, 1), (2, 2), (3, 0), (3, 1), (4, 2), (4, 4), (5, 3), (13, 2)]


def gradients(x):
    return torch.stack([gradient(rank, row) for rank, row in enumerate(x)])


def starts(count=RANKS):
    return torch.stack([start_point(rank) for rank in range(count)])


def run(rank, steps=STEPS, **settings):
    trainer = Trainer(rank, start=start_point(rank), init="keep", **settings)
    with trainer.optimizer:
        return trainer.run(steps)


def recorded_run(rank, **settings):
    """The path, and each vector that was compressed, before and after."""
    log, original = [], Codec.round

    def recording(codec, vector, *arguments):
        given, result = vector.clone(), original(codec, vector, *arguments)
        log.append((given, vector.clone()))
        return result

    with mock.patch.object(Codec, "round", recording):
        return run(rank, **settings), log


def identity_runs(rank):
    graphs = ["ring", "line", "star", "torus", "exponential", "complete"]
    return {name: run(rank, topology=name, compressor=dcdgd.Identity()) for name in graphs}


@pytest.mark.parametrize("world_size", [2, 5])
def test_identity_is_dense_dgd(world_size):
    results = run_ranks(identity_runs, world_size)
    for name in results[0]:
        mixing, x = dcdgd.Topology.named(name, world_size).matrix, starts(world_size)
        for step in range(STEPS):
            x = mixing @ x - LR * gradients(x)
            found = torch.stack([result[name][step] for result in results])
            torch.testing.assert_close(found, x, rtol=0, atol=1e-10)


def recorded_runs(rank):
    warnings.simplefilter("ignore")  # Ternary has no guarantee
    return {name: recorded_run(rank, compressor=make()) for name, make in COMPRESSORS.items()}


def test_every_compressor_follows_algorithm_1():
    results = run_ranks(recorded_runs, RANKS)
    mixing = dcdgd.Topology.named("ring", RANKS).matrix
    for name in COMPRESSORS:
        paths, logs = zip(*(result[name] for result in results), strict=True)
        x = starts()
        y = mixing @ x
        for step in range(STEPS):
            z = y - LR * gradients(x)
            d = z - x
            given, decoded = map(torch.stack, zip(*(log[step] for log in logs), strict=True))
            torch.testing.assert_close(given, d, rtol=0, atol=1e-10)
            x = x + decoded
            y = y + mixing @ decoded
            torch.testing.assert_close(torch.stack(paths)[:, step], x, rtol=0, atol=1e-10)


def plain_recurrence(mixing, period, delay, exact, compress):
    x = starts()
    p, e = x.clone(), torch.zeros_like(x)
    s = mixing @ p - p
    slices = torch.arange(SIZE).tensor_split(period)
    sent, path = {}, []

    def mix(step):
        part = slices[step % period]
        if step >= 0:
            s[:, part] += mixing @ sent[step] - sent[step]
        x[:, part] += s[:, part]
        if exact:
            e[:, part] += 0.5 / period * s[:, part]

    for step in range(STEPS):
        x += e - LR * gradients(x)
        if delay > 0:
            mix(step - delay)
        part = slices[step % period]
        sent[step] = compress(x[:, part] - p[:, part])
        p[:, part] += sent[step]
        x[:, part] = p[:, part]
        if delay == 0:
            mix(step)
        path.append(x.clone())
    return torch.stack(path, dim=1)


def scheduled_runs(rank):
    results = {}
    for (period, delay), exact in itertools.product(SCHEDULES, [False, True]):
        settings = {"period": period, "delay": delay, "exact": exact}
        results[period, delay, exact] = recorded_run(rank, **settings)
    return results


def replay(logs):
    entries = zip(*logs, strict=True)

    def compress(difference):
        if not difference.numel():
            return difference
        given, decoded = map(torch.stack, zip(*next(entries), strict=True))
        torch.testing.assert_close(given, difference, rtol=0, atol=1e-10)
        return decoded

    return compress


def test_periods_and_delays_follow_the_plain_recurrence():
    results = run_ranks(scheduled_runs, RANKS)
    mixing = dcdgd.Topology.named("ring", RANKS).matrix
    for key in results[0]:
        paths, logs = zip(*(result[key] for result in results), strict=True)
        expected = plain_recurrence(mixing, *key, replay(logs))
        torch.testing.assert_close(torch.stack(paths), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(("period", "delay"), [(1, 1), (2, 1)])
def test_slices_of_several_blocks(monkeypatch, period, delay):
    monkeypatch.setattr(layout, "BLOCK_VALUES", 4)
    monkeypatch.setattr(block, "_SMALL_VALUES", 2)
    paths = dcdgd.simulate(
        lambda rank: run(rank, compressor=dcdgd.Identity(), period=period, delay=delay), RANKS
    )
    mixing = dcdgd.Topology.named("ring", RANKS).matrix
    expected = plain_recurrence(mixing, period, delay, False, lambda difference: difference)
    torch.testing.assert_close(torch.stack(paths), expected, rtol=0, atol=1e-10)


def test_a_block_leaves_before_the_replies_to_the_next_are_awaited(monkeypatch):
    """Otherwise the link would idle while a rank decodes and encodes."""
    monkeypatch.setattr(layout, "BLOCK_VALUES", 4)

    def calls_in_a_step(rank):
        trainer = Trainer(rank)
        trainer.step()
        network, calls = trainer.optimizer._node._network, mock.Mock()
        for name in ("receive", "send_step"):
            getattr(calls, name).side_effect = getattr(network, name)
            setattr(network, name, getattr(calls, name))
        trainer.step()
        names = [name for name, *_ in calls.mock_calls]
        trainer.optimizer.close()
        return names

    assert dcdgd.simulate(calls_in_a_step, 3) == [["receive", "send_step"] * 3] * 3


@pytest.mark.parametrize("delay", [0, 1, 20])
def test_a_period_longer_than_the_model_with_uneven_ranks(delay):
    """Eight of the twenty slices are empty, and send nothing."""

    def train(rank):
        trainer = Trainer(rank, period=20, delay=delay)
        trainer.run(15 + 17 * rank)
        reach_one_step(trainer.optimizer)
        return settled_state(trainer.optimizer), trainer.optimizer._replica.clock

    states, clocks = zip(*dcdgd.simulate(train, 3), strict=True)
    assert clocks == (49,) * 3
    assert worst_pull_error(dict(enumerate(states)), dcdgd.Topology.named("ring", 3)) < 1e-12


def test_a_frozen_model_waits_for_a_rank_with_many_more_steps():
    def train(rank):
        with dcdgd.DCDGD(torch.optim.SGD([torch.ones(3)], lr=0.1), timeout=2) as optimizer:
            for _ in range(1 + 20 * rank):
                time.sleep(1)
                optimizer.step()
        return optimizer._replica.clock

    assert dcdgd.simulate(train, 2) == [21, 21]


def test_exact_without_compression_is_extra():
    paths = dcdgd.simulate(lambda rank: run(rank, compressor=dcdgd.Identity(), exact=True), RANKS)
    mixing, eye = dcdgd.Topology.named("ring", RANKS).matrix, torch.eye(RANKS)
    before = starts()
    x = mixing @ before - LR * gradients(before)
    for _ in range(STEPS - 1):
        change = LR * (gradients(x) - gradients(before))
        before, x = x, (eye + mixing) @ x - (eye + mixing) / 2 @ before - change
    torch.testing.assert_close(torch.stack(paths)[:, -1], x, rtol=0, atol=1e-10)


def test_exact_keeps_the_optimum_through_changes_of_the_learning_rate():
    def train(rank):
        trainer = Trainer(rank, lr=0.2, exact=True)
        trainer.run(300)
        paths = []
        for rate in [0.02, 0.0, 0.1]:
            trainer.optimizer.param_groups[0]["lr"] = rate
            paths.append(trainer.run(5))
        return torch.cat(paths)

    assert (torch.stack(dcdgd.simulate(train, RANKS)) - optimum(range(RANKS))).abs().max() < 1e-9


def tiny_steps(rank):
    """Gradients cancel across ranks, so the network's mean should stay where it is."""
    weights = torch.linspace(1, 2, 64).requires_grad_()
    inner = torch.optim.SGD([weights], lr=1e-5)
    with dcdgd.DCDGD(inner, topology="line", compressor=dcdgd.Identity()) as optimizer:
        for _ in range(4000):
            weights.grad = torch.linspace(1, 3, 64) * [1.0, -3.0, 2.0][rank]
            optimizer.step()
    return weights.detach().double()


def test_float32_mean_does_not_drift():
    mean = torch.stack(run_ranks(tiny_steps, 3)).mean(0)
    # One unit in the last place is 1.2e-7; an error of that size each step would add up to 5e-4.
    assert (mean - torch.linspace(1, 2, 64)).abs().max() < 5e-6
