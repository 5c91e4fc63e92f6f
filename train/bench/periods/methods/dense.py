"""Peers that send every value: all-reduce of gradients, and streaming DiLoCo."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bench.periods.channels import Channel
from bench.periods.codes import E3M0, FLOAT32
from bench.periods.methods.base import (
    BETAS,
    MOMENTA,
    OUTER_RATES,
    RATES,
    Ladders,
    Method,
    Rank,
    Trainer,
    fill,
    flatten,
)


@dataclass(frozen=True, kw_only=True)
class AllReduce(Method):
    """The arithmetic and the bytes of DistributedDataParallel, which the simulator cannot run."""

    label = "DDP"

    def start(self, rank: Rank) -> Trainer:
        channel = rank.channel()

        def average() -> None:
            gradients = [parameter.grad for parameter in rank.parameters]
            fill(gradients, channel.mean(flatten(gradients), FLOAT32))

        return Trainer(rank.stepper(self.inner(rank), before_clipping=average), rank.bytes_sent)


@dataclass(frozen=True, kw_only=True)
class StreamingDiLoCo(Method):
    """Douillard et al., 2025, arXiv:2501.18512, with equal slices of the weights as fragments.

    Once a period, each fragment's distance from the outer weights is averaged in 4-bit floats.
    `delay` steps later, Nesterov's method moves the outer weights, and the rank takes them,
    but for a share `mixing` of its own.
    """

    period: int
    rate: float = 0.5
    beta1: float = 0.0
    outer_rate: float = 1.0
    momentum: float = 0.7
    mixing: float = 0.0  # the paper's 0.5 does worse here while the delay is short
    delay: int = 1
    fragments: int = 4

    label = "Streaming DiLoCo"

    def __post_init__(self) -> None:
        if not 0 <= self.delay < self.period:
            raise ValueError(f"delay must be below the period {self.period}, got {self.delay}")

    def ladders(self) -> Ladders:
        outer = {"momentum": MOMENTA, "outer_rate": OUTER_RATES, "mixing": (0.0, 0.25, 0.5, 0.75)}
        return {"rate": RATES, **outer, "beta1": BETAS}

    def overlapping(self, hop_steps: int) -> list["StreamingDiLoCo"]:
        late = replace(self, delay=min(self.period - 1, 1 + 2 * hop_steps))
        return [late, replace(late, mixing=0.25 if self.mixing == 0.5 else 0.5)]

    def start(self, rank: Rank) -> Trainer:
        channels = [rank.channel() for _ in range(self.fragments)]
        synchronize = self.synchronizer(rank.parameters, channels, rank.workload.steps)
        return Trainer(rank.stepper(self.inner(rank), after_step=synchronize), rank.bytes_sent)

    def synchronizer(
        self, parameters: Sequence[Tensor], channels: Sequence[Channel], steps: int
    ) -> Callable[[int], None]:
        """What to call after each step, with the count of steps. Each fragment has a channel."""
        parts = zip(_cut(parameters, self.fragments), channels, strict=True)
        fragments = [_Fragment(self, *part, index) for index, part in enumerate(parts)]

        def synchronize(done: int) -> None:
            for fragment in fragments:
                fragment.advance(steps - done)

        return synchronize


def _cut(parameters: Sequence[Tensor], count: int) -> Iterator[list[Tensor]]:
    """Views of equal parts of the weights, so that a fragment never copies the whole model."""
    vectors = [parameter.detach().view(-1) for parameter in parameters]
    starts = list(itertools.accumulate(map(len, vectors), initial=0))
    size, longer = divmod(starts[-1], count)
    borders = [index * size + min(index, longer) for index in range(count + 1)]
    for low, high in itertools.pairwise(borders):
        places = zip(vectors, starts, strict=False)
        yield [vector[max(low - start, 0) : max(high - start, 0)] for vector, start in places]


class _Fragment:
    def __init__(
        self, method: StreamingDiLoCo, views: list[Tensor], channel: Channel, index: int
    ) -> None:
        self._method, self._views, self._channel = method, views, channel
        self._outer = flatten(views)
        self._velocity = torch.zeros_like(self._outer)
        self._offset = index * method.period // method.fragments
        self._await_mean: Callable[[], Tensor] | None = None

    def advance(self, steps_left: int) -> None:
        """Rounds are counted from the end, so that none is sent in vain."""
        method, until_last_merge = self._method, steps_left - self._offset
        if until_last_merge >= 0 and until_last_merge % method.period == method.delay:
            self._await_mean = self._channel.begin_mean(self._outer - flatten(self._views), E3M0)
        if self._await_mean and until_last_merge % method.period == 0:
            mean, self._await_mean = self._await_mean(), None
            self._velocity.mul_(method.momentum).add_(mean)
            self._outer -= method.outer_rate * (mean + method.momentum * self._velocity)
            fill(self._views, flatten(self._views).lerp_(self._outer, 1 - method.mixing))
