"""Sharded parameters are refused, and parameters on an accelerator stay there."""

import warnings

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

import torch_dcdgd as dcdgd
from torch_dcdgd import kernels
from torch_dcdgd.compressors import arrays

from .support import (
    COMPRESSORS,
    adam,
    assert_same,
    flat,
    loss_of,
    mlp,
    on_ranks,
    restore,
    sgd,
    snapshot,
    spread,
    train,
)

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@on_ranks(2)
def test_fsdp2_and_dtensor_parameters_are_refused(rank):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard
    from torch.distributed.tensor import Shard, distribute_tensor

    warnings.filterwarnings("ignore", "DTensor random operators")  # said by older torch
    mesh = init_device_mesh("cpu", (2,))
    sharded = fully_shard(mlp(), mesh=mesh)
    for model in (sharded, nn.ParameterList([distribute_tensor(torch.ones(4), mesh, [Shard(0)])])):
        with pytest.raises(TypeError, match="is sharded"):
            sgd(model)
    with sgd(mlp()) as optimizer:
        with pytest.raises(TypeError, match="is sharded"):
            optimizer.add_param_group({"params": sharded.parameters()})
        with pytest.raises(TypeError, match="is sharded"):
            optimizer.average(sharded)
        assert len(optimizer.param_groups) == 1
        optimizer.step()


@on_ranks(2)
def test_fsdp1_parameters_are_refused(rank):
    from torch.distributed.fsdp import FullyShardedDataParallel

    for use_orig_params in (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = FullyShardedDataParallel(
                mlp(), device_id=torch.device("cpu"), use_orig_params=use_orig_params
            )
        with pytest.raises(TypeError, match="is sharded"):
            sgd(model)


@on_ranks(2)
def test_an_optimizer_with_sharded_state_is_refused(rank):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from torch.distributed.optim import ZeroRedundancyOptimizer

    inner = ZeroRedundancyOptimizer(mlp().parameters(), torch.optim.SGD, lr=0.1)
    with pytest.raises(TypeError, match="ZeroRedundancyOptimizer"):
        dcdgd.DCDGD(inner)


class Packed(torch.Tensor):
    """A tensor that keeps its values elsewhere, as quantized weights do."""

    def __new__(cls):
        return torch.Tensor._make_wrapper_subclass(cls, (2, 2))

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return NotImplemented


@pytest.mark.parametrize(
    ("make_tensor", "words"),
    [
        (lambda: torch.empty(3, device="meta"), "meta device"),
        (nn.UninitializedParameter, "uninitialized"),
        (lambda: torch.eye(3).to_sparse(), "must be dense"),
        (Packed, "no plain values"),
    ],
)
def test_parameters_without_plain_values_are_refused(make_tensor, words):
    with pytest.raises(TypeError, match=words):
        dcdgd.DCDGD(torch.optim.SGD([make_tensor()]))


class FloatsReadByHost(TorchFunctionMode):
    """Counts the values in the calls that would copy them from an accelerator."""

    def __init__(self):
        super().__init__()
        self.total, self.float_views = 0, {}

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        names_host = any(isinstance(a, str) and a == "cpu" for a in (*args, *kwargs.values()))
        name = getattr(function, "__name__", "")
        reads = name in ("cpu", "numpy", "tolist", "__array__") or (name == "to" and names_host)
        if reads and args[0].is_floating_point():
            self.total += args[0].numel()
        elif reads and args[0].dtype == torch.uint8 and args[0].data_ptr() in self.float_views:
            self.total += args[0].numel() // 4
        result = function(*args, **kwargs)
        if name == "view" and args[0].is_floating_point() and result.dtype == torch.uint8:
            self.float_views[result.data_ptr()] = result
        return result


@on_ranks(2)
def test_a_step_hands_the_host_no_vector_of_floats(rank):
    arrays.NUMPY_ON_CPU, kernels.compiled = False, None  # take the accelerator's path
    shares = {}
    for compressor in (dcdgd.Quantizer, dcdgd.Identity):
        model = mlp(width=20_000)
        with sgd(model, lr=1e-4, compressor=compressor(), exact=True) as optimizer:
            train(model, optimizer, rank, 1)
            with FloatsReadByHost() as read:
                optimizer.step()
        shares[compressor] = read.total / len(flat(model))
    assert shares[dcdgd.Quantizer] < 0.05, shares
    assert shares[dcdgd.Identity] >= 1, shares  # whose message is the floats, so the count works


@needs_cuda
@on_ranks(2)
def test_a_model_on_cuda_trains_resumes_and_averages(rank):
    warnings.filterwarnings("ignore", "Ternary.*guarantees no SNR")
    for compressor in COMPRESSORS:
        model = mlp(seed=rank).cuda()
        with adam(model, compressor=compressor(), period=2) as optimizer:
            train(model, optimizer, rank, 10)
            saved = snapshot(model, optimizer)
            train(model, optimizer, rank, 30, 10)
            expected = flat(model)
            restore(model, optimizer, saved)
            train(model, optimizer, rank, 30, 10)
            assert_same(flat(model), expected)
            optimizer.average(model)
        buffers = optimizer.state_dict()["dcdgd"]["gossip"]["buffers"]
        assert all(block.is_cpu for blocks in buffers.values() for block in blocks)
        assert loss_of(model, rank).item() < loss_of(mlp(), rank).item()
        assert spread(model.cpu()) == 0


@needs_cuda
@on_ranks(2)
def test_a_model_may_move_to_cuda_after_wrapping_and_overflow_there(rank):
    model, scaler = mlp(), torch.amp.GradScaler("cuda")
    with adam(model) as optimizer:
        model.cuda()
        for step in range(40):
            optimizer.zero_grad()
            with torch.autocast("cuda"):
                loss = loss_of(model, rank, step) * (torch.inf if (rank, step) == (1, 3) else 1)
            scaler.scale(loss).backward()
            scaler.step(optimizer)
            scaler.update()
    assert loss_of(model, rank).item() < loss_of(mlp(), rank).item()
