"""Training loops: several wrappers, uneven data, accumulation and random streams."""

import contextlib
import itertools
import random

import numpy as np
import pytest
import torch
from torch import nn

import torch_dcdgd as dcdgd

from .support import (
    assert_gossip_is_sound,
    assert_same,
    flat,
    from_all,
    loss_of,
    mlp,
    on_ranks,
    sgd,
    spread,
    train,
)


@on_ranks(2)
def test_two_wrappers_with_equal_shapes_never_get_each_others_messages(rank):
    alone = [mlp(seed=1), mlp(seed=2)]
    for model in alone:
        with sgd(model) as optimizer:
            train(model, optimizer, rank, 6)

    together = [mlp(seed=1), mlp(seed=2)]
    with sgd(together[0]) as first, sgd(together[1]) as second:
        pairs = list(zip(together, (first, second), strict=True))
        for step in range(6):
            for model, optimizer in pairs if rank == 0 else reversed(pairs):
                train(model, optimizer, rank, 1, step)
    for model, twin in zip(together, alone, strict=True):
        assert_same(flat(model), flat(twin))


@on_ranks(2)
def test_accumulation_with_a_remainder_and_clipping_follow_plain_gossip(rank):
    def run(model, optimizer, after_step):
        for epoch, number in itertools.product(range(2), range(7)):
            (loss_of(model, rank, 7 * epoch + number) / 3).backward()
            if number % 3 == 2 or number == 6:
                assert nn.utils.clip_grad_norm_(model.parameters(), 0.05) > 0.05
                optimizer.step()
                optimizer.zero_grad(set_to_none=False)
                after_step()

    model, twin = mlp(dtype=torch.float64), mlp(dtype=torch.float64)
    optimizer = sgd(model, lr=1.0, compressor=dcdgd.Identity(), delay=0)

    def mix():
        for parameter in twin.parameters():
            other = from_all(parameter.data)[1 - rank]
            parameter.data.lerp_(other, optimizer.topology.neighbors(rank)[1 - rank])

    run(model, optimizer, lambda: None)
    run(twin, torch.optim.SGD(twin.parameters(), lr=1.0), mix)
    torch.testing.assert_close(flat(model), flat(twin), rtol=0, atol=1e-12)
    assert optimizer.stats.steps == 6


@on_ranks(2)
def test_a_ring_of_two_counts_its_neighbor_once(rank):
    weight = nn.ParameterList([torch.full((100,), float(rank))])
    with sgd(weight, compressor=dcdgd.Identity(), init="keep") as optimizer:
        before = optimizer.stats.bytes_sent
        optimizer.step()
        assert 400 < optimizer.stats.bytes_sent - before < 450
    assert optimizer.stats.live_neighbors == (1 - rank,)
    assert_same(weight[0].data, torch.full((100,), 0.5))


@on_ranks(3)
def test_ranks_with_different_numbers_of_batches_meet_in_average_each_epoch(rank):
    for period, delay in [(1, 1), (1, 0), (3, 2)]:
        model, twin = mlp(), mlp()
        settings = {"topology": "line", "period": period, "delay": delay}
        with sgd(model, **settings) as uneven, sgd(twin, **settings) as padded:
            for batches in ([0, 2, 7], [6, 1, 3]):
                train(model, uneven, rank, batches[rank])
                uneven.average(model)
                train(twin, padded, rank, batches[rank])
                twin.zero_grad()
                for _ in range(max(batches) - batches[rank]):
                    padded.step()
                padded.average(twin)
                assert spread(model) == 0
                assert_same(flat(model), flat(twin))


@on_ranks(2)
def test_uneven_epochs_under_a_schedule_leave_no_lasting_error_with_exact(rank):
    weight = nn.ParameterList([torch.zeros(5)])

    def descend(steps):
        for _ in range(steps):
            weight[0].grad = weight[0].data - (2 * rank - 1)
            optimizer.step()

    with sgd(weight, lr=0.4, exact=True) as optimizer:
        descend(3 + 5 * rank)
        optimizer.param_groups[0]["lr"] = 0.2  # rank 0 now gossips on at the lower rate
        optimizer.average()
        descend(60)
    assert flat(weight).abs().max() < 1e-3


@on_ranks(3)
def test_ranks_with_different_numbers_of_batches_finish_in_close(rank):
    model = mlp()
    optimizer = sgd(model, topology="line", period=2)
    steps = iter(range([0, 9, 3][rank]))
    while True:
        try:
            train(model, optimizer, rank, 1, next(steps))
        except StopIteration:
            optimizer.close()
            break
    assert not torch.equal(flat(model), flat(mlp()))
    optimizer.close()
    for call in (optimizer.step, optimizer.average):
        with pytest.raises(RuntimeError, match="is closed"):
            call()


@on_ranks(3)
def test_two_wrappers_with_different_numbers_of_batches_finish(rank):
    """As in a GAN whose critic takes several steps for each of the generator's."""
    for delay, averaging in itertools.product([0, 1], [False, True]):
        critic, generator = mlp(seed=1), mlp(seed=2)
        with (
            sgd(critic, topology="line", delay=delay) as critics,
            sgd(generator, topology="line", delay=delay, period=2) as generators,
        ):
            for step in range([1, 6, 3][rank]):
                train(critic, critics, rank, 2, 2 * step)
                train(generator, generators, rank, 1, step)
            if averaging:
                critics.average(critic)
                generators.average(generator)
        assert (spread(critic) == spread(generator) == 0) == averaging


@on_ranks(2)
def test_two_optimizers_over_one_model_may_each_average_all_of_it(rank):
    model = mlp()
    with sgd(model[0]) as first, sgd(model[2]) as second:
        for _ in range(2):
            for step in range(3 + 2 * rank):
                model.zero_grad()
                loss_of(model, rank, step).backward()
                first.step()
                second.step()
            first.average(model)
            second.average(model)
            assert spread(model) == 0
        train(model, first, rank, 2)
        assert_gossip_is_sound(model[0], first)
        assert_gossip_is_sound(model[2], second)


@on_ranks(2)
def test_average_on_one_rank_and_close_on_the_other_is_an_error_on_both(rank):
    optimizer = sgd(mlp())
    with pytest.raises(dcdgd.GossipError, match=r"average\(\) and others close\(\)"):
        optimizer.average() if rank else optimizer.close()


@on_ranks(2)
def test_an_exception_on_one_rank_ends_the_other_at_once(rank):
    model = mlp()
    expected = pytest.raises(KeyError) if rank else pytest.raises(dcdgd.PeerLostError, match="left")
    with expected, contextlib.closing(sgd(model, timeout=1000)) as optimizer:
        train(model, optimizer, rank, 2 if rank else 10)
        raise KeyError


@on_ranks(2)
def test_wrapping_does_not_disturb_the_global_random_streams(rank):
    def streams():
        return torch.get_rng_state().tolist(), random.getstate(), str(np.random.get_state())

    for compressor in (dcdgd.Quantizer(), dcdgd.Sparsifier(), dcdgd.Hybrid()):
        model, before = mlp(seed=rank), streams()
        with sgd(model, compressor=compressor) as optimizer:
            train(model, optimizer, rank, 3)
            optimizer.load_state_dict(optimizer.state_dict())
            optimizer.average(model)
        assert streams() == before


@on_ranks(2)
def test_the_seed_alone_decides_the_compression_noise(rank):
    def run(seed, global_seed):
        model = mlp()
        torch.manual_seed(global_seed)
        with sgd(model, seed=seed) as optimizer:
            train(model, optimizer, 0, 3)
        return model

    assert_same(flat(run(1, global_seed=1)), flat(run(1, global_seed=2)))
    assert not torch.equal(flat(run(1, global_seed=1)), flat(run(2, global_seed=1)))
    assert spread(run(1, global_seed=1)) > 0  # equal data, so only the noise sets ranks apart
