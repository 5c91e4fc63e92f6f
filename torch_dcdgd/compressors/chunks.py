"""Passes over long vectors, in pieces that stay in the processor's cache."""

import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .arrays import Array, as_array, dot

SHORT = 1024  # Up to this length the number of calls sets the cost, not the number of values.
DITHER_LEVELS = 1 << 18
NOT_FINITE = "Cannot compress a vector that holds NaN or infinity."
_CPU_CHUNK = 1 << 17
_DEVICE_CHUNK = 1 << 22


def spans(vector: Tensor) -> list[slice]:
    count, size = vector.numel(), _CPU_CHUNK if vector.is_cpu else _DEVICE_CHUNK
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def chunks(vector: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Yield each span, with scratch of its length in memory that all spans share."""
    all_spans = spans(vector)
    size = all_spans[0].stop
    scratch = vector.new_empty(size)
    for span in all_spans:
        length = span.stop - span.start
        yield span, scratch if length == size else scratch[:length]


def peak_of(array: Array) -> float:
    return max(float(array.max()), -float(array.min()))


def norm_of(vector: Tensor) -> float:
    """The Euclidean norm at any magnitude. Raises ValueError on NaN or infinity."""
    values = as_array(vector)
    pieces = [values] if len(values) <= SHORT else [values[span] for span in spans(vector)]
    energy = sum(dot(piece, piece) for piece in pieces)
    if 1e-24 < energy < math.inf:
        return math.sqrt(energy)
    # The squares overflowed or underflowed, or the input is not finite.
    peak = peak_of(values)
    if not math.isfinite(peak):
        raise ValueError(NOT_FINITE)
    if peak == 0:
        return 0.0
    scaled = (piece / peak for piece in pieces)
    return peak * math.sqrt(sum(dot(piece, piece) for piece in scaled))


def stays_below(vector: Tensor, norm: float, limit: float) -> bool:
    """Whether no magnitude reaches `limit`. The norm nearly always settles it without a pass."""
    return 2 * norm < limit or peak_of(as_array(vector)) < limit


def dithers(vector: Tensor, generator: torch.Generator | None) -> Iterator[Tensor]:
    """Yield read-only uniform numbers in [0, 1) for each span, drawn from `generator` alone."""
    if vector.is_cpu and vector.numel() > SHORT:
        yield from map(torch.from_numpy, cycled_dithers(vector, generator))
        return
    if generator is not None and vector.device != generator.device:
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        generator = torch.Generator(vector.device).manual_seed(seed)
    for span in spans(vector):
        # The top is held back so that adding 1 cannot round to 2.
        yield vector.new_empty(span.stop - span.start).uniform_(0, 1 - 2**-23, generator=generator)


def cycled_dithers(vector: Tensor, generator: torch.Generator | None) -> list[np.ndarray]:
    """For a long vector on the CPU: a fixed cycle of shuffled levels, from a random start a span.

    Each value still meets every level equally often, which is all that the mean and the noise
    depend on, and it costs no pass.
    """
    cycle, source = _dither_cycle(vector.dtype), "cpu" if generator is None else generator.device
    lengths = [span.stop - span.start for span in spans(vector)]
    starts = torch.randint(DITHER_LEVELS, (len(lengths),), generator=generator, device=source)
    return [cycle[at : at + length] for at, length in zip(starts.tolist(), lengths, strict=True)]


@functools.cache
def _dither_cycle(dtype: torch.dtype) -> np.ndarray:
    order = np.random.SFC64(0).random_raw(DITHER_LEVELS).argsort()
    levels = torch.from_numpy(order).to(dtype).add_(0.5).div_(DITHER_LEVELS)
    return torch.cat([levels, levels[:_CPU_CHUNK]]).numpy()
