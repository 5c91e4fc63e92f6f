"""Weights that change between steps: loads travel losslessly, small edits are compressed."""

import itertools

import pytest
import torch
from torch import nn

from .support import (
    assert_gossip_is_sound,
    assert_same,
    bytes_of_step,
    flat,
    loss_of,
    mean_of_all,
    mlp,
    on_ranks,
    sgd,
    train,
)


def load_state_dict(model, source):
    model.load_state_dict(source.state_dict())


def write_through_data(model, source):
    for parameter, values in zip(model.parameters(), source.parameters(), strict=True):
        parameter.data.copy_(values)


def rebind_data(model, source):
    nn.utils.vector_to_parameters(flat(source).float(), model.parameters())


def load_one_layer(model, source):
    model[2].load_state_dict(source[2].state_dict())


def load_some_rows(model, source):
    model[0].weight.data[-3:] = source[0].weight[-3:].detach()


LOADS = [load_state_dict, write_through_data, rebind_data, load_one_layer, load_some_rows]


def pretrained():
    """Far from any other weights, so that the lossy codec's noise would be about 1 a value."""
    source = mlp(seed=7)
    for parameter in source.parameters():
        parameter.data *= 10
    return source


def rest(optimizer, steps):
    optimizer.zero_grad()
    for _ in range(steps):
        optimizer.step()


@pytest.mark.parametrize("period", [1, 4])
@on_ranks(2)
def test_weights_loaded_after_wrapping_never_pass_through_the_lossy_codec(rank, period):
    for load, steps_before in itertools.product(LOADS, [0, 5]):
        model = mlp()
        with sgd(model, lr=1e-3, period=period) as optimizer:
            train(model, optimizer, rank, steps_before)
            load(model, pretrained())
            loaded = flat(model)
            rest(optimizer, 3 * period)
        # What still moves them is the pull left by the earlier steps.
        moved = (flat(model) - loaded).abs().max()
        assert moved <= (2e-3 if steps_before else 0), (load.__name__, steps_before, moved)


@pytest.mark.parametrize("period", [1, 4])
@on_ranks(2)
def test_weights_loaded_on_one_rank_are_sent_losslessly_and_then_mixed(rank, period):
    for load, steps_before in itertools.product([load_state_dict, load_one_layer], [0, 5]):
        model = mlp()
        with sgd(model, lr=1e-3, period=period) as optimizer:
            train(model, optimizer, rank, steps_before)
            if rank == 1:
                load(model, pretrained())
            loaded, first_published = flat(model), []
            optimizer.zero_grad()
            for step in range(steps_before, steps_before + period):
                optimizer.step()
                part = step % period
                change = (flat(model) - loaded).tensor_split(period)[part]
                first_published.append(change.abs().max())
            assert max(first_published) < 2e-3, (load.__name__, steps_before)
            assert_gossip_is_sound(model, optimizer, steps=20 * period)


@on_ranks(2)
def test_weights_loaded_just_before_average_are_averaged_exactly(rank):
    model = mlp()
    with sgd(model, period=4) as optimizer:
        train(model, optimizer, rank, 5)
        load_state_dict(model, mlp(seed=3 + rank))
        mean = mean_of_all(flat(model))
        optimizer.average(model)
        rest(optimizer, 5)
    torch.testing.assert_close(flat(model), mean, rtol=0, atol=1e-7)


@on_ranks(2)
def test_weights_loaded_over_non_finite_ones_travel_losslessly(rank):
    model = mlp()
    with sgd(model, lr=1e-3) as optimizer:
        train(model, optimizer, rank, 2)
        for parameter in model.parameters():
            parameter.grad.fill_(torch.nan)
        for _ in range(2):
            with pytest.raises(RuntimeError, match="not finite"):
                optimizer.step()
        load_state_dict(model, pretrained())
        rest(optimizer, 3)
    assert (flat(model) - flat(pretrained())).abs().max() < 2e-3


@on_ranks(2)
def test_a_model_that_was_wrapped_empty_trains_once_it_is_loaded(rank):
    model = mlp()
    model[0].weight.data.fill_(torch.nan)
    with sgd(model, lr=1e-3, period=2) as optimizer:
        load_state_dict(model, pretrained())
        train(model, optimizer, rank, 4)
    assert 0 < (flat(model) - flat(pretrained())).abs().max() < 0.1


@on_ranks(2)
def test_weights_swapped_out_for_evaluation_and_back_change_nothing(rank):
    model, twin = mlp(), mlp()
    with sgd(model, period=2) as optimizer, sgd(twin, period=2) as undisturbed:
        for step in range(5):
            train(model, optimizer, rank, 1, step)
            train(twin, undisturbed, rank, 1, step)
            load_state_dict(model, pretrained())
            loss_of(model, rank)
            load_state_dict(model, twin)
    assert_same(flat(model), flat(twin))


def clamp(weight):
    weight.clamp_(-0.1, 0.1)


def normalize(weight):
    weight.div_(weight.norm(dim=-1, keepdim=True))


def decay(weight):
    weight.mul_(0.9999)


@pytest.mark.parametrize("period", [1, 4])
@on_ranks(2)
def test_clamping_and_other_small_edits_stay_compressed(rank, period):
    for edit in (clamp, normalize, decay):
        model = mlp(width=64)
        for parameter in model.parameters():
            edit(parameter.data)
        sizes = []
        with sgd(model, period=period) as optimizer:
            for step in range(30):
                sizes.append(bytes_of_step(model, optimizer, rank, step))
                for parameter in model.parameters():
                    edit(parameter.data)
        assert max(sizes) < len(flat(model)) / period, (edit.__name__, sizes)
