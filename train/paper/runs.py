"""One simulated training run, with its iterates and the bits that it sent."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LRScheduler

import torch_dcdgd as dcdgd


@dataclass(frozen=True)
class Method:
    name: str
    color: str
    wrapper: Callable[..., dcdgd.DCDGD]
    options: dict[str, Any]
    line: str = "-"


@dataclass(frozen=True)
class Trace:
    """Row 0 is the start. Steps that a failure cut off hold NaN."""

    iterates: Tensor  # by step, then by rank
    bits: Tensor  # sent by all ranks so far, with headers, each message counted once
    failure: str  # the error that ended the run and its step, if any


def train(
    method: Method,
    topology: dcdgd.Topology,
    gradient: Callable[[int, Tensor], Tensor],
    start: Tensor,
    *,
    lr: float,
    steps: int,
    seed: int = 0,
    keep_every: int = 1,
    schedule: Callable[[torch.optim.Optimizer], LRScheduler] | None = None,
) -> Trace:
    """Plain gradient steps from `start`. `gradient(rank, x)` is a rank's own."""
    shape = steps // keep_every + 1, topology.world_size
    iterates = start.new_full((*shape, *start.shape), torch.nan)
    bits = torch.full(shape, torch.nan, dtype=torch.float64)
    iterates[0], bits[0] = start, 0
    failures: list[str] = []

    def run(rank: int) -> None:
        x = start.clone().requires_grad_()
        sgd = torch.optim.SGD([x], lr=lr)
        with method.wrapper(sgd, topology=topology, seed=seed, **method.options) as optimizer:
            scheduler = None if schedule is None else schedule(optimizer)
            for step in range(1, steps + 1):
                x.grad = gradient(rank, x.detach())
                try:
                    optimizer.step()
                except dcdgd.GossipError as error:
                    failures.append(f"{type(error).__name__} in step {step}")
                    raise
                if scheduler is not None:
                    scheduler.step()
                if step % keep_every == 0:
                    row = step // keep_every
                    iterates[row, rank] = x.detach()
                    bits[row, rank] = round(optimizer.stats.bits_per_param * x.numel() * step)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* guarantees .* SNR")  # the paper runs below the bound
        try:
            dcdgd.simulate(run, topology.world_size)
        except dcdgd.GossipError:
            if not failures:
                raise
    return Trace(iterates, bits.sum(1), failures[0] if failures else "")
