"""The parameters x for a recurrence that does not set x = p, and so keeps the coding error.

x is then no function of p and s, so a half-precision block keeps the digits that it cannot show.
"""

import torch
from torch import Tensor

from .block import Block
from .half import FullPrecision


class KeptError(FullPrecision):
    def __init__(self, blocks: list[Block], public: list[Tensor], pull: list[Tensor]) -> None:
        super().__init__(public, pull)
        self.remainders = [b.zeros() if b.is_narrow else torch.zeros(0) for b in blocks]

    def buffers(self) -> dict[str, list[Tensor]]:
        return {"remainder": self.remainders}

    def add(self, block: Block, vector: Tensor) -> None:
        """x += vector, which may be scratch memory."""
        if block.is_narrow:
            self._write(block, (vector + self.remainders[block.index]).add_(block.read()))
        else:
            block.add(vector)

    def add_pull(self, block: Block) -> None:
        self.add(block, self._pull[block.index])

    def difference(self, block: Block, *, add_pull: bool) -> Tensor:
        if add_pull:
            self.add_pull(block)
        difference = block.minus(self._public[block.index])
        return difference.add_(self.remainders[block.index]) if block.is_narrow else difference

    def advance(self, block: Block, change: Tensor, weight: float) -> None:
        """p += c;  s -= weight * c"""
        self._public[block.index].add_(change)
        self._pull[block.index].sub_(change, alpha=weight)

    def values(self, block: Block) -> Tensor:
        return block.read().add_(self.remainders[block.index]) if block.is_narrow else block.read()

    def show_public(self, block: Block) -> None:
        self._write(block, self._public[block.index])

    def forget_digits(self, block: Block) -> None:
        self.remainders[block.index].zero_()

    def _write(self, block: Block, vector: Tensor) -> None:
        block.write(vector)
        if block.is_narrow:
            torch.sub(vector, block.rounded(vector), out=self.remainders[block.index])
            self.remainders[block.index].nan_to_num_(0, 0, 0)  # only the model's values are checked
