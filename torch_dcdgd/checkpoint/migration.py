"""Gossip state of earlier checkpoint formats, recast as the current format.

Format 1 has blocks of up to 2^20 values, and one message in flight for each whole slice.
In formats 1 and 2, a message has one scale for its whole block.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..compressors.codec import Codec
from ..compressors.packing import bytes_to_tensor
from ..compressors.pieces import piece_sizes
from ..gossip.replica import Replica
from ..weights.block import Block
from ..weights.layout import Layout

_BLOCK_VALUES = 1 << 20
_LENGTH_BYTES = 4

State = dict[str, Any]


def upgrade(saved: State, version: int, replica: Replica) -> State:
    for convert in (_from_version_1, _from_version_2)[version - 1 :]:
        saved = convert(saved, replica)
    return saved


def _from_version_2(saved: State, replica: Replica) -> State:
    if not saved["intact"] or saved["owner"] != replica.identity():
        return saved
    codec, blocks = replica.settings.codec, replica.layout.blocks
    in_flight = [dict(message) for message in saved["in_flight"]]
    for message in in_flight:
        if not message["lossless"]:
            payload, block = message["payload"].cpu().numpy().tobytes(), blocks[message["block"]]
            message["payload"] = bytes_to_tensor(
                codec.for_pieces(payload, piece_sizes(block.sizes))
            )
    return {**saved, "in_flight": in_flight}


def _from_version_1(saved: State, replica: Replica) -> State:
    new, settings = replica.layout, replica.settings
    old = Layout(replica.groups, period := replica.timetable.period, _BLOCK_VALUES)
    owner = saved["owner"]
    if not saved["intact"] or owner != {**replica.identity(), "layout": old.checksum}:
        return {**saved, "intact": False}
    in_flight = []
    first_clock = saved["clock"] - len(saved["in_flight"])
    for clock, message in enumerate(saved["in_flight"], first_clock):
        blocks = old.slices[clock % period], new.slices[clock % period]
        in_flight += _messages_by_block(message, *blocks, settings.codec)
    # A slice's blocks receive their pull together.
    pulled = [
        block.index
        for before, after in zip(old.slices, new.slices, strict=True)
        for block in after
        if before[0].index in saved["pulled"]
    ]
    return {
        **saved,
        "owner": replica.identity(),
        "buffers": {name: _recut(parts, new.blocks) for name, parts in saved["buffers"].items()},
        "pulled": pulled,
        "in_flight": in_flight,
    }


def _messages_by_block(
    message: State, old: list[Block], new: list[Block], codec: Codec
) -> list[State]:
    """Where the blocks have changed, the decoded values travel once without compression."""
    lossless, payloads = message["lossless"], list(_split(message["payload"].cpu(), len(old)))
    if [block.size for block in old] != [block.size for block in new]:
        vectors = [
            payload.clone().view(block.dtype) if lossless else _decode(payload, block, codec)
            for payload, block in zip(payloads, old, strict=True)
        ]
        lossless, payloads = True, [vector.view(torch.uint8) for vector in _recut(vectors, new)]
    return [
        {"block": block.index, "lossless": lossless, "payload": payload}
        for block, payload in zip(new, payloads, strict=True)
    ]


def _split(payload: Tensor, count: int) -> Iterator[Tensor]:
    """Each block's part but the last follows its length."""
    for _ in range(count - 1):
        end = _LENGTH_BYTES + int.from_bytes(payload[:_LENGTH_BYTES].tolist(), "little")
        yield payload[_LENGTH_BYTES:end]
        payload = payload[end:]
    if count:
        yield payload


def _decode(payload: Tensor, block: Block, codec: Codec) -> Tensor:
    vector = block.zeros()
    codec.accumulate(vector, [(1.0, codec.parse(payload.numpy().data, vector))])
    return vector


def _recut(vectors: list[Tensor], blocks: list[Block]) -> list[Tensor]:
    """The same values, cut at the borders of `blocks`."""
    dtypes = itertools.groupby(vectors, key=lambda vector: vector.dtype)
    sizes = itertools.groupby(blocks, key=lambda block: block.dtype)
    return [
        part
        for (_, run), (_, wanted) in zip(dtypes, sizes, strict=True)
        for part in torch.cat([vector.cpu() for vector in run]).split([b.size for b in wanted])
    ]
