"""Models whose tensors are not plain, dense, separate and trainable."""

import gc

import pytest
import torch
from torch import nn

import torch_dcdgd as dcdgd

from .support import (
    assert_gossip_is_sound,
    assert_same,
    batch,
    bytes_of_step,
    flat,
    from_all,
    loss_of,
    mean_of_all,
    mlp,
    on_ranks,
    sgd,
    spread,
    train,
    wrap,
)


@on_ranks(2)
def test_channels_last_weights_keep_their_strides_and_storage(rank):
    def run(memory_format):
        torch.manual_seed(rank)
        model = nn.Conv2d(3, 4, 3).double().to(memory_format=memory_format)
        before = model.weight.stride(), model.weight.data_ptr()
        with sgd(model, compressor=dcdgd.Identity()) as optimizer:
            for _ in range(4):
                optimizer.zero_grad()
                model(torch.randn(2, 3, 5, 5).double()).square().mean().backward()
                optimizer.step()
            trained = flat(model)
            optimizer.average(model)
        assert (model.weight.stride(), model.weight.data_ptr()) == before
        return trained

    torch.testing.assert_close(run(torch.channels_last), run(torch.contiguous_format))


TIES = {
    "one object": lambda weight: weight,
    "one storage": lambda weight: nn.Parameter(weight.data),
    "transposed": lambda weight: nn.Parameter(weight.data.t()),
    "reshaped": lambda weight: nn.Parameter(weight.data.view(-1)),
}


@on_ranks(2)
def test_tied_weights_stay_tied_and_are_sent_once(rank):
    for name, tie in TIES.items():
        model = nn.ParameterList([torch.full((30, 20), float(rank))])
        model.append(tie(model[0]))
        with sgd(model, compressor=dcdgd.Identity(), init="keep") as optimizer:
            before = optimizer.stats.bytes_sent
            optimizer.step()
            assert 4 * 600 < optimizer.stats.bytes_sent - before < 4 * 600 + 50, name
            assert_gossip_is_sound(model, optimizer, steps=20)
            optimizer.average(model)
        assert model[0].data_ptr() == model[1].data_ptr()
        torch.testing.assert_close(model[0].data, torch.full((30, 20), 0.5))


def test_parameters_that_overlap_in_part_are_refused():
    whole = torch.zeros(10)
    with pytest.raises(TypeError, match=r"\['params'\]\[1\] overlaps"):
        sgd(nn.ParameterList([whole[:6], whole[4:]]))
    sgd(nn.ParameterList([whole[:5], whole[5:]]))
    sgd(nn.ParameterList([whole[::2], whole[1::2]]))


@on_ranks(2)
def test_complex_scalar_empty_and_strided_parameters_reach_their_mean(rank):
    for period in (1, 3):
        torch.manual_seed(rank)
        backing = torch.randn(4, 6)
        gaps = backing[:, 1::2].clone()
        model = nn.ParameterList(
            [
                torch.randn(3, 2, dtype=torch.complex64),
                torch.randn((), dtype=torch.complex128),
                torch.randn(()),
                torch.empty(0, 3),
                torch.empty(0, 3),
                backing[:, ::2],
                torch.randn(2, 3, 4).permute(2, 0, 1),
                torch.randn(4, 4)[:1, 0],
            ]
        )
        mean = mean_of_all(flat(model))
        with sgd(model, init="keep", period=period, compressor=dcdgd.Identity()) as optimizer:
            assert_gossip_is_sound(model, optimizer, steps=15 * period)
        torch.testing.assert_close(flat(model), mean, rtol=0, atol=1e-5)
        assert_same(backing[:, 1::2], gaps)

        with sgd(model, lr=0.2, period=period, compressor=dcdgd.Quantizer(100)) as optimizer:
            for _ in range(24):
                optimizer.zero_grad()
                sum((tensor - 3).abs().square().sum() for tensor in model).backward()
                optimizer.step()
            optimizer.average(model)
        assert all(torch.allclose(p, torch.full_like(p, 3), atol=0.01) for p in model)


@on_ranks(2)
def test_sparse_gradients_with_sparse_adam_reach_the_other_rank(rank):
    table = nn.Embedding.from_pretrained(torch.zeros(4, 8), freeze=False, sparse=True)
    with wrap(torch.optim.SparseAdam(table.parameters(), lr=0.1)) as optimizer:
        for _ in range(30):
            optimizer.zero_grad()
            (table(torch.tensor([rank])) - 1).square().sum().backward()
            optimizer.step()
    assert table.weight[1 - rank].min() > 0.5
    assert not table.weight[2:].any()


@on_ranks(2)
def test_a_gradient_that_is_none_on_one_rank_counts_as_zero(rank):
    def run(missing):
        model = mlp()
        with sgd(model) as optimizer:
            for step in range(6):
                optimizer.zero_grad()
                loss_of(model, rank, step).backward()
                if rank == 1:
                    model[2].weight.grad = missing
                optimizer.step()
        assert not torch.equal(model[2].weight, mlp()[2].weight)
        return flat(model)

    assert_same(run(None), run(torch.zeros(4, 16)))


def tensor_bytes_alive():
    gc.collect()
    tensors = (found for found in gc.get_objects() if type(found) in (torch.Tensor, nn.Parameter))
    storages = (t.untyped_storage() for t in tensors if t.is_floating_point())
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


@on_ranks(2)
def test_memory_and_bytes_follow_the_trainable_part_and_unfreezing_works(rank):
    model = mlp(width=4000)
    model.requires_grad_(False)
    model.append(nn.Sequential(nn.Linear(4, 56), nn.Linear(56, 4)))
    trainable, total = len(flat(model[3])), len(flat(model))
    assert trainable < total / 100
    before = tensor_bytes_alive()
    optimizer = sgd(model, lr=0.001)
    train(model, optimizer, rank, 3)
    assert tensor_bytes_alive() - before < 10 * 4 * trainable
    assert bytes_of_step(model, optimizer, rank) < trainable
    assert_same(flat(model[:3]), flat(mlp(width=4000)))

    model.requires_grad_(True)
    train(model, optimizer, rank, 3)
    assert total / 100 < bytes_of_step(model, optimizer, rank) < total
    assert_gossip_is_sound(model, optimizer, steps=30)


@on_ranks(2)
def test_unfreezing_on_one_rank_only_is_an_error_on_both(rank):
    model = mlp()
    model[0].requires_grad_(False)
    optimizer = sgd(model)
    train(model, optimizer, rank, 2)
    model[0].requires_grad_(rank == 1)
    with pytest.raises(dcdgd.GossipError, match="differ in their trainable parameters"):
        train(model, optimizer, rank, 3)


@on_ranks(2)
def test_parameters_that_require_grad_only_during_backward_are_gossiped(rank):
    """GAN loops often switch `requires_grad` off again before they call `step`."""
    model = mlp().requires_grad_(False)
    optimizer = sgd(model, lr=0.2)
    for _ in range(20):
        optimizer.zero_grad()
        model.requires_grad_(True)
        (model[2].bias - rank).square().sum().backward()
        model.requires_grad_(False)
        optimizer.step()
    assert spread(model) < 0.7  # alone, they would end 1 apart
    optimizer.average(model)
    assert spread(model) == 0
    optimizer.close()


@on_ranks(3)
def test_average_makes_batch_norm_buffers_agree_and_keeps_integers(rank):
    model = nn.Sequential(nn.BatchNorm1d(8), mlp())
    with sgd(model, topology="line") as optimizer:
        train(model, optimizer, rank, 3)
        for step in range(rank):
            model(batch(rank, step)[0])
        norm = model[0]
        expected = mean_of_all(flat([*model.parameters(), norm.running_mean, norm.running_var]))
        optimizer.average(model)
        averaged = flat([*model.parameters(), norm.running_mean, norm.running_var])
        torch.testing.assert_close(averaged, expected, rtol=0, atol=1e-6)
        assert spread(list(model.state_dict().values())) == 0
        assert_same(norm.num_batches_tracked, torch.tensor(3))
        train(model, optimizer, rank, 3)
        assert_gossip_is_sound(model, optimizer)


@on_ranks(2)
def test_average_copes_with_every_kind_of_buffer(rank):
    def buffers(value, whole):
        with torch.inference_mode():
            cached = torch.full((3,), value)
        return {
            "flags": torch.tensor([True, bool(whole)]),
            "large_integer": torch.tensor(2**60 + 1 + whole),
            "mask": torch.tensor([-torch.inf, value]),
            "in_half": torch.full((3,), value, dtype=torch.bfloat16),
            "phase": torch.tensor([value * 1j]),
            "conjugate": torch.tensor([value * 1j]).conj(),
            "column": torch.full((3, 3), value)[:, 0],
            "expanded": torch.tensor([value]).expand(2, 3),
            "cached": cached,
            "empty": torch.empty(0),
            "unset": None,
        }

    model = mlp()
    for name, buffer in buffers(float(rank), rank).items():
        model.register_buffer(name, buffer)
    with pytest.warns(UserWarning, match="beta"):
        model.register_buffer("rows", torch.eye(3).to_sparse_csr())
    model.register_buffer("graph", torch.eye(3).to_sparse())
    model.register_buffer("unused", nn.UninitializedBuffer())
    with sgd(model) as optimizer:
        optimizer.average(model)
    for name, expected in buffers(0.5, 0).items():
        assert_same(getattr(model, name), expected)


@on_ranks(3)
def test_broadcast_is_free_when_weights_agree_and_covers_frozen_parameters(rank):
    with sgd(mlp()) as optimizer:
        assert optimizer.stats.bytes_sent == 0

    model = mlp(seed=rank)
    model[0].requires_grad_(False)
    sgd(model, topology="line").close()
    assert_same(flat(model), flat(mlp(seed=0)))

    model[0].bias.data += rank
    with sgd(model, topology="line") as optimizer:
        assert max(from_all(optimizer.stats.bytes_sent)) < 4 * len(flat(model[0])) + 100
    assert_same(flat(model), flat(mlp(seed=0)))
