"""Random rounding to multiples of a step, and the packing of the integers that result.

A layout is a number from 1 to 31 that the caller stores in its header. The step is one number, or
one for each piece of the vector.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..devices import upload
from ..kernels import kernels_for
from .arrays import Array, as_array, beside, cast, library, to_host, true_positions
from .base import MessageError
from .builtin import Parsed, working_dtype
from .chunks import SHORT, chunks, cycled_dithers, dithers, peak_of
from .packing import (
    Pack,
    Reader,
    pack_count,
    pack_integers,
    pack_planes,
    pack_rice,
    ready,
    rice_width,
    unzigzag,
    zigzag,
)
from .pieces import Steps, spread

SPARSE, NIBBLES, BYTES, WORDS = 1, 2, 3, 4
RICE = 8  # Plus the Rice width.
_LAST_LAYOUT = 31
MAX_RMS = 8000.0  # Integers with a larger root mean square fit no layout.
ALL_ZERO = pack_count(0)  # In the sparse layout.

# The largest magnitude in a layout's symbols. Larger integers go in the escape list.
_REACH = {SPARSE: 0, NIBBLES: 7, BYTES: 127, WORDS: 32767}
_SYMBOL_BITS = {SPARSE: 0, NIBBLES: 4, BYTES: 8, WORDS: 16}
_SPARSE_DENSITY, _NIBBLES_RMS = 0.15, 2

Step = float | Steps


def round_to_grid(
    vector: Tensor, step: Step, rms: float, density: float, generator: torch.Generator | None
) -> tuple[int, Pack]:
    """Round `vector` in place, without bias, and return the layout and the integers' packer.

    `rms` is at least the root mean square of `vector / step`. `density` estimates the share of
    integers that will not be zero, and only chooses the layout.
    """
    if vector.numel() <= SHORT:
        return _round_short(vector, step, generator)
    layout = _layout_for(rms, density)
    if kernels := kernels_for(vector):
        dither = cycled_dithers(vector, generator)
        fields = kernels.round_to_symbols(vector.numpy(), dither, step, _SYMBOL_BITS[layout])
        types = "i8", "i8", "i2" if layout == WORDS else "i1"
        gaps, escaped, symbols = map(np.frombuffer, fields, types)
    else:
        fits_int16 = rms * math.sqrt(vector.numel()) < 32000  # No integer exceeds the norm.
        gaps, escaped, symbols = _round_long(vector, step, layout, fits_int16, generator)
    return layout, lambda: _pack_long(layout, gaps, escaped, symbols)


def pack_rounded(integers: np.ndarray) -> tuple[int, bytes]:
    """The layout and the bytes for 16-bit integers that were rounded elsewhere. Changes them."""
    if len(integers) <= SHORT:
        width = rice_width(codes := zigzag(integers.astype(np.int64)))
        return RICE + width, pack_rice(codes, width)
    energy = np.einsum("i,i", integers, integers, dtype=np.float32)
    rms, density = math.sqrt(energy / len(integers)), np.count_nonzero(integers) / len(integers)
    # Symbols that are not paired take at least a bit each, so a list of the others wins for longer.
    layout = _layout_for(rms, density if rms <= _NIBBLES_RMS else density / 2)
    where = (abs(integers) > _REACH[layout]).nonzero()[0]
    gaps, escaped = np.diff(where, prepend=-1) - 1, zigzag(integers[where].astype(np.int64)) - 1
    integers[where] = 0
    symbols = integers if layout in (SPARSE, WORDS) else integers.astype(np.int8)
    return layout, _pack_long(
        layout, gaps, escaped, _pair_up(symbols) if layout == NIBBLES else symbols
    )


def _layout_for(rms: float, density: float) -> int:
    if density < _SPARSE_DENSITY:
        return SPARSE
    return NIBBLES if rms <= _NIBBLES_RMS else BYTES if rms <= 32 else WORDS


def _pack_long(layout: int, gaps: np.ndarray, escaped: np.ndarray, symbols: np.ndarray) -> bytes:
    escapes = pack_count(len(gaps)) + pack_integers(gaps) + pack_integers(escaped)
    return escapes if layout == SPARSE else escapes + pack_planes(symbols)


def _round_short(vector: Tensor, step: Step, generator: torch.Generator | None) -> tuple[int, Pack]:
    values = as_array(vector)
    (dither,) = dithers(vector, generator)
    if kernels := kernels_for(vector):
        symbols = np.frombuffer(kernels.round_to_codes(values, dither.numpy(), step), np.int64)
    else:
        unit: Array = step
        divisor: Array = step
        if isinstance(step, Steps):
            unit = as_array(spread(step.values, step.sizes, vector))
            divisor = as_array(spread(_divisors(step), step.sizes, vector))
        integers = library(values).floor(values / divisor + as_array(dither))
        values[:] = integers * unit
        symbols = zigzag(to_host(cast(integers, "int64")))
    width = rice_width(symbols)
    return RICE + width, ready(pack_rice(symbols, width))


def _round_long(
    vector: Tensor, step: Step, layout: int, fits_int16: bool, generator: torch.Generator | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gaps between the escapes, their codes, and the symbols."""
    values = as_array(vector)
    xp = library(values)
    positions, escapes, symbols = [], [], []
    if isinstance(step, Steps):
        units = as_array(spread(step.values, step.sizes, vector))
        inverses = spread(1 / _divisors(step), step.sizes, vector)
    for (span, scratch), dither in zip(chunks(vector), dithers(vector, generator), strict=True):
        if isinstance(step, Steps):
            torch.addcmul(dither, vector[span], inverses[span], out=scratch)
        else:
            torch.add(dither, vector[span], alpha=1 / step, out=scratch)
        integers = as_array(scratch)
        xp.floor(integers, out=integers)
        xp.multiply(integers, units[span] if isinstance(step, Steps) else step, out=values[span])
        if fits_int16:  # Narrow integers make the passes below cheaper.
            integers = cast(integers, "int16")
        where = true_positions(abs(integers) > _REACH[layout])
        if len(where):
            positions.append(where + span.start)
            escapes.append(integers[where])
            integers[where] = 0
        if layout == NIBBLES:
            symbols.append(_pair_up(cast(integers, "int8")))
        elif layout != SPARSE:
            symbols.append(cast(integers, "int8" if layout == BYTES else "int16"))
    gaps = escaped = np.empty(0, np.int64)
    if positions:
        gaps = np.diff(to_host(xp.concatenate(positions)), prepend=-1) - 1
        escaped = zigzag(to_host(cast(xp.concatenate(escapes), "int64"))) - 1
    return gaps, escaped, to_host(xp.concatenate(symbols)) if symbols else np.empty(0, np.int8)


def _divisors(steps: Steps) -> np.ndarray:
    return np.where(steps.values > 0, steps.values.astype(np.float64), np.inf)


def _pair_up(integers: Array) -> Array:
    """Two a byte, the first on top. Adjacent values have like scales, so pairs code shorter."""
    xp = library(integers)
    if len(integers) % 2:
        integers = xp.concatenate([integers, integers[:1] * 0])
    pairs = integers.view(xp.int16)
    pairs &= 0x0F0F
    pairs *= 0x1001  # Copies the bottom nibble to the top, above the second value.
    pairs >>= 8
    return cast(pairs, "int8")


def _split_pairs(symbols: Array) -> Array:
    """Each value times 16: in the top of its byte, a nibble needs no sign extension."""
    xp = library(symbols)
    pairs = cast(symbols.view(xp.uint8), "int16")
    pairs *= 0x1001
    pairs &= ~0x0F0F
    return pairs.view(xp.int8)


def _scales(step: Step, weight: float, out: Tensor) -> float | Tensor:
    if isinstance(step, Steps):
        return spread(weight * step.values.astype(np.float64), step.sizes, out)
    return weight * step


def _at(scale: float | Tensor, where: slice | Tensor) -> float | Tensor:
    return scale[where] if isinstance(scale, Tensor) else scale


def _add_scaled(out: Tensor, integers: Tensor, scale: float | Tensor) -> None:
    if isinstance(scale, Tensor):
        out.addcmul_(integers, scale)
    else:
        out.add_(integers, alpha=scale)


@dataclass(slots=True)
class _ShortGrid:
    step: Step
    symbols: np.ndarray

    def add_to(self, out: Tensor, weight: float) -> None:
        if kernels := kernels_for(out):
            kernels.add_codes(out.numpy(), self.symbols, self.step, weight)
        else:
            integers = upload(torch.from_numpy(unzigzag(self.symbols)).to(out.dtype), out.device)
            _add_scaled(out, integers, _scales(self.step, weight, out))


@dataclass(slots=True)
class _LongGrid:
    step: Step
    layout: int
    symbols: np.ndarray
    positions: np.ndarray
    escapes: np.ndarray

    def add_to(self, out: Tensor, weight: float) -> None:
        if add_in_one_pass(out, [(weight, self)]):
            return
        scale = _scales(self.step, weight, out)
        if self.layout != SPARSE:
            symbols = beside(self.symbols, as_array(out))
            for span, scratch in chunks(out):
                if self.layout == NIBBLES:
                    integers = _split_pairs(symbols[span.start // 2 : (span.stop + 1) // 2])
                    scratch.copy_(torch.as_tensor(integers[: len(scratch)], device=out.device))
                    _add_scaled(out[span], scratch, _at(scale, span) / 16)
                else:
                    as_array(scratch)[:] = symbols[span]
                    _add_scaled(out[span], scratch, _at(scale, span))
        if len(self.positions):
            positions = upload(torch.from_numpy(self.positions), out.device)
            escapes = upload(torch.from_numpy(self.escapes), out.device) * _at(scale, positions)
            out.index_add_(0, positions, escapes)


def add_in_one_pass(out: Tensor, terms: list[tuple[float, Any]]) -> bool:
    """Add each parsed message times its weight, if a kernel can take them all. Say if it did."""
    kernels = kernels_for(out)
    if not (kernels and terms and all(isinstance(grid, _LongGrid) for _, grid in terms)):
        return False
    grids = [
        (grid.symbols, _SYMBOL_BITS[grid.layout], grid.positions, grid.escapes, grid.step, weight)
        for weight, grid in terms
    ]
    kernels.add_grids(out.numpy(), grids)
    return True


def parse_grid(layout: int, reader: Reader, step: Step, count: int, dtype: torch.dtype) -> Parsed:
    """Read what `round_to_grid` packed, and check that all values are finite in `dtype`."""
    largest = torch.finfo(dtype).max
    coarsest = float(step.values[step.values.argmax()]) if isinstance(step, Steps) else step
    if not 0 <= coarsest <= largest:
        raise MessageError(f"The message's step, {coarsest}, is out of range for {dtype}.")
    if RICE <= layout <= _LAST_LAYOUT and count <= SHORT:
        parsed: Parsed = _ShortGrid(step, reader.rice(count, layout - RICE))
        bound = (4 * count + 8) << (layout - RICE)
    elif layout == SPARSE or (layout in _REACH and count > SHORT):
        float_type = "f8" if dtype == torch.float64 else "f4"
        parsed, bound = _parse_long(layout, reader, step, count, float_type)
    else:
        raise MessageError(f"The message's mode, {layout}, is unknown for {count} values.")
    if 2 * bound * coarsest > largest:
        decoded = torch.zeros(count, dtype=working_dtype(dtype), device="cpu")
        parsed.add_to(decoded, 1.0)
        if not peak_of(decoded) <= largest:
            raise MessageError(f"The message holds values that overflow {dtype}.")
    return parsed


def _parse_long(
    layout: int, reader: Reader, step: Step, count: int, float_type: str
) -> tuple[Parsed, int]:
    positions, escapes, largest_escape = _parse_escapes(reader, count, float_type)
    if layout == SPARSE:
        symbols = np.empty(0, np.int8)
    elif layout == NIBBLES:
        symbols = reader.planes((count + 1) // 2, 1)
    else:
        symbols = reader.planes(count, 1 if layout == BYTES else 2)
    parsed = _LongGrid(step, layout, symbols, positions, escapes)
    return parsed, _REACH[layout] + largest_escape + 1


def _parse_escapes(
    reader: Reader, count: int, float_type: str
) -> tuple[np.ndarray, np.ndarray, int]:
    """Their positions, their values, and the largest of their codes."""
    escape_count = reader.count(count)
    if escape_count == 0:
        return np.empty(0, np.int64), np.empty(0, float_type), 0
    gaps, escaped = reader.integers(escape_count), reader.integers(escape_count)
    if gaps.sum(dtype=np.float64) + escape_count > count:
        raise MessageError("The message places a value beyond the end of the vector.")
    largest_escape = int(escaped.max())
    if largest_escape >= 2**62:
        raise MessageError("The message holds an integer of more than 62 bits.")
    return (gaps + 1).cumsum() - 1, unzigzag(escaped + 1).astype(float_type), largest_escape
