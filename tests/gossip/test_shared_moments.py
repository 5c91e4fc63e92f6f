"""`share_moments`: the code, the bytes, and the fixed point that it mends."""

import pytest
import torch

import torch_dcdgd as dcdgd
from tests.scenarios.support import (
    adam,
    assert_same,
    flat,
    mlp,
    on_ranks,
    restore,
    snapshot,
    train,
    wrap,
)
from torch_dcdgd.compressors.base import MessageError
from torch_dcdgd.compressors.exponents import pack_exponents, read_exponents
from torch_dcdgd.compressors.packing import Reader, pack_planes


def test_the_code_is_unbiased_within_a_factor_of_two_and_always_finite():
    values = torch.tensor([0, 1e-30, 0.3, 1, 1.999, 7e20]).repeat(20_000, 1)
    packed = pack_exponents(values.flatten(), torch.Generator().manual_seed(0))()
    decoded = read_exponents(Reader(packed), values.numel()).view_as(values)
    torch.testing.assert_close(decoded.double().mean(0), values[0].double(), rtol=0.01, atol=0)
    assert ((decoded >= values / 2) & (decoded <= 2 * values)).all()
    wild = torch.tensor([torch.inf, torch.nan, -1, -0.0])
    assert read_exponents(Reader(pack_exponents(wild, torch.Generator())()), 4).tolist() == [
        2.0**126,
        0,
        0,
        0,
    ]
    with pytest.raises(MessageError, match="not finite"):
        read_exponents(Reader(pack_planes(torch.full((4,), 255).byte().numpy())), 4)


def unequal_noise(rank, share, make=torch.optim.Adam, **options):
    """The minima lie at 1 and -1. Rank 0's gradients are the noisier, so its own Adam yields."""
    torch.manual_seed(rank)
    x = torch.zeros(40, 50).t().requires_grad_()
    scale = torch.logspace(-3, 3, 2000).view(50, 40)
    with wrap(make([x], lr=0.02), share_moments=share, **options) as optimizer:
        for _ in range(500):
            x.grad = scale * (x.detach() - (-1) ** rank + 5 * (rank == 0) * torch.randn(50, 40))
            optimizer.step()
        optimizer.average()
    return x.mean().item(), optimizer.stats.bytes_sent


@pytest.mark.parametrize(
    "options",
    [{}, {"period": 3, "delay": 2}, {"make": lambda *a, lr: torch.optim.RMSprop(*a, lr, 0.999)}],
)
def test_ranks_settle_where_the_gradients_cancel_for_a_quarter_more_bytes(options):
    (alone, plain_bytes), (shared, shared_bytes) = (
        dcdgd.simulate(lambda rank, share=share: unequal_noise(rank, share, **options), 2)[0]
        for share in (False, True)
    )
    assert alone < -0.5
    assert abs(shared) < 0.2
    assert 1.1 * plain_bytes < shared_bytes <= 1.25 * plain_bytes


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@on_ranks(3)
def test_a_resume_repeats_bit_for_bit(rank, dtype):
    model = mlp(dtype=dtype, width=400)
    options = {"lr": 1e-3, "share_moments": True, "momentum": 0.5, "period": 2, "delay": 2}
    with adam(model, **options) as optimizer:
        train(model, optimizer, rank, 9)
        saved = snapshot(model, optimizer)
        train(model, optimizer, rank, 12, 9)
        expected = flat(model)
    with adam(model, **options) as optimizer:
        restore(model, optimizer, saved)
        train(model, optimizer, rank, 12, 9)
        assert_same(flat(model), expected)


def test_each_moment_meets_its_own_counterpart_and_unused_parameters_get_no_state():
    def run(rank):
        sizes = 700, 3, 1500, 900
        tensors = [torch.zeros(size, requires_grad=True) for size in sizes]
        gradients = torch.logspace(-8, 8, sum(sizes)).split(sizes)
        inner = torch.optim.Adam(tensors, lr=0)
        with wrap(inner, share_moments=True, period=2, compressor=dcdgd.Identity()) as optimizer:
            for step in range(8):
                for index in (0, 2, 3):
                    tensors[index].grad = gradients[index] * (rank == 0 and step == 0)
                optimizer.step()
        assert tensors[1] not in inner.state
        return torch.cat(
            [inner.state[tensors[i]]["exp_avg_sq"] / gradients[i] ** 2 for i in (0, 2, 3)]
        )

    for shares in dcdgd.simulate(run, 2):  # of 0.001, which only rank 0 had
        assert 1e-4 < shares.min() < shares.max() < 2e-3
        assert shares.mean() == pytest.approx(5e-4, rel=0.1)


@pytest.mark.parametrize("make", [torch.optim.SGD, torch.optim.Adamax])
def test_an_optimizer_without_a_second_moment_is_refused(make):
    def run(rank):
        model = mlp()
        train(model, wrap(make(model.parameters()), share_moments=True), rank, 1)

    with pytest.raises(ValueError, match="needs Adam or a relative"):
        dcdgd.simulate(run, 2)
