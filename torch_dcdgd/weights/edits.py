"""Tells weights that were loaded between steps from small edits such as clamping.

It compares a few values of each tensor, since version counters miss writes through `.data`.
A false alarm costs only bytes: the slice travels once without compression.
"""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..devices import Download
from .layout import Layout

_SAMPLE_VALUES = 32
# Clamping and projecting undo part of a step, so they move a tensor less than the step did.
_LARGER_THAN_A_STEP = 2.0
_FAR_LARGER_THAN_A_STEP = 10.0
_NOTICEABLE_SHARE = 0.01


def _spread_sample(vector: Tensor) -> Tensor:
    """From end to end, so that a load of some rows shows. Checkpoints hold these values."""
    return vector[:: max((len(vector) - 1) // (_SAMPLE_VALUES - 1), 1)]


class EditWatch:
    """Samples are judged on the host, and no sooner than they must be."""

    def __init__(self, layout: Layout) -> None:
        self.rebind(layout)
        self.settled = self._step_start = self.sample()  # as the library left the weights
        self._last_step: tuple[Download, Download] | None = None  # its end and its start
        self._saved: Tensor | None = None  # the weights that a checkpoint just loaded belongs to

    def rebind(self, layout: Layout) -> None:
        self._views = [_spread_sample(flat.vector) for flat in layout.flats] or [torch.zeros(0)]
        self._runs = [list(run) for _, run in itertools.groupby(self._views, lambda v: v.device)]

    def sample(self) -> Download:
        parts = [Download(torch.cat(run)) for run in self._runs]
        # Only the CPU is sure to have the dtypes of all devices.
        return parts[0] if len(parts) == 1 else Download(torch.cat([part.get() for part in parts]))

    def fits_checkpoint(self) -> bool:
        """False, once, if the model is not the one that was saved with the state just loaded."""
        saved, self._saved = self._saved, None
        return saved is None or torch.equal(self.sample().get(), saved)

    def find_loaded(self) -> set[int]:
        """The indices of the tensors that were replaced since the last call or `settle`."""
        earlier, self.settled = self.settled, self.sample()
        self._step_start, now, before = self.settled, self.settled.get(), earlier.get()
        if torch.equal(now, before):
            return set()
        edit = self._norms(now - before)
        loaded = edit > 0
        if (last_move := self._last_move()) is not None:
            move = self._norms(last_move)
            noticeable = edit > _NOTICEABLE_SHARE * self._norms(before)
            far = (move > 0) & (edit > _FAR_LARGER_THAN_A_STEP * move)
            loaded = (edit > _LARGER_THAN_A_STEP * move) & (noticeable | far)
        loaded |= ~edit.isfinite()  # good weights, loaded over NaN
        return set(loaded.nonzero().flatten().tolist())

    def settle(self, *, stepped: bool) -> None:
        self.settled = self.sample()
        if stepped:
            self._last_step = self.settled, self._step_start

    def _last_move(self) -> Tensor | None:
        return self._last_step and self._last_step[0].get() - self._last_step[1].get()

    def state(self) -> dict[str, Any]:
        now, settled = self.sample().get(), self.settled.get()
        return {"samples": {"now": now, "settled": settled, "move": self._last_move()}}

    def prepare_load(self, saved: dict[str, Any]) -> Callable[[], None]:
        now, settled, move = (saved["samples"][name] for name in ("now", "settled", "move"))
        now, settled = now.cpu(), Download(settled)
        last_step = None if move is None else (Download(move), Download(torch.zeros_like(move)))

        def load() -> None:
            self._saved, self.settled, self._last_step = now, settled, last_step

        return load

    def _norms(self, sample: Tensor) -> Tensor:
        """One for each tensor."""
        lengths = torch.tensor([view.numel() for view in self._views], device="cpu")
        squares = sample.float().square()
        sums = squares.new_zeros(len(lengths))
        return sums.index_add_(0, torch.repeat_interleave(lengths), squares).sqrt()
