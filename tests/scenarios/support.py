"""A small model, and the means to write a test as the script that each rank runs."""

import functools
import importlib
import inspect
import io
import warnings

import torch
import torch.distributed as dist
from torch import nn

import torch_dcdgd as dcdgd
from tests.ranks import run_ranks

COMPRESSORS = [dcdgd.Identity, dcdgd.Sparsifier, dcdgd.Ternary, dcdgd.Hybrid, dcdgd.Quantizer]


def on_ranks(world_size):
    """Run `test(rank, ...)` on real gloo ranks, where an unexpected warning is an error."""

    def decorate(test):
        @functools.wraps(test)
        def launch(**arguments):
            run_ranks(_run_test, world_size, test.__module__, test.__name__, arguments)

        launch.__signature__ = inspect.signature(functools.partial(test, 0))
        return launch

    return decorate


def _run_test(rank, module, name, arguments):
    test = getattr(importlib.import_module(module), name).__wrapped__
    warnings.simplefilter("error")
    test(rank, **arguments)


def wrap(optimizer, kind=dcdgd.DCDGD, **settings):
    return kind(optimizer, **{"timeout": 30, **settings})


def sgd(model, lr=0.05, **settings):
    return wrap(torch.optim.SGD(model.parameters(), lr=lr), **settings)


def adam(model, lr=0.01, **settings):
    return wrap(torch.optim.Adam(model.parameters(), lr=lr), **settings)


def mlp(seed=0, dtype=torch.float32, width=16):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(8, width), nn.Tanh(), nn.Linear(width, 4)).to(dtype)


def batch(rank, step=0):
    """Different inputs for each rank and step, with targets from one linear map."""
    generator = torch.Generator().manual_seed(1000 * rank + step)
    inputs = torch.randn(32, 8, generator=generator, dtype=torch.float32, device="cpu")
    return inputs, (inputs[:, :4] - inputs[:, 4:]) / 2


def loss_of(model, rank, step=0):
    like = next(model.parameters())
    inputs, targets = (tensor.to(like) for tensor in batch(rank, step))
    return (model(inputs) - targets).square().mean()


def train(model, optimizer, rank, steps, first=0):
    for step in range(first, first + steps):
        optimizer.zero_grad()
        loss_of(model, rank, step).backward()
        optimizer.step()


def flat(model):
    """All values of a module or a list of tensors, as one float64 vector."""
    tensors = model.parameters() if isinstance(model, nn.Module) else model
    real = (torch.view_as_real(t) if t.is_complex() else t for t in tensors)
    return torch.cat([tensor.detach().double().flatten() for tensor in real])


def from_all(value):
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def mean_of_all(vector):
    return torch.stack(from_all(vector)).mean(0)


def spread(model):
    """The largest difference between two ranks in any one value."""
    vectors = torch.stack(from_all(flat(model)))
    return (vectors.amax(0) - vectors.amin(0)).max().item()


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


def serialized(state):
    file = io.BytesIO()
    torch.save(state, file)
    return file.getvalue()


def deserialized(data):
    return torch.load(io.BytesIO(data))


def snapshot(model, optimizer):
    return serialized({"model": model.state_dict(), "optimizer": optimizer.state_dict()})


def restore(model, optimizer, data):
    state = deserialized(data)
    model.load_state_dict(state["model"])
    optimizer.load_state_dict(state["optimizer"])


def bytes_of_step(model, optimizer, rank, step=0):
    before = optimizer.stats.bytes_sent
    train(model, optimizer, rank, 1, step)
    return optimizer.stats.bytes_sent - before


def assert_gossip_is_sound(model, optimizer, steps=60, tolerance=1e-4):
    """With the learning rate at zero the ranks must meet and stay: a wrong pull moves them on."""
    for group in optimizer.param_groups:
        group["lr"] = 0.0
    optimizer.zero_grad()
    for _ in range(steps):
        optimizer.step()
    met = flat(model)
    for _ in range(12):
        optimizer.step()
    assert spread(model) < tolerance
    torch.testing.assert_close(flat(model), met, rtol=0, atol=tolerance)
