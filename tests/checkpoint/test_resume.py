"""Checkpoints that continue one run, and ones that do not."""

import contextlib
import warnings

import pytest
import torch

import torch_dcdgd as dcdgd
from tests.problems import settled_state, worst_pull_error
from tests.ranks import run_ranks
from tests.scenarios.support import (
    adam,
    assert_same,
    deserialized,
    flat,
    from_all,
    mlp,
    on_ranks,
    restore,
    serialized,
    sgd,
    snapshot,
    train,
)

RUNS = {
    "defaults": (sgd, torch.float32, {}),
    "no delay": (sgd, torch.float32, {"delay": 0}),
    "period 3": (adam, torch.float32, {"period": 3}),
    "period 4, no delay": (sgd, torch.float64, {"period": 4, "delay": 0}),
    "period 4, delay 4": (adam, torch.float32, {"period": 4, "delay": 4}),
    "period 16, delay 12": (sgd, torch.float32, {"period": 16, "delay": 12}),
    "exact": (adam, torch.float32, {"period": 3, "delay": 2, "exact": True}),
    "bfloat16": (adam, torch.bfloat16, {"period": 3, "delay": 2}),
    "hybrid": (sgd, torch.float32, {"compressor": dcdgd.Hybrid(), "seed": 5}),
}


def start(name, seed):
    make_optimizer, dtype, settings = RUNS[name]
    model = mlp(seed, dtype)
    return model, make_optimizer(model, topology="line", **settings)


def train_on_a_schedule(model, optimizer, rank, first):
    for step in range(first, first + 10):
        optimizer.param_groups[0]["lr"] = 0.02 * 0.9**step
        train(model, optimizer, rank, 1, step)


def run_twenty_steps(rank):
    results = {}
    for name in RUNS:
        model, optimizer = start(name, seed=0)
        with optimizer:
            train_on_a_schedule(model, optimizer, rank, 0)
            saved = snapshot(model, optimizer)
            train_on_a_schedule(model, optimizer, rank, 10)
        results[name] = saved, flat(model), optimizer.stats
    return results


def resume_for_ten_steps(rank, earlier, save_again):
    warnings.simplefilter("error")
    results = {}
    for name in RUNS:
        saved = earlier[rank][name][0]
        model, optimizer = start(name, seed=1 + rank)
        if save_again:
            restore(model, optimizer, saved)
            saved = snapshot(model, optimizer)
        with optimizer:
            restore(model, optimizer, saved)
            train_on_a_schedule(model, optimizer, rank, 10)
        results[name] = flat(model), optimizer.stats
    return results


@pytest.fixture(scope="module")
def uninterrupted():
    return run_ranks(run_twenty_steps, 3)


@pytest.mark.parametrize("save_again", [False, True], ids=["plain", "saved again before a step"])
def test_a_resume_in_new_processes_is_bit_for_bit(uninterrupted, save_again):
    resumed = run_ranks(resume_for_ten_steps, 3, uninterrupted, save_again)
    for before, after in zip(uninterrupted, resumed, strict=True):
        for name in RUNS:
            (_, expected, expected_stats), (weights, stats) = before[name], after[name]
            assert torch.equal(weights, expected), name
            for field in ("steps", "bits_per_param", "snr"):
                assert getattr(stats, field) == getattr(expected_stats, field), (name, field)


@on_ranks(2)
def test_state_dict_works_before_the_first_step_and_on_one_rank_alone(rank):
    model, twin = mlp(), mlp(seed=1)
    with adam(model, period=2) as optimizer:
        at_start = snapshot(model, optimizer)
        for step in range(5):
            train(model, optimizer, rank, 1, step)
            if rank == 0:
                assert set(deserialized(snapshot(model, optimizer))["optimizer"]) == {
                    *optimizer.optimizer.state_dict(),
                    "dcdgd",
                }
    with adam(twin, period=2) as optimizer:
        restore(twin, optimizer, at_start)
        train(twin, optimizer, rank, 5)
    assert_same(flat(twin), flat(model))


@on_ranks(2)
def test_a_checkpoint_after_average_or_a_load_of_weights_resumes_bit_for_bit(rank):
    def load_weights(model, optimizer):
        model.load_state_dict(mlp(seed=3).state_dict())

    for event in (load_weights, lambda model, optimizer: optimizer.average(model)):
        model, twin = mlp(), mlp(seed=1)
        with sgd(model, period=3) as optimizer:
            train(model, optimizer, rank, 4)
            event(model, optimizer)
            saved = snapshot(model, optimizer)
            train(model, optimizer, rank, 6)
        for _ in range(2):
            with sgd(twin, period=3) as optimizer:
                state = deserialized(saved)  # the optimizer first, this time
                optimizer.load_state_dict(state["optimizer"])
                twin.load_state_dict(state["model"])
                train(twin, optimizer, rank, 3, first=optimizer.stats.steps - 4)
            saved = snapshot(twin, optimizer)
        assert_same(flat(twin), flat(model))


@on_ranks(2)
def test_a_model_loaded_before_wrapping_resumes_bit_for_bit_with_init_keep(rank):
    model, twin = mlp(), mlp(seed=1)
    with adam(model, period=2) as optimizer:
        train(model, optimizer, rank, 3)
        state = deserialized(snapshot(model, optimizer))
        train(model, optimizer, rank, 3)
    twin.load_state_dict(state["model"])
    with adam(twin, period=2, init="keep") as optimizer:
        optimizer.load_state_dict(state["optimizer"])
        train(twin, optimizer, rank, 3)
    assert_same(flat(twin), flat(model))


def saved_run(rank, steps, seed=0, **settings):
    model = mlp(seed)
    with adam(model, **{"topology": "line", "period": 2, **settings}) as optimizer:
        train(model, optimizer, rank, steps)
    return deserialized(snapshot(model, optimizer))


def bare_run(rank):
    model = mlp()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    train(model, optimizer, rank, 5)
    return {"model": model.state_dict(), "optimizer": optimizer.state_dict()}


def of_two_ranks(rank):
    pair = torch.distributed.new_group([0, 1])
    return from_all(saved_run(rank, 5, group=pair) if rank < 2 else None)[rank % 2]


MISMATCHES = {
    "rank 0's on every rank": lambda rank: from_all(saved_run(rank, 5))[0],
    "swapped among ranks": lambda rank: from_all(saved_run(rank, 5))[2 - rank],
    "a changed world size": of_two_ranks,
    "different steps": lambda rank: [saved_run(rank, 5), saved_run(rank, 8)][rank == 2],
    "one rank has none": lambda rank: [saved_run(rank, 5), None][rank == 2],
    "two runs at the same step": lambda rank: [saved_run(rank, 5, s) for s in (0, 1)][rank == 2],
    "another period": lambda rank: saved_run(rank, 5, period=3),
    "another graph": lambda rank: saved_run(rank, 5, topology="complete"),
    "another compressor": lambda rank: saved_run(rank, 5, compressor=dcdgd.Hybrid()),
    "rank 0's model with each rank's optimizer": lambda rank: {
        **(own := saved_run(rank, 5)),
        "model": from_all(own["model"])[0],
    },
    "a bare optimizer's": bare_run,
}


@pytest.mark.parametrize("case", MISMATCHES)
@on_ranks(3)
def test_mismatched_checkpoints_resume_through_key_frames_with_a_true_pull(rank, case):
    state, model = MISMATCHES[case](rank), mlp(seed=9)
    optimizer = adam(model, topology="line", period=2)
    if state is not None:
        restore(model, optimizer, serialized(state))
        assert_same(optimizer.state_dict()["state"], state["optimizer"]["state"])
    loaded = torch.stack(from_all(flat(model)))
    is_told = rank == 0 and case != "a bare optimizer's"
    with pytest.warns(RuntimeWarning, match="key frames") if is_told else contextlib.nullcontext():
        optimizer.step()
    # No weight was lost: a step with no gradient moves a rank about as far as its neighbors are.
    assert (flat(model) - loaded[rank]).norm() <= 2 * (loaded - loaded[rank]).norm(dim=1).max()
    train(model, optimizer, rank, 5)
    optimizer.close()  # a rank with no checkpoint joins the key frames a step or two late
    states = dict(enumerate(from_all(settled_state(optimizer))))
    assert worst_pull_error(states, optimizer.topology) < 1e-6


def test_one_process_continues_from_any_ranks_checkpoint_and_so_does_a_bare_optimizer():
    state = serialized(dcdgd.simulate(lambda rank: saved_run(rank, 5), 2)[1])
    model, twin = mlp(), mlp()
    for net, optimizer in [(model, adam(model)), (twin, torch.optim.Adam(twin.parameters()))]:
        restore(net, optimizer, state)
        train(net, optimizer, 0, 3)
        assert optimizer.state_dict()["state"][0]["step"] == 8
    assert_same(flat(model), flat(twin))


def flip_a_bit(entry):
    entry["gossip"]["buffers"]["pull"][0].view(torch.int32)[3] ^= 1 << 20


DAMAGE = [
    (lambda entry: entry.update(version=entry["version"] + 1), "Upgrade torch_dcdgd"),
    (flip_a_bit, "damaged"),
    (lambda entry: entry.clear(), "damaged"),
    (lambda entry: entry.pop("meter"), "damaged"),
    (lambda entry: entry.update(gossip="text"), "damaged"),
    (lambda entry: entry["gossip"].update(clock=4), "damaged"),
    (lambda entry: entry["gossip"]["in_flight"].clear(), "damaged"),
    (lambda entry: entry["gossip"]["in_flight"][0]["payload"].zero_(), "damaged"),
    (lambda entry: entry["gossip"]["samples"].update(now=torch.zeros(2, 2)), "damaged"),
    (lambda entry: (p := entry["gossip"]["buffers"]["public"]).append(p.pop().half()), "damaged"),
]


@on_ranks(2)
def test_a_newer_format_or_a_damaged_entry_is_refused_with_nothing_changed(rank):
    saved, expected = serialized(saved_run(rank, 3)), saved_run(rank, 8)["model"]
    model = mlp()
    with adam(model, topology="line", period=2) as optimizer:
        train(model, optimizer, rank, 5)
        for damage, words in DAMAGE:
            state = deserialized(saved)["optimizer"]
            damage(state["dcdgd"])
            with pytest.raises(ValueError, match=words):
                optimizer.load_state_dict(state)
        state = deserialized(saved)["optimizer"]
        state["param_groups"][0]["params"].pop()
        with pytest.raises(ValueError, match="parameter group"):
            optimizer.load_state_dict(state)
        train(model, optimizer, rank, 3, first=5)
    assert_same(model.state_dict(), expected)
    assert optimizer.stats.steps == 8
