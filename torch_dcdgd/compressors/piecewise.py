"""Messages with a step for each piece, and one grid of integers for the whole block."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..devices import upload
from .base import MessageError
from .builtin import Builtin, Parsed
from .grid import parse_grid, round_to_grid
from .packing import Pack, Reader, pack_floats
from .pieces import Steps

PIECEWISE = b"\x05"  # The first byte. No grid has this layout.


class _Coding(NamedTuple):
    """A step travels as its exponent and its top 8 fraction bits."""

    floats: str
    patterns: str
    codes: str
    dropped_bits: int
    infinity: int


_CODINGS = {
    torch.float32: _Coding("f4", "u4", "u2", 15, 0xFF << 8),
    torch.float64: _Coding("f8", "u8", "u4", 44, 0x7FF << 8),
}


class Plan(NamedTuple):
    """How to round a block. The sums are over all its pieces."""

    steps: np.ndarray  # Each has a code. Infinity sends its piece as it is.
    energy: float
    noise: float
    integer_energy: float  # At least that of the values divided by their steps.
    density: float  # From `typical_density`. It only chooses the layout.


class Piecewise(Builtin):
    """A compressor whose noise depends on other values, and so keeps a block's pieces apart."""

    @abstractmethod
    def _plan(self, vector: Tensor, sizes: np.ndarray) -> Plan:
        """Choose a step for each piece. Raises ValueError on NaN or infinity."""


def typical_density(nonzeros: np.ndarray, sizes: np.ndarray) -> float:
    """The share of nonzero integers in the pieces where they are. Empty stretches cost little."""
    return float((nonzeros * nonzeros / sizes).sum() / max(nonzeros.sum(), 1))


def step_type(vector: Tensor) -> str:
    return _CODINGS[vector.dtype].floats


def round_pieces(
    vector: Tensor, sizes: np.ndarray, plan: Plan, generator: torch.Generator | None
) -> tuple[Pack, float, float]:
    """Round `vector` in place. Return its packer, the vector's energy and the noise energy."""
    count, steps = vector.numel(), plan.steps
    positions, exact = None, b""
    if steps[steps.argmax()] == np.inf:
        steps, positions = _set_aside(steps, sizes)
        positions = positions.to(vector.device)
        kept = vector[positions]
    rms = math.sqrt(plan.integer_energy / count)
    layout, pack_grid = round_to_grid(vector, Steps(steps, sizes), rms, plan.density, generator)
    if positions is not None:
        vector.index_add_(0, positions, kept)
        exact = pack_floats(kept)
    header = piecewise_header(layout, plan.steps)
    return lambda: b"".join([header, pack_grid(), exact]), plan.energy, plan.noise


def piecewise_header(layout: int, steps: np.ndarray) -> bytes:
    coding = _CODINGS[torch.float32 if steps.itemsize == 4 else torch.float64]
    codes = (steps.view(coding.patterns) >> coding.dropped_bits).astype(coding.codes)
    return PIECEWISE + bytes([layout]) + codes.tobytes()


def parse_pieces(reader: Reader, sizes: np.ndarray, count: int, dtype: torch.dtype) -> Parsed:
    coding, (_, layout) = _CODINGS[dtype], reader.take(2)
    codes = np.frombuffer(reader.take(len(sizes) * dtype.itemsize // 2), coding.codes)
    largest = codes[codes.argmax()]
    if largest > coding.infinity:
        raise MessageError(f"The message holds a step that is out of range for {dtype}.")
    steps = (codes.astype(coding.patterns) << coding.dropped_bits).view(coding.floats)
    if largest < coding.infinity:
        return parse_grid(layout, reader, Steps(steps, sizes), count, dtype)
    steps, positions = _set_aside(steps, sizes)
    grid = parse_grid(layout, reader, Steps(steps, sizes), count, dtype)
    return _PartlyExact(grid, positions, reader.floats(len(positions), dtype))


def _set_aside(steps: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, Tensor]:
    """The steps with 0 for the pieces that travel as they are, and those pieces' positions."""
    exact = np.isinf(steps)
    return np.where(exact, 0, steps), torch.from_numpy(exact.repeat(sizes).nonzero()[0])


@dataclass(slots=True)
class _PartlyExact:
    grid: Parsed
    positions: Tensor
    values: Tensor

    def add_to(self, out: Tensor, weight: float) -> None:
        self.grid.add_to(out, weight)
        positions, values = (upload(part, out.device) for part in (self.positions, self.values))
        out.index_add_(0, positions, values * weight)
