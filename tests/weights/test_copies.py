"""Optimizers that keep their own weights mix like any other, and the others are left alone."""

import copy
import functools
import warnings

import pytest
import torch
from torch.optim import ASGD, SGD, Adam, AdamW, Rprop

import torch_dcdgd as dcdgd
from tests.scenarios.support import (
    assert_same,
    batch,
    deserialized,
    flat,
    from_all,
    mlp,
    on_ranks,
    serialized,
    wrap,
)
from torch_dcdgd.weights.copies.follow import Copies

from . import optimizers as own

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
KEEPERS = {
    "master": own.Master,
    "lazy": own.LazyMaster,
    "flat": own.FlatMaster,
    "pieces": functools.partial(own.FlatMaster, pieces=3),
    "named": own.NamedMaster,
    "schedule-free": own.schedule_free,
    "madgrad": own.madgrad,
    "inside": own.lookahead_inside,
    "outside": functools.partial(Adam, lr=own.RATE),
}


def backward(model, rank, step, scale=lambda loss: loss):
    """The ranks' optima differ."""
    model.zero_grad()
    inputs, targets = (tensor.to(model[0].weight) for tensor in batch(rank, step))
    scale((model(inputs + rank / 2) - targets - rank / 3).square().mean()).backward()


def train(model, optimizer, rank, steps, first=0):
    for step in range(first, first + steps):
        backward(model, rank, step)
        optimizer.step()


def build(name, model, **settings):
    """The wrapper, and the optimizer that the loop steps."""
    wrapper = wrap(KEEPERS[name](model.parameters()), **settings)
    return wrapper, own.lookahead(wrapper) if name == "outside" else wrapper


def evaluate(optimizer):
    getattr(optimizer, "eval", lambda: None)()


def apart(ends, start):
    ends = torch.stack(ends)
    return (ends - ends.mean(0)).norm(dim=1).max() / (ends.mean(0) - start).norm()


def run(name, steps=60, model_of=lambda rank: mlp(seed=rank), **settings):
    def script(rank):
        model = model_of(rank)
        wrapper, optimizer = build(name, model, **settings)
        with wrapper:
            train(model, optimizer, rank, steps)
        evaluate(optimizer)
        return flat(model)

    return apart(dcdgd.simulate(script, 2), flat(model_of(0)))


@pytest.mark.parametrize("name", KEEPERS)
def test_ranks_mix_from_rank_0s_weights(name):
    assert run(name, period=2) < 0.06


@pytest.mark.parametrize("name", ["master", "schedule-free"])
@pytest.mark.parametrize("settings", [{"delay": 0}, {"exact": True}, {"period": 4, "delay": 4}])
def test_ranks_mix_at_any_setting(name, settings):
    assert run(name, **settings) < 0.08


@pytest.mark.parametrize("make", [own.Master, own.Kahan])
@on_ranks(2)
def test_ranks_mix_in_half_precision(rank, make):
    model = mlp(seed=rank, dtype=torch.bfloat16)
    with wrap(make(model.parameters()), period=2) as optimizer:
        train(model, optimizer, rank, 80)
    assert apart(from_all(flat(model)), flat(mlp())) < 0.05


@pytest.mark.parametrize("name", ["master", "schedule-free", "madgrad"])
def test_copies_are_found_in_a_model_that_starts_at_zero(name):
    def zeros(rank):
        model = torch.nn.Sequential(torch.nn.Linear(8, 4))
        for parameter in model.parameters():
            torch.nn.init.zeros_(parameter)
        return model

    assert run(name, model_of=zeros) < 0.06


def test_a_master_copy_changes_nothing():
    """Through the broadcast, relays, a load, a skipped step, a repair and an average."""

    def script(make, rank):
        model, scaler = mlp(seed=rank), torch.amp.GradScaler("cpu")
        model[0].requires_grad_(False)
        with wrap(make(model.parameters()), period=2, compressor=dcdgd.Identity()) as optimizer:
            train(model, optimizer, rank, 6 + 3 * rank)
            optimizer.average()
            model.load_state_dict(mlp(seed=5).state_dict())
            model[0].requires_grad_(False)
            for step in range(4):
                backward(model, rank, step, scaler.scale)
                if step == rank + 1:
                    model[2].bias.grad.fill_(torch.inf)
                scaler.step(optimizer)
                scaler.update()
            model[0].requires_grad_(True)
            train(model, optimizer, rank, 6)
        return flat(model)

    def ends(make):
        return dcdgd.simulate(functools.partial(script, make), 2)

    for kept, plain in [(own.Master, Adam), (own.LazyMaster, SGD)]:
        rate = kept(mlp().parameters()).defaults["lr"]
        actual, expected = ends(kept), ends(functools.partial(plain, lr=rate))
        torch.testing.assert_close(actual, expected, rtol=0, atol=1e-5)


def test_closures_and_added_groups():
    def script(rank):
        model = mlp()
        with wrap(own.LazyMaster(model[2].parameters())) as optimizer:
            for step in range(60):
                if step == 9:
                    optimizer.add_param_group({"params": model[0].parameters()})
                optimizer.step(functools.partial(backward, model, rank, step))
        return flat(model[0])

    assert apart(dcdgd.simulate(script, 2), flat(mlp()[0])) < 0.1


@pytest.mark.parametrize("name", ["master", "lazy", "schedule-free", "inside", "outside"])
@pytest.mark.parametrize("steps", [1, 13])
def test_an_average_holds(name, steps):
    """Afterwards only the copies could part the ranks."""

    def script(rank):
        model, seen = mlp(), []
        wrapper, optimizer = build(name, model, period=4, compressor=dcdgd.Identity())
        with wrapper:
            train(model, optimizer, rank, steps)
            wrapper.average()
            for group in optimizer.param_groups:
                group["lr"] = 0.0
            for _ in range(5):
                optimizer.step()
                seen.append(flat(model))
        return seen

    torch.testing.assert_close(*dcdgd.simulate(script, 2), rtol=0, atol=1e-6)


@pytest.mark.parametrize("modes", [("train", "eval"), ("eval", "train")])
def test_schedule_free_ranks_agree_in_both_modes_after_an_average(modes):
    def script(rank):
        model = mlp()
        with wrap(own.schedule_free(model.parameters()), period=4) as optimizer:
            train(model, optimizer, rank, 20)
            getattr(optimizer, modes[1])()
            before = flat(model)
            getattr(optimizer, modes[0])()
            optimizer.average()
            getattr(optimizer, modes[1])()
            return before, flat(model)

    befores, afters = zip(*dcdgd.simulate(script, 2), strict=True)
    assert_same(*afters)
    torch.testing.assert_close(afters[0], sum(befores) / 2, rtol=0, atol=1e-6)


def test_lookahead_around_the_wrapper_is_not_taken_for_a_load():
    def script(rank):
        model = mlp(width=128)
        wrapper, optimizer = build("outside", model, period=8)
        with wrapper:
            train(model, optimizer, rank, 80)
            return flat(model), wrapper.stats.bytes_sent

    ends, sent = zip(*dcdgd.simulate(script, 2), strict=True)
    assert apart(ends, flat(mlp(width=128))) < 0.15
    assert max(sent) < 80 / 8 * len(ends[0])  # a byte a value


@pytest.mark.parametrize("name", ["lazy", "schedule-free", "madgrad", "inside", "outside"])
@pytest.mark.parametrize("stop", [1, 10])
def test_checkpoints_resume_bit_for_bit(name, stop):
    def script(rank):
        ends, saved = [], None
        for _ in range(2):
            model = mlp()
            wrapper, optimizer = build(name, model, period=2)
            with wrapper:
                if saved is None:
                    train(model, optimizer, rank, stop)
                    evaluate(optimizer)  # as schedule-free optimizers ask
                    saved = serialized([model.state_dict(), optimizer.state_dict()])
                else:
                    for part, state in zip((model, optimizer), deserialized(saved), strict=True):
                        part.load_state_dict(state)
                getattr(optimizer, "train", lambda: None)()
                train(model, optimizer, rank, 8, stop)
            ends.append(flat(model))
        assert_same(*ends)

    dcdgd.simulate(script, 2)


@pytest.mark.parametrize("name", ["master", "schedule-free", "madgrad"])
def test_copies_are_found_after_a_checkpoint_that_does_not_mention_them(name):
    def script(rank):
        trained, model = mlp(), mlp()
        bare = KEEPERS[name](trained.parameters())
        train(trained, bare, 0, 30)
        with build(name, model)[0] as optimizer, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The ranks' checkpoints")
            model.load_state_dict(trained.state_dict())
            optimizer.load_state_dict(copy.deepcopy(bare.state_dict()))
            train(model, optimizer, rank, 1)
            assert (flat(model) - flat(trained)).abs().max() < 0.1
            train(model, optimizer, rank, 60)
        evaluate(optimizer)
        return flat(model)

    assert apart(dcdgd.simulate(script, 2), flat(mlp())) < 0.04


def test_a_copy_that_the_checkpoint_leaves_out_takes_the_loaded_weights():
    def script(rank):
        trained, model = mlp(), mlp()
        with wrap(own.NamedMaster(trained.parameters())) as first:
            train(trained, first, rank, 5)
            saved = serialized([trained.state_dict(), first.state_dict()])
            train(trained, first, rank, 5)
        with wrap(own.NamedMaster(model.parameters())) as second:
            for part, state in zip((model, second), deserialized(saved), strict=True):
                part.load_state_dict(state)
            train(model, second, rank, 5)
        torch.testing.assert_close(flat(model), flat(trained), rtol=0, atol=1e-5)

    dcdgd.simulate(script, 2)


LOOK_ALIKES = {
    "AdamW": AdamW,
    "ASGD": ASGD,  # its average equals the weights
    "Rprop": Rprop,  # its last gradient does, on this loss
    "momentum": functools.partial(SGD, lr=0.01, momentum=0.1, weight_decay=0.1),
    "ascent": functools.partial(SGD, lr=0.01, momentum=0.1, maximize=True),
    "velocity": own.Velocity,
    "cloned velocity": functools.partial(own.Velocity, start=torch.clone),
    "snapshots": functools.partial(own.Snapshots, lr=0.01),
    "Prodigy": own.real("prodigyopt", "Prodigy"),  # measures its distance from a copy
    "sliced Prodigy": own.real("prodigyopt", "Prodigy", slice_p=3),
}


@pytest.mark.parametrize("name", LOOK_ALIKES)
@pytest.mark.parametrize("scale", [0, 1])
def test_tensors_that_only_look_like_weights_are_left_alone(name, scale, monkeypatch):
    def script(rank):
        weight = (scale * torch.linspace(-1, 2, 40)).requires_grad_()
        with wrap(LOOK_ALIKES[name]([weight]), delay=0) as optimizer:
            for _ in range(20):
                weight.grad = weight.detach() - (rank + 1) / 100 * torch.arange(40.0).cos()
                optimizer.step()
                assert not optimizer._replica._copies._known  # no memory is spent
            optimizer.average()
        return weight, optimizer.state[weight]

    actual = dcdgd.simulate(script, 2)
    monkeypatch.setattr(Copies, "_search", lambda *arguments, **options: None)
    assert_same(actual, dcdgd.simulate(script, 2))
