"""Many tensors seen as slices of one vector, with their storage left alone."""

import itertools
import math
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..devices import is_accelerator
from ..errors import GossipError
from .block import Block, Piece
from .offloaded import OffloadedBlock
from .tensors import Flat, is_trained, list_parameters, name_of

BLOCK_VALUES = 1 << 19  # each block is compressed and sent on its own, most often as one frame
# Under a fitted period, fewer slices would each be under way for longer, and more would cost CPU.
_FEWEST_SLICES, _LEAST_SLICE_VALUES = 8, 1 << 12

Groups = list[dict[str, Any]]


class Shard(NamedTuple):
    """A rank's place among those of its host."""

    number: int
    of: int


WHOLE = Shard(0, 1)


class Layout:
    """The trainable parameters in the optimizer's order, cut into `period` slices of blocks.

    With no `period`, a slice is about one block. Ranks that share a host each take a part of
    every slice, and `blocks`, `slices` and `size` are then this rank's.
    """

    def __init__(
        self,
        groups: Groups,
        period: int | None,
        block_values: int | None = None,
        *,
        offload: bool = False,
        shard: Shard = WHOLE,
    ) -> None:
        self._block_values, self._offload, self.shard = block_values or BLOCK_VALUES, offload, shard
        parameters = list_parameters(groups)
        self._signature = _signature(groups)
        self.trainable = [p for p in parameters if is_trained(p.tensor)]
        self.frozen = [p.tensor for p in parameters if not is_trained(p.tensor)]
        self.flats = [Flat(parameter.tensor) for parameter in self.trainable]
        self._copies = [flat for flat in self.flats if flat.has_gaps]
        self.shards: list[list[Block]] = [[] for _ in range(shard.of)]  # each rank's blocks
        self.blocks = self.shards[shard.number]
        self.slices = [
            [
                self._blocks_of(*pair)
                for pair in zip(_cut(pieces, shard.of), self.shards, strict=True)
            ][shard.number]
            for pieces in self._cut_into_slices(period or self._slices_to_fit())
        ]
        self.size = sum(block.size for block in self.blocks)
        self.is_on_accelerator = any(is_accelerator(block.origin) for block in self.blocks)
        self._share_scratch()
        self.description: dict[str, list[Any]] = {
            "trainable parameters": [flat.description for flat in self.flats],
            "blocks, which follow devices": [block.size for block in self.blocks],
        }
        if shard != WHOLE:
            self.description["part of each slice"] = list(shard)
        self.checksum = zlib.crc32(repr(self.description).encode())

    def is_current(self, groups: Groups) -> bool:
        return _signature(groups) == self._signature

    def load_copies(self) -> None:
        for flat in self._copies:
            flat.load()

    def store_copies(self) -> None:
        for flat in self._copies:
            flat.store()

    def require_finite(self, groups: Groups, blocks: list[Block] | None = None) -> None:
        """Of these blocks, or of all. An accelerator is awaited once, for all that came before."""
        blocks = [b for shard in self.shards for b in shard] if blocks is None else blocks
        checks = [(block, block.begin_check()) for block in blocks]
        for block in reversed([block for block, is_suspect in checks[::-1] if is_suspect()]):
            for owner in sorted(block.owners):
                if not self.flats[owner].vector.isfinite().all():
                    raise GossipError(
                        f"{name_of(self.trainable[owner], groups)} is not finite: it holds NaN or "
                        "infinity. Nothing was sent, so the neighbors are unharmed. Lower the "
                        "learning rate, clip the gradients, or load a checkpoint."
                    )

    def _slices_to_fit(self) -> int:
        size = sum(flat.vector.numel() for flat in self.flats) // self.shard.of
        fewest = min(max(size // _LEAST_SLICE_VALUES, 1), _FEWEST_SLICES)
        return max(math.ceil(size / self._block_values), fewest)

    def _cut_into_slices(self, period: int) -> Iterator[list[Piece]]:
        pieces = [
            Piece(flat.vector, owner, self.trainable[owner].group)
            for owner, flat in enumerate(self.flats)
        ]
        return _cut(pieces, period)

    def _blocks_of(self, pieces: list[Piece], blocks: list[Block]) -> list[Block]:
        """The new ones, which it appends."""
        first = len(blocks)
        for (device, _), same_home in itertools.groupby(pieces, key=lambda piece: piece.home):
            run = list(same_home)
            count = math.ceil(sum(piece.values.numel() for piece in run) / self._block_values)
            kind = OffloadedBlock if self._offload and is_accelerator(device) else Block
            for part in _cut(run, count):
                blocks.append(kind(len(blocks), part))
        return blocks[first:]

    def _share_scratch(self) -> None:
        buffers: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        for block in sorted(itertools.chain(*self.shards), key=lambda block: -block.size):
            if (home := (block.device, block.dtype)) not in buffers:
                buffers[home] = block.zeros()
            block.scratch = buffers[home][: block.size]


def _signature(groups: Groups) -> list[tuple[list[bool], list[int]]]:
    """Changes when a parameter is added, frozen, unfrozen, or given other storage."""
    lists = (group["params"] for group in groups)
    return [(list(map(is_trained, ps)), list(map(Tensor.data_ptr, ps))) for ps in lists]


def _cut(pieces: list[Piece], count: int) -> Iterator[list[Piece]]:
    """Equal parts, with the longer ones first, as `torch.tensor_split` makes them."""
    size, longer = divmod(sum(piece.values.numel() for piece in pieces), count)
    remaining = pieces[::-1]
    for index in range(count):
        part, room = [], size + (index < longer)
        while room:
            piece = remaining.pop()
            if piece.values.numel() > room:
                remaining.append(
                    piece._replace(values=piece.values[room:], offset=piece.offset + room)
                )
                piece = piece._replace(values=piece.values[:room])
            part.append(piece)
            room -= piece.values.numel()
        yield part
