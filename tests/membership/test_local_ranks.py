"""Hosts of several ranks: DDP within a host, and gossip between hosts."""

import os
import signal
import warnings

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_dcdgd as dcdgd
from tests.ranks import run_ranks
from tests.scenarios.support import (
    adam,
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
    wrap,
)
from tests.weights.optimizers import Master
from torch_dcdgd.baselines import ADCDGD, DGD, ECDPSGD, QDGD


def host_group():
    return dist.new_subgroups(2)[0]


def under_ddp(model, group):
    return DistributedDataParallel(model, process_group=group)


def assert_siblings_equal(model, group):
    both = [None, None]
    dist.all_gather_object(both, flat(model), group)
    assert_same(*both)


def one_rank_a_host(host, steps, settings):
    """The reference: a plain rank whose gradient is the mean of the host's two."""
    model = mlp(dtype=torch.float64)
    with sgd(model, **settings) as optimizer:
        for step in range(steps):
            optimizer.zero_grad()
            sum(loss_of(model, 2 * host + place, step) / 2 for place in (0, 1)).backward()
            optimizer.step()
        return flat(model)


def equal_to_one_rank_a_host(rank):
    group, hosts = host_group(), dist.get_world_size() // 2
    for options in ({}, {"period": 3, "delay": 2, "exact": True}, {"period": 2, "momentum": 0.5}):
        settings = {"compressor": dcdgd.Identity(), **options}
        model = under_ddp(mlp(seed=rank, dtype=torch.float64), group)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            with sgd(model, **settings) as optimizer:
                for step in range(8):
                    train(model, optimizer, rank, 1, step)
                    assert_siblings_equal(model, group)
                assert optimizer.topology.world_size == hosts
        expected = dcdgd.simulate(lambda h, s=settings: one_rank_a_host(h, 8, s), hosts)
        torch.testing.assert_close(flat(model), expected[rank // 2], rtol=0, atol=1e-12)


@pytest.mark.parametrize("hosts", [2, 3])
def test_a_host_trains_as_one_rank_with_its_mean_gradient_would(hosts):
    run_ranks(equal_to_one_rank_a_host, 2 * hosts)


@on_ranks(4)
def test_the_baselines_take_a_local_group_too(rank):
    group, exact = host_group(), {"compressor": dcdgd.Identity()}
    for kind, settings in [(DGD, {}), (QDGD, exact), (ADCDGD, exact), (ECDPSGD, exact)]:
        settings = {"kind": kind, **settings}
        model = under_ddp(mlp(seed=rank, dtype=torch.float64), group)
        with sgd(model, **settings) as optimizer:
            train(model, optimizer, rank, 6)
        expected = dcdgd.simulate(lambda h, s=settings: one_rank_a_host(h, 6, s), 2)
        torch.testing.assert_close(flat(model), expected[rank // 2], rtol=0, atol=1e-12)


@on_ranks(4)
def test_each_value_crosses_a_link_once(rank):
    group = host_group()
    model = under_ddp(mlp(seed=rank, width=4000), group)
    size = len(flat(model))
    with sgd(model, lr=1e-4) as optimizer:
        start = optimizer.stats.bytes_sent
        train(model, optimizer, rank, 4)
        steps = optimizer.stats.bytes_sent - start
        optimizer.average(model)
        average = optimizer.stats.bytes_sent - start - steps
    assert start == pytest.approx(4 * size / 2 * (rank < 2), abs=0.01 * size)
    assert 0 < 8 * steps / 4 < 2.2 * size / 2
    assert average == pytest.approx(4 * size / 2, rel=0.01)
    assert spread(model) == 0


@on_ranks(6)
def test_ranks_stay_identical_under_every_setting_and_uneven_batches(rank):
    group = host_group()
    for dtype, make, settings in [
        (torch.float32, adam, {"period": 2, "share_moments": True, "momentum": 0.5}),
        (torch.float32, adam, {"period": "auto"}),
        (torch.bfloat16, adam, {"period": 3, "delay": "auto", "on_peer_loss": "continue"}),
        (torch.bfloat16, lambda m, **s: wrap(Master(m.parameters()), **s), {}),
    ]:
        bare = nn.Sequential(mlp(seed=rank, width=200), nn.BatchNorm1d(4)).to(dtype)
        optimizer = make(bare, local_group=group, **settings)  # as frameworks do, before DDP
        model = under_ddp(bare, group)
        train(model, optimizer, rank, 6 + rank // 2)
        assert_siblings_equal(model, group)
        optimizer.average(model)
        assert spread(model) == spread(list(model.buffers())) == 0
        train(model, optimizer, rank, 5 - rank // 2)
        optimizer.close()
        assert_siblings_equal(model, group)


@on_ranks(4)
def test_a_checkpoint_resumes_bit_for_bit(rank, tmp_path):
    group, ends = host_group(), []
    for is_resumed in (False, True):
        model = under_ddp(mlp(seed=rank), group)
        with adam(model, period=2) as optimizer:
            assert dcdgd.load(tmp_path, model=model, optimizer=optimizer) == is_resumed
            if not is_resumed:
                train(model, optimizer, rank, 5)
                dcdgd.save(tmp_path, model=model, optimizer=optimizer)
            train(model, optimizer, rank, 5, 5)
            ends.append(flat(model))
            assert_gossip_is_sound(model, optimizer, steps=120, tolerance=1e-3)
    assert_same(*ends)


def lose_a_rank(rank):
    warnings.simplefilter("ignore", RuntimeWarning)
    group = host_group()
    model = under_ddp(mlp(), group)
    with sgd(model, on_peer_loss="continue", period=2) as optimizer:
        train(model, optimizer, rank, 3)
        if rank == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        if rank == 2:
            for _ in range(2):
                with pytest.raises(dcdgd.PeerLostError, match=r"rank of this host.*global rank 3"):
                    optimizer.step()
            return None
        train(model, optimizer, rank, 12, 3)
        optimizer.average(model)
        return flat(model), optimizer.stats.live_ranks


def test_a_host_that_loses_a_rank_leaves_and_the_others_go_on():
    outcomes = run_ranks(lose_a_rank, 6, lost=[3])
    for weights, hosts in filter(None, outcomes):
        assert hosts == (0, 2)
        assert_same(weights, outcomes[0][0])


@on_ranks(4)
def test_mistakes_are_named(rank):
    group = host_group()
    model = mlp()
    without_ddp = pytest.raises(dcdgd.GossipError, match="holds other weights")
    with sgd(model, local_group=group) as optimizer, without_ddp:
        train(model, optimizer, rank, 1)
    with pytest.raises(ValueError, match="must be the process group"):
        sgd(mlp(), local_group=2)
    with pytest.raises(ValueError, match="catch_up"):
        sgd(mlp(), local_group=group, catch_up=True)
    strided, _ = dist.new_subgroups_by_enumeration([[0, 2], [1, 3]])
    with pytest.raises(ValueError, match="numbered in a row"):
        sgd(mlp(), local_group=strided)
    model = mlp()
    with sgd(model) as optimizer, pytest.warns(UserWarning, match="local_group"):
        train(under_ddp(model, group), optimizer, rank, 1)


@on_ranks(4)
def test_a_value_that_only_one_rank_checks_stops_its_sibling_too(rank):
    group = host_group()
    weight = torch.zeros(10_000, requires_grad=True)
    with wrap(torch.optim.SGD([weight]), local_group=group) as optimizer:
        weight.grad = torch.zeros(10_000)
        weight.grad[1] = torch.nan  # in the first rank's part, and in no sample
        with pytest.raises(
            dcdgd.GossipError, match="raised an error" if rank % 2 else "not finite"
        ):
            optimizer.step()
        weight.grad[1] = weight.data[1] = 0
        optimizer.step()
    assert all(other.isfinite().all() for other in from_all(weight.detach()))


@on_ranks(4)
def test_a_host_stays_in_step_through_many_refused_values(rank):
    weight = torch.zeros(10_000, requires_grad=True)
    with wrap(torch.optim.SGD([weight]), local_group=host_group()) as optimizer:
        weight.grad = torch.zeros(10_000)
        for _ in range(6):
            if rank < 2:
                weight.grad[1] = torch.nan
                with pytest.raises(dcdgd.GossipError):
                    optimizer.step()
                weight.grad[1] = weight.data[1] = 0
            else:
                optimizer.step()
            optimizer.step()
        assert optimizer.clock == 12
        weight.grad.fill_(torch.nan)  # which all ranks see, here many times in a row
        for _ in range(12):
            with pytest.raises(dcdgd.GossipError, match="not finite"):
                optimizer.step()
            weight.data.zero_()
        weight.grad.zero_()
        optimizer.step()
