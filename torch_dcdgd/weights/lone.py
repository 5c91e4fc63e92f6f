"""A rank that trains alone sends nothing, but learns of non-finite weights as others do."""

import math

from .edits import EditWatch
from .layout import Groups, Layout


class LoneCheck:
    def __init__(self, groups: Groups, period: int | None) -> None:
        self._period = period
        self._follow(groups)

    def _follow(self, groups: Groups) -> None:
        self._layout = Layout(groups, self._period, offload=True)
        self._edits = EditWatch(self._layout)

    def check(self, groups: Groups, step: int) -> None:
        """One slice, and a sample of every tensor."""
        if not self._layout.is_current(groups):
            self._follow(groups)
        layout = self._layout
        layout.load_copies()
        sample = self._edits.sample()
        layout.require_finite(groups, layout.slices[step % len(layout.slices)])
        if not math.isfinite(sample.get().sum()):
            layout.require_finite(groups)
