"""The extra buffer `e` of `exact=True`, which sums the pull as EXTRA does."""

from collections.abc import Iterator

from torch import Tensor

from ..weights.block import Block
from ..weights.layout import Groups


class Correction:
    """At the optimum `e` cancels the rank's own gradient step, so it scales with the learning rate.

    While a group's rate is zero its `e` rests, and keeps the scale of the last rate that was not.
    """

    def __init__(self, blocks: list[Block], gain: float, period: int) -> None:
        self.buffers = [block.zeros() for block in blocks]
        self.rates: dict[int, float] = {}
        # At each block's last send. Ranks mix it at different times, and must use one gain.
        self.periods = [period] * len(blocks)
        self._gain = gain
        self._resting: set[int] = set()

    def apply(self, blocks: list[Block], groups: Groups) -> None:
        """x += e"""
        given = (group.get("lr") for group in groups)  # None where the optimizer picks its own
        rates = {number: 1.0 if lr is None else float(lr) for number, lr in enumerate(given)}
        self._resting = {number for number, rate in rates.items() if rate == 0}
        for block in blocks:
            buffer = self.buffers[block.index]
            shown = block.zeros() if self._resting else buffer
            for number, span in self._active_spans(block):
                if (ratio := rates[number] / self.rates.get(number, rates[number])) != 1:
                    buffer[span].mul_(ratio)
                if self._resting:
                    shown[span] = buffer[span]
            block.add(shown)
        self.rates.update({number: rate for number, rate in rates.items() if rate != 0})

    def absorb(self, block: Block, pull: Tensor) -> None:
        """e += k * s"""
        gain = self._gain / self.periods[block.index]
        for _, span in self._active_spans(block):
            self.buffers[block.index][span].add_(pull[span], alpha=gain)

    def parts(self, blocks: list[Block]) -> Iterator[tuple[Tensor, float]]:
        """The buffer's parts, each with the learning rate that it is scaled by."""
        for block in blocks:
            for group, span in block.group_spans:
                yield self.buffers[block.index][span], self.rates.get(group, 1.0)

    def clear(self) -> None:
        for buffer in self.buffers:
            buffer.zero_()

    def _active_spans(self, block: Block) -> Iterator[tuple[int, slice]]:
        return ((group, span) for group, span in block.group_spans if group not in self._resting)
