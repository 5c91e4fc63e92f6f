"""The paper's hybrid of the ternary operator and the sparsifier."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .anchors import find_groups, label_type
from .arrays import as_array, beside, cast, dot, library, look_up, to_host, true_positions
from .base import MessageError
from .builtin import Parsed, SnrCompressor, lossless, parse_lossless_or, working_dtype
from .chunks import SHORT, dithers, spans, stays_below
from .packing import Pack, Reader, pack_count, pack_integers, pack_planes, unzigzag, zigzag

_GROUPED = 1
_MIN_P = 2**-10  # Dither is too coarse for rarer events.


class Hybrid(SnrCompressor):
    """Codes groups of similar magnitude as ternary against an anchor each, and sparsifies the rest.

    This is the paper's Algorithm 2. The guarantee holds for every single value.

    Args:
        snr: The guaranteed signal-to-noise ratio. None takes it from the topology under `DCDGD`,
            and means 3 elsewhere.
    """

    def _max_bytes(self, count: int, dtype: torch.dtype) -> int:
        return count * (dtype.itemsize + 6) + 1024

    def _round(
        self, vector: Tensor, norm: float, dtype: torch.dtype, generator: torch.Generator | None
    ) -> tuple[Pack, float]:
        snr = max(self._target_snr, _MIN_P)
        p = snr / (1 + snr)
        if p == 1 or not stays_below(vector, norm, 0.8 * p * torch.finfo(dtype).max):
            return lossless(vector, dtype)
        values = as_array(vector)
        xp = library(values)
        groups = find_groups(vector, snr)
        anchors, ungrouped = groups.anchors, len(groups.anchors) + 1
        anchor_by_label = beside(np.concatenate([[1], anchors, [1]], dtype=anchors.dtype), values)
        symbols, literals, noise = [], [], 0.0
        for span, dither in zip(spans(vector), dithers(vector, generator), strict=True):
            piece = values[span]
            magnitudes = abs(piece)
            labels = groups.label(magnitudes)
            targets = look_up(anchor_by_label, labels)
            # Sparsifying is the ternary operator with the value's own anchor, |z| / p.
            loose = true_positions(labels == ungrouped)
            targets[loose] = magnitudes[loose] / p
            noise += dot(magnitudes, targets - magnitudes)
            signs = xp.divide(piece, targets, out=magnitudes)
            signs += as_array(dither)
            xp.floor(signs, out=signs)
            xp.multiply(signs, targets, out=piece)
            labels *= cast(signs, "int8")
            kept = loose[labels[loose] != 0]
            labels[kept] = ungrouped
            symbols.append(to_host(labels))
            literals.append(to_host(piece[kept]).tobytes())
        header = bytes([_GROUPED]) + _pack_anchors(anchors)
        return lambda: b"".join([header, _pack_symbols(np.concatenate(symbols)), *literals]), noise

    def _parse(self, reader: Reader, count: int, dtype: torch.dtype) -> Parsed:
        if dense := parse_lossless_or(_GROUPED, reader, count, dtype):
            return dense
        anchors = _read_anchors(reader, count, dtype)
        if count <= SHORT:
            symbols = unzigzag(reader.integers(count))
        else:
            symbols = reader.planes(count, np.dtype(label_type(len(anchors))).itemsize)
        if symbols.min() < -len(anchors) or symbols.max() > len(anchors) + 1:
            raise MessageError(f"The message refers to more than its {len(anchors)} anchors.")
        positions = (symbols == len(anchors) + 1).nonzero()[0]
        literals = reader.floats(len(positions), working_dtype(dtype), within=dtype)
        # Negative symbols index this table from its end.
        table = np.concatenate([[0], anchors, [0], -anchors[::-1]], dtype=anchors.dtype)
        return _Grouped(table, symbols, positions, literals.numpy())


def _pack_symbols(symbols: np.ndarray) -> bytes:
    if len(symbols) <= SHORT:
        return pack_integers(zigzag(symbols.astype(np.int64)))
    return pack_planes(symbols)


def _pack_anchors(anchors: np.ndarray) -> bytes:
    """The first anchor's bits, then the differences of the bits, which are a quarter shorter."""
    patterns = anchors.view(f"i{anchors.itemsize}").astype(np.int64)
    steps = patterns[1:] - patterns[:-1]
    return pack_count(len(anchors)) + anchors[:1].tobytes() + pack_integers(steps)


def _read_anchors(reader: Reader, count: int, dtype: torch.dtype) -> np.ndarray:
    anchor_count, size = reader.count(count // 2), working_dtype(dtype).itemsize
    if anchor_count == 0:
        return np.empty(0, f"f{size}")
    first = int.from_bytes(reader.take(size), "little")
    steps = reader.integers(anchor_count - 1).tolist()
    if first + sum(steps) > _largest_pattern(dtype):
        raise MessageError(f"The message holds an anchor that is out of range for {dtype}.")
    return np.array([first, *steps], f"i{size}").cumsum(dtype=f"i{size}").view(f"f{size}")


@functools.cache
def _largest_pattern(dtype: torch.dtype) -> int:
    size = working_dtype(dtype).itemsize
    return np.array(torch.finfo(dtype).max, f"f{size}").view(f"i{size}").item()


@dataclass(slots=True)
class _Grouped:
    table: np.ndarray
    symbols: np.ndarray
    positions: np.ndarray
    literals: np.ndarray

    def add_to(self, out: Tensor, weight: float) -> None:
        values = as_array(out)
        table, symbols = beside(self.table * weight, values), beside(self.symbols, values)
        with np.errstate(over="ignore", invalid="ignore"):  # As torch would, overflow quietly.
            for span in spans(out):
                values[span] += look_up(table, symbols[span])
            values[beside(self.positions, values)] += beside(self.literals * weight, values)
