"""How far a rank is from its neighbors, relative to how far it has come.

The pull s is the weighted distance to the neighbors, so this needs no traffic. A few thousand
values are sampled whenever a block's s is whole, that is, has no reply outstanding.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..devices import Download, host_copy
from ..logs import warn
from ..weights.block import Block

_SAMPLE_VALUES = 4096
_GREATEST = 100.0  # for a rank that has not moved at all
_FAR_APART = 0.5
# Ranks start out apart by about as much as they move, and mixing needs time to show.
_FIRST_CHECK_ROUNDS, _CHECK_ROUNDS = 100, 25


class Disagreement:
    def __init__(self, blocks: list[Block], public: list[Tensor], pull: list[Tensor]) -> None:
        self._public, self._pull = public, pull
        # An odd stride does not fall in step with the rows of a typical weight matrix.
        self._stride = sum(block.size for block in blocks) // _SAMPLE_VALUES | 1
        self._sizes = [math.ceil(block.size / self._stride) for block in blocks]
        self._samples = torch.zeros(3, sum(self._sizes), device="cpu")  # s, p, and p at the start
        self.follow_buffers()
        self._steps = 0
        self._has_warned = False
        self._unjudged: tuple[int, Download] | None = None  # the rounds so far, and the samples

    def follow_buffers(self) -> None:
        """To their device, or each observation would wait for it."""
        like = max(self._public, key=Tensor.element_size, default=self._samples)
        self._samples, sizes = self._samples.to(like), self._sizes
        self._parts = [part.unbind() for part in self._samples.split(sizes, 1)] if sizes else []

    def observe(self, index: int) -> None:
        pull, public, _ = self._parts[index]
        pull.copy_(self._pull[index][:: self._stride])
        public.copy_(self._public[index][:: self._stride])

    def observe_all(self) -> None:
        for index in range(len(self._parts)):
            self.observe(index)

    def restart(self) -> None:
        """Measure the distance travelled from here."""
        self.observe_all()
        self._samples[2], self._steps = self._samples[1], 0

    def discount(self, index: int, jump: Tensor) -> None:
        """After p has jumped to loaded weights. That may shorten the way travelled, but not add."""
        _, public, start = self._parts[index]
        jump = jump[:: self._stride].to(public)
        public.copy_(self._public[index][:: self._stride])
        if (public - start).norm() > (public - jump - start).norm():
            start.add_(jump)

    def value(self, total_weight: float, samples: Tensor | None = None) -> float:
        pull, public, start = (self._samples if samples is None else samples).cpu().double()
        if not total_weight or not (apart := float(pull.norm()) / total_weight):
            return 0.0
        return apart / max(float((public - start).norm()), apart / _GREATEST)

    def count_step(self, period: int, total_weight: Callable[[], float]) -> None:
        """Samples are judged a step later, when an accelerator need not be awaited for them."""
        if self._unjudged is not None:
            (rounds, samples), self._unjudged = self._unjudged, None
            self._judge(rounds, self.value(total_weight(), samples.get()))
        self._steps += 1
        rounds, rest = divmod(self._steps, period)
        if not (self._has_warned or rest or rounds < _FIRST_CHECK_ROUNDS or rounds % _CHECK_ROUNDS):
            self._unjudged = rounds, Download(self._samples.clone())

    def _judge(self, rounds: int, value: float) -> None:
        if value > _FAR_APART:
            self._has_warned = True
            warn(
                f"The ranks are training apart: after {rounds} rounds, this one's distance from "
                f"its neighbors is {value:.2g} of the distance that it has travelled, where under "
                "0.1 is healthy (see stats.disagreement). Check that nothing writes the weights "
                "back from a copy after step(). With very different data on each rank, lower the "
                "learning rate or the period, or pass exact=True."
            )

    def state(self) -> dict[str, Any]:
        return {"samples": host_copy(self._samples), "steps": self._steps}

    def prepare_load(self, saved: dict[str, Any] | None) -> Callable[[], None]:
        """Formats 1 and 2 have none, so the distance travelled counts from their weights."""
        if saved is None or saved["samples"].shape != self._samples.shape:
            return self.restart
        steps = int(saved["steps"])

        def load() -> None:
            self._samples.copy_(saved["samples"])
            self._steps = steps

        return load
