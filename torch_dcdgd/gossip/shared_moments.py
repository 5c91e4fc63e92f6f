"""`share_moments`: parts of the inner optimizer's second moment ride on the steps' messages.

Ranks that each divide by their own moment settle where the scaled gradients cancel, which is the
wrong place when their data differ. No sum must be kept here, so each rank sends a part whenever its
allowance of bytes covers one, and mixes in whatever comes.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..compressors.exponents import pack_exponents, read_exponents
from ..compressors.packing import Reader
from ..weights.block import Block
from ..weights.moments import SecondMoments

_SHARE_OF_BYTES = 0.2  # of the weights' messages, which may grow a little as training changes
_MOST_PARTS = 8  # of a block; about one then fits in each round's allowance
_LEAST_PART_VALUES = 512  # each part pays for a table of codes


class Part(NamedTuple):
    number: int
    values: Tensor


class SharedMoments:
    """A message starts with 0, or with a part's number plus one and then that part."""

    def __init__(self, moments: SecondMoments, weights: dict[int, float], blocks: int) -> None:
        self._moments, self._weights = moments, weights
        self._next_parts = [0] * blocks
        self._allowances = [0.0] * blocks

    @staticmethod
    def most_bytes(block: Block) -> int:
        return 2 * block.size + 1024

    def prepare(self, block: Block, generator: torch.Generator) -> Callable[[bytes], bytes]:
        """Returns the function, for any thread, that puts a part before the block's message."""
        if block.index == 0:
            self._moments.require_any()
        values = self._moments.read(block, _span(block, self._next_parts[block.index]))
        pack = pack_exponents(values, generator)
        return lambda message: self._attach(block, pack(), message)

    def _attach(self, block: Block, packed: bytes, message: bytes) -> bytes:
        index, number = block.index, self._next_parts[block.index]
        allowance = self._allowances[index] + _SHARE_OF_BYTES * len(message) - 1
        if len(packed) > allowance:
            self._allowances[index] = allowance
            return b"\0" + message
        self._allowances[index] = allowance - len(packed)
        self._next_parts[index] = (number + 1) % _part_count(block)
        return b"".join([bytes([number + 1]), packed, message])

    @staticmethod
    def detach(block: Block, payload: memoryview) -> tuple[Part | None, memoryview]:
        reader, part = Reader(payload), None
        if (number := reader.count(_part_count(block)) - 1) >= 0:
            span = _span(block, number)
            part = Part(number, read_exponents(reader, span.stop - span.start))
        return part, reader.rest()

    def mix(self, block: Block, parts: dict[int, Part]) -> None:
        by_number = defaultdict(list)
        for rank, (number, values) in parts.items():
            by_number[number].append((self._weights[rank], values))
        for number, theirs in by_number.items():
            self._moments.mix(block, _span(block, number), theirs)

    def state(self) -> dict[str, Any]:
        return {"next_parts": list(self._next_parts), "allowances": list(self._allowances)}

    def prepare_load(self, saved: dict[str, Any]) -> Callable[[], None]:
        parts, allowances = list(saved["next_parts"]), list(saved["allowances"])

        def load() -> None:
            self._next_parts, self._allowances = parts, allowances

        return load


def _part_count(block: Block) -> int:
    return min(max(block.size // _LEAST_PART_VALUES, 1), _MOST_PARTS)


def _span(block: Block, number: int) -> slice:
    count = _part_count(block)
    return slice(block.size * number // count, block.size * (number + 1) // count)
