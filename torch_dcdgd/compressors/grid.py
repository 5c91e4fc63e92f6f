"""Random rounding to multiples of a step, and the packing of the integers that result.

A layout is a number from 1 to 31 that the caller stores in its header.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .base import MessageError
from .builtin import Parsed, working_dtype
from .chunks import SHORT, Dither, chunks, peak_of
from .packing import (
    Reader,
    pack_count,
    pack_integers,
    pack_rice,
    pack_zstd,
    rice_width,
    unzigzag,
    zigzag,
)

SPARSE, NIBBLES, BYTES, WORDS = 1, 2, 3, 4
RICE = 8  # Plus the Rice width.
MAX_RMS = 8000.0  # Integers with a larger root mean square fit no layout.
ALL_ZERO = pack_count(0)  # In the sparse layout.

# The largest magnitude in a layout's symbols. Larger integers go in the escape list.
_REACH = {SPARSE: 0, NIBBLES: 7, BYTES: 127, WORDS: 32639}
_SPARSE_DENSITY = 0.02


def round_to_grid(
    vector: Tensor, step: float, rms: float, density: float, generator: torch.Generator | None
) -> tuple[int, bytes]:
    """Round `vector` in place, without bias, and return the layout and the packed integers.

    `rms` is the root mean square of `vector / step`, and `density` estimates the share of integers
    that will not be zero. They only choose the layout.
    """
    dither = Dither(generator)
    if vector.numel() <= SHORT:
        integers = dither.fill(torch.empty_like(vector)).add_(vector, alpha=1 / step).floor_()
        torch.mul(integers, step, out=vector)
        values = zigzag(integers.cpu().numpy().astype(np.int64))
        width = rice_width(values)
        return RICE + width, pack_rice(values, width)

    if density < _SPARSE_DENSITY:
        layout = SPARSE
    else:
        layout = NIBBLES if rms <= 2 else BYTES if rms <= 32 else WORDS
    count = vector.numel()
    symbols = vector.new_zeros(
        0 if layout == SPARSE else count + count % 2,
        dtype=torch.int16 if layout == WORDS else torch.int8,
    )
    positions, escapes = [], []
    for start, piece, integers in chunks(vector):
        dither.fill(integers).add_(piece, alpha=1 / step).floor_()
        torch.mul(integers, step, out=piece)
        if layout == SPARSE or peak_of(integers) > _REACH[layout]:
            where = _beyond(integers, _REACH[layout])
            positions.append(where + start)
            escapes.append(integers[where])
            integers[where] = 0
        if layout != SPARSE:
            symbols[start : start + piece.numel()].copy_(integers)
    return layout, _pack_escapes(positions, escapes) + _pack_symbols(symbols, layout)


def _beyond(integers: Tensor, reach: int) -> Tensor:
    if integers.is_cpu:  # numpy compares and scans several times faster.
        return torch.from_numpy((np.abs(integers.numpy()) > reach).nonzero()[0])
    return (integers.abs() > reach).nonzero().view(-1)


def _pack_escapes(positions: list[Tensor], escapes: list[Tensor]) -> bytes:
    if not positions:
        return pack_count(0)
    gaps = np.diff(torch.cat(positions).cpu().numpy(), prepend=-1) - 1
    values = zigzag(torch.cat(escapes).long().cpu().numpy()) - 1
    return pack_count(len(gaps)) + pack_integers(gaps) + pack_integers(values)


def _pack_symbols(symbols: Tensor, layout: int) -> bytes:
    if layout == SPARSE:
        return b""
    if layout == NIBBLES:
        low, high = symbols.view(2, -1)
        planes = [low.add_(high, alpha=16).add_(8)]
    elif layout == BYTES:
        planes = [symbols]
    else:
        planes = [symbols.to(torch.int8), ((symbols + 128) >> 8).to(torch.int8)]
    return b"".join(pack_zstd(plane.cpu().numpy()) for plane in planes)


@dataclass(slots=True)
class _ShortGrid:
    step: float
    integers: np.ndarray

    def add_to(self, out: Tensor, weight: float) -> None:
        out.add_(torch.from_numpy(self.integers).to(out.device), alpha=weight * self.step)


@dataclass(slots=True)
class _LongGrid:
    step: float
    layout: int
    symbols: Tensor
    positions: Tensor
    escapes: Tensor

    def add_to(self, out: Tensor, weight: float) -> None:
        scale = weight * self.step
        symbols = self.symbols.to(out.device)
        if self.layout == NIBBLES:
            half = symbols.numel()
            _add_integers(out[:half], (symbols & 15).sub_(8), scale)
            _add_integers(out[half:], symbols >> 4, scale)
        elif self.layout != SPARSE:
            _add_integers(out, symbols, scale)
        if self.positions.numel():
            escapes = self.escapes.to(out.device, out.dtype) * scale
            out.index_add_(0, self.positions.to(out.device), escapes)


def _add_integers(out: Tensor, integers: Tensor, scale: float) -> None:
    for start, piece, scratch in chunks(out):
        piece.add_(scratch.copy_(integers[start : start + piece.numel()]), alpha=scale)


def parse_grid(layout: int, reader: Reader, step: float, count: int, dtype: torch.dtype) -> Parsed:
    """Read what `round_to_grid` packed, and check that all values are finite in `dtype`."""
    largest = torch.finfo(dtype).max
    if not 0 <= step <= largest:
        raise MessageError(f"The message's step, {step}, is out of range for {dtype}.")
    if layout >= RICE and count <= SHORT:
        values = reader.rice(count, layout - RICE)
        exact_type = np.float64 if dtype == torch.float64 else np.float32
        parsed: Parsed = _ShortGrid(step, unzigzag(values).astype(exact_type))
        bound = (4 * count + 8) << (layout - RICE)
    elif layout in _REACH:
        parsed, bound = _parse_long(layout, reader, step, count)
    else:
        raise MessageError(f"The message's mode, {layout}, is unknown for {count} values.")
    if 2 * bound * step > largest:
        decoded = torch.zeros(count, dtype=working_dtype(dtype))
        parsed.add_to(decoded, 1.0)
        if not peak_of(decoded) <= largest:
            raise MessageError(f"The message holds values that overflow {dtype}.")
    return parsed


def _parse_long(layout: int, reader: Reader, step: float, count: int) -> tuple[Parsed, float]:
    escape_count = reader.count(count)
    gaps, values = reader.integers(escape_count), reader.integers(escape_count)
    if gaps.sum(dtype=np.float64) + escape_count > count:
        raise MessageError("The message places a value beyond the end of the vector.")
    largest_escape = int(values.max(initial=0))
    if largest_escape >= 2**62:
        raise MessageError("The message holds an integer of more than 62 bits.")

    size = math.ceil(count / 2) * (1 if layout == NIBBLES else 2)
    if layout == SPARSE:
        symbols = np.empty(0, np.int8)
    else:
        symbols = reader.zstd(size).view(np.int8).copy()
        if layout == WORDS:
            symbols = symbols + (reader.zstd(size).view(np.int8).astype(np.int16) << 8)
    positions, escapes = (gaps + 1).cumsum() - 1, unzigzag(values + 1)
    parsed = _LongGrid(step, layout, *map(torch.from_numpy, (symbols, positions, escapes)))
    return parsed, _REACH[layout] + largest_escape + 1
