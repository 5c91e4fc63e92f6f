"""Half precision, loss scaling, and the modes that a training loop may have switched on."""

import contextlib
import itertools
import math
import warnings

import pytest
import torch
from torch import nn

import torch_dcdgd as dcdgd

from .support import (
    COMPRESSORS,
    adam,
    assert_same,
    flat,
    loss_of,
    mean_of_all,
    mlp,
    on_ranks,
    restore,
    sgd,
    snapshot,
    spread,
    train,
    wrap,
)


def scaled_step(model, optimizer, scaler, loss, *, unscale=False):
    optimizer.zero_grad()
    scaler.scale(loss).backward()
    if unscale:
        scaler.unscale_(optimizer)
    scaler.step(optimizer)
    scaler.update()


@on_ranks(2)
def test_a_rank_that_overflows_under_grad_scaler_skips_its_update_and_still_gossips(rank):
    for fused, unscale in itertools.product([False, True], repeat=2):
        model, twin = mlp(), mlp()
        # A large eps makes Adam depend on the gradient's scale.
        scaled, plain = (
            wrap(torch.optim.Adam(net.parameters(), lr=0.05, eps=0.1, fused=fused))
            for net in (model, twin)
        )
        scaler = torch.amp.GradScaler("cpu", init_scale=1024)
        for step in range(6):
            overflows = rank == 1 and step in (0, 3)
            loss = loss_of(model, rank, step) * (math.inf if overflows else 1)
            scaled_step(model, scaled, scaler, loss, unscale=unscale)
            plain.zero_grad()
            if not overflows:
                loss_of(twin, rank, step).backward()
            plain.step()
        assert_same(flat(model), flat(twin))
        assert scaler.get_scale() == (256 if rank == 1 else 1024)
        assert scaled.stats.bytes_sent == plain.stats.bytes_sent > 0


def test_step_hooks_see_unscaled_gradients_as_on_the_bare_optimizer():
    model, twin = mlp(), mlp()
    for net, optimizer in [(model, sgd(model)), (twin, torch.optim.SGD(twin.parameters(), 0.05))]:

        def clip(*_, net=net):
            nn.utils.clip_grad_norm_(net.parameters(), 0.1)

        optimizer.register_step_pre_hook(clip)
        scaled_step(net, optimizer, torch.amp.GradScaler("cpu"), loss_of(net, 0))
    assert_same(flat(model), flat(twin))


def test_a_step_that_raises_under_grad_scaler_does_not_spoil_the_next_ones_scale():
    model, twin, scaler = mlp(), mlp(), torch.amp.GradScaler("cpu")
    optimizer = sgd(model, lr=math.inf)
    with pytest.raises(dcdgd.GossipError, match="not finite"):
        scaled_step(model, optimizer, scaler, loss_of(model, 0))
    model.load_state_dict(twin.state_dict())
    optimizer.param_groups[0]["lr"] = 0.05
    scaled_step(model, optimizer, scaler, loss_of(model, 0))
    train(twin, sgd(twin), 0, 1)
    assert_same(flat(model), flat(twin))


DTYPES = {
    "bfloat16": [torch.bfloat16] * 3,
    "float16": [torch.float16] * 3,
    "float64": [torch.float64] * 3,
    "mixed": [torch.bfloat16, torch.float32, torch.float16, torch.float64, torch.bfloat16],
}


@pytest.mark.parametrize("dtypes", DTYPES.values(), ids=DTYPES)
@on_ranks(2)
def test_half_double_and_mixed_models_train_with_every_compressor(rank, dtypes):
    warnings.filterwarnings("ignore", "Ternary.*guarantees no SNR")
    for compressor in COMPRESSORS:
        tensors = [torch.zeros(7, dtype=dtype, requires_grad=True) for dtype in dtypes]
        # Each rank alone would end 1 away from the common optimum.
        goal = torch.linspace(-2, 2, 7)
        with wrap(torch.optim.SGD(tensors, lr=0.1), compressor=compressor()) as optimizer:
            for _ in range(40):
                for tensor in tensors:
                    tensor.grad = (tensor.detach() - (goal + 2 * rank - 1)).to(tensor.dtype)
                optimizer.step()
            assert spread(tensors) < 1, compressor
            optimizer.average()
        assert [tensor.dtype for tensor in tensors] == dtypes
        assert spread(tensors) == 0
        assert (flat(tensors) - goal.repeat(len(dtypes))).abs().max() < 0.25, compressor


@on_ranks(3)
def test_different_weights_reach_their_mean_at_a_learning_rate_of_zero(rank):
    for dtype, period in itertools.product([torch.float32, torch.bfloat16], [1, 2]):
        for compressor in (dcdgd.Identity(), dcdgd.Quantizer(snr=1e4), dcdgd.Quantizer()):
            model = mlp(seed=rank, dtype=dtype)
            mean = mean_of_all(flat(model))
            settings = {"period": period, "compressor": compressor, "topology": "line"}
            with sgd(model, lr=0.0, init="keep", **settings) as optimizer:
                for _ in range(45 * period):
                    optimizer.step()
            rounding = max(torch.finfo(dtype).eps / 4, 1e-5)  # the weights are below 0.5
            assert spread(model) <= rounding
            # Compression noise is unbiased, but what it has added to the mean stays.
            noise = flat(mlp(dtype=dtype)).std() / optimizer.compressor.snr**0.5
            assert (flat(model) - mean).square().mean().sqrt() <= rounding + noise


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    yield
    torch.set_default_dtype(torch.float32)


@contextlib.contextmanager
def deterministic_algorithms():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


MODES = {
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "no_grad": torch.no_grad,
    "inference_mode": torch.inference_mode,
    "default float64": lambda: default_dtype(torch.float64),
    "default bfloat16": lambda: default_dtype(torch.bfloat16),
    "default device meta": lambda: torch.device("meta"),
    "deterministic": deterministic_algorithms,
}


def whole_life_under(mode, rank, compressor):
    """Every call of the wrapper runs under `mode`, and some of its steps outside it."""
    model = mlp(seed=rank)
    loaded = mlp(seed=5).state_dict()
    with mode():
        optimizer = sgd(model, compressor=compressor(), exact=True)
    for step in range(6):
        optimizer.zero_grad()
        loss_of(model, rank, step).backward()
        with mode() if step % 3 else contextlib.nullcontext():
            optimizer.step()
        if step == 2:
            model.load_state_dict(loaded)
        if step == 3:
            with mode():
                optimizer.load_state_dict(optimizer.state_dict())
        if step == 4:
            with mode():
                optimizer.average(model)
    with mode():
        optimizer.close()
    return flat(model)


@on_ranks(2)
def test_autocast_no_grad_inference_mode_and_defaults_do_not_change_the_result(rank):
    warnings.filterwarnings("ignore", "Ternary.*guarantees no SNR")
    for compressor in COMPRESSORS:
        expected = whole_life_under(contextlib.nullcontext, rank, compressor)
        for name, mode in MODES.items():
            assert torch.equal(whole_life_under(mode, rank, compressor), expected), (
                name,
                compressor,
            )


@on_ranks(2)
def test_a_model_may_change_dtype_after_wrapping(rank):
    model = mlp()
    with sgd(model) as optimizer:
        train(model, optimizer, rank, 3)
        model.double()
        train(model, optimizer, rank, 30, 3)
    assert loss_of(model, rank) < loss_of(mlp(), rank) * 0.7
    assert spread(model) < 0.05


@on_ranks(2)
def test_a_non_finite_update_raises_before_anything_is_sent_and_training_can_go_on(rank):
    for bad, period in [(math.nan, 1), (math.inf, 4)]:
        model, twin = mlp(), mlp()
        optimizer, undisturbed = sgd(model, period=period), sgd(twin, period=period)
        train(model, optimizer, rank, 3)
        if rank == 1:
            good, stats = [p.detach().clone() for p in model.parameters()], optimizer.stats
            model[2].bias.grad[1] = bad
            for _ in range(2):
                with pytest.raises(dcdgd.GossipError, match=r"2\.bias .* is not finite"):
                    optimizer.step()
            with pytest.raises(dcdgd.GossipError, match=r"2\.bias .* is not finite"):
                optimizer.average(model)
            assert optimizer.stats == stats
            for parameter, values in zip(model.parameters(), good, strict=True):
                parameter.data.copy_(values)
        train(model, optimizer, rank, 8, 3)
        train(twin, undisturbed, rank, 11)
        assert (flat(model) - flat(twin)).abs().max() < 0.05


@on_ranks(2)
def test_all_ranks_can_roll_back_to_a_checkpoint_after_a_non_finite_update(rank):
    model = mlp()
    optimizer = adam(model)
    train(model, optimizer, rank, 3)
    saved = snapshot(model, optimizer)
    train(model, optimizer, rank, 4, 3)
    expected = flat(model)
    model[0].weight.grad.fill_(math.nan)
    with pytest.raises(dcdgd.GossipError, match=r"0\.weight"):
        optimizer.step()
    restore(model, optimizer, saved)
    train(model, optimizer, rank, 4, 3)
    assert_same(flat(model), expected)
