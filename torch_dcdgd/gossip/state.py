"""What the recurrence keeps between steps, block by block."""

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

from ..devices import host_copy
from ..settings import Settings
from ..stability import exact_gain
from ..weights.block import Block
from ..weights.half import FullPrecision
from ..weights.kept import KeptError
from ..weights.layout import Layout
from .correction import Correction
from .disagreement import Disagreement
from .shares import Shares
from .timetable import Timetable


class GossipState:
    def __init__(self, layout: Layout, settings: Settings, timetable: Timetable) -> None:
        self.blocks, self.slices = layout.blocks, layout.slices
        self.public = [block.read().clone() for block in self.blocks]
        self.pull = [block.zeros() for block in self.blocks]
        self.shares = Shares(self.pull, wanted=settings.repairs_locally)
        self.x = (
            KeptError(self.blocks, self.public, self.pull)
            if settings.momentum
            else FullPrecision(self.public, self.pull)
        )
        self.timetable, gain = timetable, exact_gain(settings.momentum)
        self.correction = (
            Correction(self.blocks, gain, timetable.period) if settings.exact else None
        )
        self.disagreement = Disagreement(self.blocks, self.public, self.pull)
        self.disagreement.restart()
        self.loaded: set[int] = set()  # blocks that hold loaded weights, not yet sent

    def due(self, clock: int) -> list[Block]:
        return [block for number in self.timetable.due(clock) for block in self.slices[number]]

    def buffers(self) -> dict[str, list[Tensor]]:
        corrections = {} if self.correction is None else {"correction": self.correction.buffers}
        return {"public": self.public, "pull": self.pull, **corrections, **self.x.buffers()}

    def adopt_parameters(self, neighbors: Iterable[int]) -> None:
        """p = x and s = 0: the start of a repair or an average."""
        for block in self.blocks:
            self.x.adopt(block)
            self.pull[block.index].zero_()
        self.shares.restart(neighbors)
        self.loaded.clear()

    def clear_correction(self) -> None:
        if self.correction is not None:
            self.correction.clear()

    def drifts(self) -> list[Tensor]:
        """`exact`'s corrections per unit of learning rate, which must sum to zero over the ranks.

        They drift while rates differ, as when a rank with fewer batches is ahead in its schedule.
        """
        return [part / rate for part, rate in self._correction_parts()]

    def adopt_average(self, mean_drifts: list[Tensor]) -> None:
        """x = p, which holds the ranks' mean."""
        for block in self.blocks:
            self.x.show_public(block)
        for (part, rate), drift in zip(self._correction_parts(), mean_drifts, strict=True):
            part.sub_(drift, alpha=rate)

    def _correction_parts(self) -> list[tuple[Tensor, float]]:
        return [] if self.correction is None else list(self.correction.parts(self.blocks))

    def mark_loaded(self, owners: set[int]) -> None:
        for blocks in self.slices:
            if any(block.owners & owners for block in blocks):
                for block in blocks:
                    self.loaded.add(block.index)
                    self.x.forget_digits(block)

    def rebind(self, layout: Layout) -> None:
        """Follow the same parameters to new storage."""
        self.blocks, self.slices = layout.blocks, layout.slices
        for buffers in (*self.buffers().values(), *self.shares.kept.values()):
            buffers[:] = [buffers[block.index].to(block.device) for block in self.blocks]
        self.disagreement.follow_buffers()

    def state(self) -> dict[str, Any]:
        slices = enumerate(self.slices)
        return {
            # Copies: the rest of a checkpoint is a snapshot, and live buffers would drift from it.
            "buffers": {name: list(map(host_copy, b)) for name, b in self.buffers().items()},
            "rates": {} if self.correction is None else dict(self.correction.rates),
            "periods": [] if self.correction is None else list(self.correction.periods),
            "disagreement": self.disagreement.state(),
            "pulled": sorted(self.x.pulled),
            "loaded": [n for n, blocks in slices if any(b.index in self.loaded for b in blocks)],
            **self.shares.state(),
        }

    def prepare_load(self, saved: dict[str, Any]) -> Callable[[], None]:
        pairs = [
            (buffer, saved["buffers"][name][index])
            for name, blocks in self.buffers().items()
            for index, buffer in enumerate(blocks)
        ]
        if any((own.shape, own.dtype) != (old.shape, old.dtype) for own, old in pairs):
            raise TypeError("a buffer has another shape or dtype than its parameters")
        rates = {int(group): float(rate) for group, rate in saved["rates"].items()}
        load_disagreement = self.disagreement.prepare_load(saved.get("disagreement"))
        load_shares = self.shares.prepare_load(saved.get("shares"))
        periods = [int(period) for period in saved.get("periods", [])]
        pulled = set(saved["pulled"])
        loaded = {block.index for number in saved["loaded"] for block in self.slices[number]}

        def load() -> None:
            for own, old in pairs:
                own.copy_(old)
            if self.correction is not None:
                self.correction.rates = rates
                self.correction.periods = periods or self.correction.periods
            self.x.pulled, self.loaded = pulled, loaded
            load_disagreement()
            load_shares()

        return load
