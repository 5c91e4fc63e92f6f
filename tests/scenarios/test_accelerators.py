"""Training on the stand-in for an accelerator, on real ranks, so that the threads are real."""

import os
import threading
import time
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

import torch_dcdgd as dcdgd
from tests.accelerator import DEVICE, HOST, Accelerator
from tests.ranks import run_ranks
from torch_dcdgd import baselines
from torch_dcdgd.compressors import packing
from torch_dcdgd.weights import layout

from .support import COMPRESSORS, adam, assert_same, from_all, on_ranks, restore, sgd, snapshot

BLOCK = 1500
BASELINES = baselines.DGD, baselines.QDGD, baselines.ADCDGD, baselines.ECDPSGD


def weights(device, blocks=2, dtype=torch.float32, seed=0):
    """Whole blocks, of one tensor and of several in turn."""
    layout.BLOCK_VALUES = BLOCK
    sizes = [size for n in range(blocks) for size in ([BLOCK] if n % 2 else [BLOCK - 40, 33, 7])]
    generator = torch.Generator().manual_seed(seed)
    values = (torch.randn(size, generator=generator).to(dtype) for size in sizes)
    return nn.ParameterList(values).to(device)


def values_of(model):
    return torch.cat([parameter.detach().cpu().double() for parameter in model])


def set_gradients(model, rank, step):
    generator = torch.Generator().manual_seed(1000 * rank + step)
    for parameter in model:
        parameter.grad = torch.randn(parameter.shape, generator=generator).to(parameter)


def train(model, optimizer, rank, steps):
    for step in steps:
        set_gradients(model, rank, step)
        optimizer.step()


def tallies(device, model, optimizer, rank, steps):
    """Choose steps that do not search the optimizer for copies of the weights."""
    train(model, optimizer, rank, range(steps[0]))
    found = []
    for step in steps:
        set_gradients(model, rank, step)
        found.append(device.count(optimizer.step))
    return found


def first_on_device(rank):
    """The other ranks are on the CPU, which is quicker, and shows that the two kinds fit."""
    return HOST if rank else DEVICE


def assert_pull_is_right(optimizer, neighbors):
    """s = sum_j W_ij (p_j - p_i), which fails if a message is lost, or decodes to another c."""
    buffers = optimizer.state_dict()["dcdgd"]["gossip"]["buffers"]
    public, pull = (torch.cat(buffers[name]) for name in ("public", "pull"))
    theirs = neighbors(public)
    weight = optimizer._settings.weights(dist.get_rank())
    expected = sum(weight[rank] * (other - public) for rank, other in theirs.items())
    assert expected.abs().max() > 1e-3
    torch.testing.assert_close(pull, expected, rtol=0, atol=1e-5)


def the_other(value):
    other = 1 - dist.get_rank()
    return {other: from_all(value)[other]}


ALL_AT_ONCE = {"share_moments": True, "on_peer_loss": "continue", "period": 2}
SETTINGS = [
    (torch.float32, {}),
    (torch.float32, {"period": 2, "exact": True}),
    (torch.bfloat16, {"momentum": 0.5, **ALL_AT_ONCE}),
    (torch.bfloat16, {"period": "auto", "delay": "auto", "exact": True}),
]


@pytest.mark.parametrize("offload", [False, True])
@on_ranks(2)
def test_a_step_waits_for_the_device_twice(rank, offload):
    warnings.filterwarnings("ignore", "Ternary.*guarantees no SNR|.*reached its limit")
    others = [(torch.float32, {"compressor": kind()}) for kind in COMPRESSORS[:-1] if offload]
    for dtype, settings in SETTINGS + others:
        with Accelerator() as device:
            model = weights(first_on_device(rank), 4 if settings.get("period") == 2 else 2, dtype)
            with adam(model, offload=offload, **settings) as optimizer:
                found = tallies(device, model, optimizer, rank, range(5, 8))
        expected = [] if rank else ["event", "event"]
        assert [tally.waits for tally in found] == [expected] * 3, settings


@on_ranks(2)
def test_with_a_tensor_left_on_the_cpu_the_waits_do_not_grow_with_the_model(rank):
    waits = []
    for blocks in (2, 6):
        with Accelerator() as device:
            model = weights(DEVICE, blocks).append(torch.zeros(5))
            with sgd(model) as optimizer:
                waits.append(len(tallies(device, model, optimizer, rank, [5])[0].waits))
    assert waits[0] == waits[1] <= 6


def test_a_lone_rank_waits_once():
    with Accelerator() as device, mock.patch.object(layout, "BLOCK_VALUES", BLOCK):
        model = weights(DEVICE)
        with sgd(model) as optimizer:
            assert tallies(device, model, optimizer, 0, [1])[0].waits == ["event"]


@on_ranks(2)
def test_work_and_memory_follow_the_slice_and_not_the_model(rank):
    for offload in (False, True):
        found = {}
        for period in (2, 12):
            with Accelerator() as device:
                model = weights(first_on_device(rank), blocks=period)
                with sgd(model, period=period, offload=offload) as optimizer:
                    tallies(device, model, optimizer, rank, [4])
                    optimizer.zero_grad()  # the inner optimizer then does nothing
                    tally = device.count(optimizer.step)
                    kept = device.live_bytes - 4 * BLOCK * period
                    found[period] = tally, kept, device.peak_bytes - device.live_bytes
        if rank == 0:
            (small, _, _), (large, kept, passing) = found.values()
            assert large.operations.total() <= small.operations.total() + 10
            assert large.operations.total() <= (20 if offload else 150)
            assert large.values_written < small.values_written + 2 * BLOCK  # for the samples
            if offload:
                assert kept == 0 and passing <= 4 * (BLOCK + 1)  # a block and its sum
            else:
                assert kept < 4 * BLOCK * (2 * 12 + 12) and passing < 16 * 4 * BLOCK


@on_ranks(2)
def test_entropy_coding_is_off_the_training_thread_and_no_floats_cross(rank):
    threads = set()

    def noting(function):
        return lambda *args: threads.add(threading.current_thread().name) or function(*args)

    packing._pack_zstd = noting(packing._pack_zstd)
    packing.Reader._zstd = noting(packing.Reader._zstd)
    for offload in (False, True):
        with Accelerator() as device:
            model = weights(DEVICE)
            with sgd(model, offload=offload, momentum=0.5) as optimizer:
                train(model, optimizer, rank, range(4))
                await_replies(optimizer, 2)
                threads.clear()
                tally = device.count(optimizer.step)
                assert optimizer.stats.steps == 5  # which waits for the coder
        assert threads == {"dcdgd-coder_0"}
        assert offload or 4 * BLOCK <= tally.bytes_to_host < 6 * BLOCK  # 16 bits a value


def await_replies(optimizer, count):
    """As a forward and backward pass would. A late reply is decoded by whoever waits for it."""
    deadline = time.monotonic() + 30
    while len(optimizer._node._network.peek_steps()[0]) < count:
        assert time.monotonic() < deadline
        time.sleep(0.002)
    dist.barrier()


@on_ranks(2)
def test_offload_equals_the_cpu_bit_for_bit(rank):
    cases = [
        (torch.float32, {}),
        (torch.float32, {"period": 3, "delay": 2, "exact": True, "compressor": dcdgd.Hybrid()}),
        (torch.float64, {"delay": 0, "on_peer_loss": "continue"}),
        (torch.bfloat16, {"period": 2, "momentum": 0.5}),
        (torch.bfloat16, {"exact": True}),
        *((torch.float32, {"kind": kind}) for kind in BASELINES),
    ]

    def run(device, dtype, settings):
        model = weights(device, dtype=dtype, seed=rank)
        with sgd(model, offload=True, **settings) as optimizer:
            train(model, optimizer, rank, range(4))
            model.load_state_dict(weights(HOST, seed=5 + rank).state_dict())
            train(model, optimizer, rank, range(4, 8 + rank))  # rank 0 then relays a step
            optimizer.average(model)
            return values_of(model), optimizer.stats.bytes_sent

    for case in cases:
        expected = run(HOST, *case)
        with Accelerator():
            assert_same(run(DEVICE, *case), expected)


@on_ranks(2)
def test_ranks_on_a_device_and_on_the_cpu_decode_what_the_other_kept(rank):
    for dtype, snr in ((torch.float32, 3), (torch.float32, 1e4), (torch.float64, 100)):
        with Accelerator():
            model = weights(first_on_device(rank), dtype=dtype)
            with sgd(model, delay=0, compressor=dcdgd.Quantizer(snr)) as optimizer:
                train(model, optimizer, rank, range(3))
                assert_pull_is_right(optimizer, the_other)
                assert 0.9 * snr < optimizer.stats.snr < 1.3 * snr


@pytest.mark.parametrize("offload", [False, True])
@on_ranks(2)
def test_a_checkpoint_takes_no_device_memory_and_resumes_bit_for_bit(rank, offload):
    settings = {"offload": offload, "momentum": 0.5, **ALL_AT_ONCE}
    with Accelerator() as device:
        model = weights(DEVICE, dtype=torch.bfloat16)
        with adam(model, **settings) as optimizer:
            train(model, optimizer, rank, range(3))
            device.count(optimizer.state_dict)
            assert device.peak_bytes - device.live_bytes < BLOCK / 2  # a sample of the weights
            buffers = optimizer.state_dict()["dcdgd"]["gossip"]["buffers"]
            assert all(block.is_cpu for blocks in buffers.values() for block in blocks)
            saved = snapshot(model, optimizer)
            train(model, optimizer, rank, range(3, 7))
            expected = values_of(model)
        model = weights(DEVICE, dtype=torch.bfloat16, seed=1)
        with adam(model, **settings) as optimizer:
            restore(model, optimizer, saved)
            train(model, optimizer, rank, range(3, 7))
            assert_same(values_of(model), expected)
            optimizer.average(model)
        assert_same(*from_all(values_of(model)))
        mean = torch.stack(from_all(expected)).mean(0)
        torch.testing.assert_close(values_of(model), mean, rtol=2**-6, atol=2**-8)


@on_ranks(2)
def test_a_model_may_move_to_the_device_and_back_after_wrapping(rank):
    for offload in (False, True):
        with Accelerator() as device:
            model = weights(HOST)
            with sgd(model, offload=offload, delay=0) as optimizer:
                train(model, optimizer, rank, range(4))
                model.to(first_on_device(rank))
                train(model, optimizer, rank, [4])
                waits = device.count(optimizer.step).waits
                assert len(waits) == (0 if rank else 2), waits
                model.to(HOST)
                train(model, optimizer, rank, [5])
                assert_pull_is_right(optimizer, the_other)
                assert device.live_bytes == 0


@pytest.mark.parametrize("offload", [False, True])
@on_ranks(2)
def test_a_value_that_is_not_finite_never_leaves(rank, offload):
    with Accelerator():
        model = weights(first_on_device(rank))
        with sgd(model, offload=offload) as optimizer:
            train(model, optimizer, rank, range(2))
            if rank == 0:
                before = optimizer.stats.bytes_sent
                model[3].grad[1] = torch.nan  # in the last block, and not among the samples
                with pytest.raises(dcdgd.GossipError, match="is not finite"):
                    optimizer.step()
                assert optimizer.stats.bytes_sent == before
            else:
                with pytest.raises(dcdgd.PeerLostError, match="not finite"):
                    train(model, optimizer, rank, range(2, 5))
                assert values_of(model).isfinite().all()


def lose_a_peer(rank):
    warnings.filterwarnings("ignore", "Dropped a link")
    survivors = dist.new_group([0, 1])

    def the_survivor(value):
        values = [None, None]
        dist.all_gather_object(values, value, survivors)
        return {1 - rank: values[1 - rank]}

    with Accelerator():
        model = weights(DEVICE)
        with sgd(model, on_peer_loss="continue", offload=rank == 1, delay=0) as optimizer:
            train(model, optimizer, rank, range(2))
            if rank == 2:
                os._exit(0)
            train(model, optimizer, rank, range(2, 6))
            assert_pull_is_right(optimizer, the_survivor)
            optimizer.average(model)
            return optimizer.stats.live_ranks, values_of(model)


def test_training_goes_on_after_a_peer_is_lost():
    first, second, _ = run_ranks(lose_a_peer, 3, lost=[2])
    assert first[0] == second[0] == (0, 1)
    assert_same(first[1], second[1])


@on_ranks(2)
def test_every_compressor_keeps_to_what_mps_has(rank):
    warnings.filterwarnings("ignore", "Ternary.*guarantees no SNR")
    for compressor in COMPRESSORS:
        with Accelerator(queues=False):
            dtype = torch.bfloat16 if compressor is dcdgd.Quantizer else torch.float32
            model = weights(first_on_device(rank), dtype=dtype, seed=rank)
            with sgd(model, compressor=compressor(), exact=True, delay=0) as optimizer:
                train(model, optimizer, rank, range(1))
                saved = snapshot(model, optimizer)
                model.load_state_dict(weights(HOST, seed=7).state_dict())
                train(model, optimizer, rank, range(1))
                restore(model, optimizer, saved)
                # What a GradScaler hands to an optimizer that unscales for itself.
                scale = torch.full((), 2.0, device=model[0].device)
                vars(optimizer).update(grad_scale=scale, found_inf=scale * 0)
                train(model, optimizer, rank, range(1, 2))
                assert_pull_is_right(optimizer, the_other)
                optimizer.average(model)
            assert_same(*from_all(values_of(model)))


@on_ranks(2)
def test_the_baselines_keep_to_what_mps_has(rank):
    for method in BASELINES:
        with Accelerator(queues=False):
            model = weights(first_on_device(rank), blocks=1)
            with method(torch.optim.SGD(model.parameters())) as optimizer:
                train(model, optimizer, rank, range(2))
            assert optimizer.stats.bytes_sent > BLOCK and values_of(model).isfinite().all()


def test_grid_rounding_follows_a_generator_on_the_device():
    rounding = baselines.GridRounding()
    with Accelerator(queues=False):
        vector = torch.full((10_000,), 0.25, device=DEVICE)
        first, again, other = (
            rounding.encode(vector, torch.Generator(DEVICE).manual_seed(seed)) for seed in (1, 1, 2)
        )
        assert torch.equal(first, again) and not torch.equal(first, other)
        assert rounding.decode(first, vector).mean().item() == pytest.approx(0.25, abs=0.02)
