"""A block's pieces: the parts of different tensors that lie side by side in one vector."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..devices import upload
from .arrays import Array, as_array, beside, library, to_host
from .chunks import NOT_FINITE

_ROW = 256


def piece_sizes(sizes: Iterable[int]) -> np.ndarray | None:
    """The sizes as `Codec` takes them: without the empty pieces, and None for a single piece."""
    filled = [size for size in sizes if size]
    return np.array(filled, np.int64) if len(filled) > 1 else None


class Steps(NamedTuple):
    """A step for each piece, in the vector's dtype. A step of 0 makes its piece zero."""

    values: np.ndarray
    sizes: np.ndarray


def spread(numbers: np.ndarray, sizes: np.ndarray, like: Tensor) -> Tensor:
    """Each piece's number once for each of its values, in the dtype and on the device of `like`."""
    narrowed = torch.from_numpy(numbers).to(like.dtype)
    if isinstance(as_array(like), np.ndarray):
        return torch.from_numpy(narrowed.numpy().repeat(sizes))
    repeats = upload(torch.from_numpy(sizes), like.device)
    return upload(narrowed, like.device).repeat_interleave(repeats, output_size=like.numel())


class Magnitudes:
    """Measures all pieces at once. Results are float64 arrays on the host, one number a piece.

    Each piece fills whole rows of a matrix, padded with zeros. Sums along rows are accurate in
    float32 and repeat exactly on any device, which scattered sums do not.
    """

    def __init__(self, vector: Tensor, sizes: np.ndarray) -> None:
        self._heights = -(-sizes // _ROW)
        ends = self._heights.cumsum()
        lengths = np.full((ends[-1], 1), _ROW, np.int16)
        lengths[ends - 1, 0] = (sizes - 1) % _ROW + 1
        self._rows = rows = as_array(vector.new_zeros(len(lengths), _ROW))
        columns = beside(np.arange(_ROW, dtype=np.int16), rows)
        rows[columns < beside(lengths, rows)] = as_array(vector)
        xp = library(rows)
        row_peaks = to_host(xp.amax(xp.abs(rows, out=rows), 1))
        if not np.isfinite(row_peaks).all():
            raise ValueError(NOT_FINITE)
        self._host_type, self._tiny = row_peaks.dtype, torch.finfo(vector.dtype).tiny
        self.peaks = np.maximum.reduceat(row_peaks, ends - self._heights).astype(np.float64)

    def sums_and_norms(self) -> tuple[np.ndarray, np.ndarray]:
        """Right at any magnitude, or infinite if they are beyond float64."""
        units = np.maximum(self.peaks, self._tiny)
        scaled = self._rows / self._column(units, self._heights)
        sums = _sum_rows(scaled, self._heights)
        scaled *= scaled
        with np.errstate(over="ignore"):
            return units * sums, units * np.sqrt(_sum_rows(scaled, self._heights))

    def rounding_noise(self, chosen: np.ndarray, steps: np.ndarray, allowance: float) -> np.ndarray:
        """For the pieces in the mask `chosen`, the sum of `f * (1 + allowance - f)`."""
        rows, heights = self._rows, self._heights[chosen]
        if not chosen.all():
            rows = rows[beside(chosen.repeat(self._heights).nonzero()[0], rows)]
        fractions = rows * self._column(1 / steps, heights)
        (fractions if isinstance(fractions, Tensor) else torch.from_numpy(fractions)).frac_()
        fractions *= 1 + allowance - fractions
        return _sum_rows(fractions, heights)

    def _column(self, numbers: np.ndarray, heights: np.ndarray) -> Array:
        return beside(numbers.astype(self._host_type).repeat(heights)[:, None], self._rows)


def _sum_rows(rows: Array, heights: np.ndarray) -> np.ndarray:
    sums = np.einsum("ij->i", rows) if isinstance(rows, np.ndarray) else to_host(rows.sum(1))
    return np.add.reduceat(sums.astype(np.float64), heights.cumsum() - heights)
