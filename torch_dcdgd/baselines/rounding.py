"""The low-precision representation that the baselines were designed for."""

import math

import numpy as np
import torch
from torch import Tensor

from ..compressors.base import MessageError
from ..compressors.builtin import Builtin, Dense, Parsed, format_setting, is_number, working_dtype
from ..compressors.packing import Pack, Reader, ready
from ..errors import GossipError

_WIDTHS = (8, 16, 32)


class GridOverflowError(GossipError, OverflowError):
    """A value lies outside the grid. Clipping or wrapping it would bias the method."""


def _uniform(count: int, generator: torch.Generator | None) -> np.ndarray:
    """Drawn on the CPU, since MPS has no float64. Another device's generator gives the seed."""
    if generator is not None and generator.device.type != "cpu":
        seed = torch.randint(2**31 - 1, (), generator=generator, device=generator.device)
        generator = torch.Generator().manual_seed(int(seed))
    return torch.rand(count, generator=generator, dtype=torch.float64, device="cpu").numpy()


class GridRounding(Builtin):
    """Rounds each value at random to a multiple of `step`, and sends it as a `bits`-bit integer.

    Its noise is at most ``step^2 / 4`` a value, however small the vector, so it guarantees no SNR.

    >>> rounding, vector = GridRounding(step=0.5), torch.tensor([1.5, -64.0])
    >>> message = rounding.encode(vector)
    >>> len(message), rounding.decode(message, vector).tolist()
    (2, [1.5, -64.0])
    """

    def __init__(self, step: float = 1.0, bits: int = 8) -> None:
        if not (is_number(step) and 0 < step < math.inf):
            raise ValueError(f"step must be a finite number above 0, not {step!r}.")
        if bits not in _WIDTHS:
            raise ValueError(f"bits must be 8, 16 or 32, not {bits!r}.")
        self.step, self.bits = float(step), int(bits)

    def _settings(self) -> str:
        return f"{format_setting('step', self.step)}, bits={self.bits}"

    def _max_bytes(self, count: int, dtype: torch.dtype) -> int:
        return count * self.bits // 8

    def _round(
        self, vector: Tensor, norm: float, dtype: torch.dtype, generator: torch.Generator | None
    ) -> tuple[Pack, float]:
        # float32 cannot tell 32-bit integers apart.
        scaled = vector.cpu().numpy().astype(np.float64) / self.step
        self._require_on_grid(scaled, dtype)
        below = np.floor(scaled)
        chances = scaled - below
        levels = (below + (_uniform(len(scaled), generator) < chances)).astype(self._wire_type)
        vector.copy_(self._values(levels, dtype))
        noise = float((chances * (1 - chances)).sum()) * self.step * self.step
        return ready(levels.tobytes()), noise

    def _parse(self, reader: Reader, count: int, dtype: torch.dtype) -> Parsed:
        levels = np.frombuffer(reader.take(self._max_bytes(count, dtype)), self._wire_type)
        lowest, highest = self._level_range(dtype)
        if levels.min() < lowest or levels.max() > highest:
            raise MessageError(f"The message holds a value that is out of range for {dtype}.")
        return Dense(self._values(levels, dtype))

    @property
    def _wire_type(self) -> str:
        return f"<i{self.bits // 8}"

    def _values(self, levels: np.ndarray, dtype: torch.dtype) -> Tensor:
        return torch.from_numpy(levels * self.step).to(working_dtype(dtype))

    def _level_range(self, dtype: torch.dtype) -> tuple[int, int]:
        """The integers that fit in the message, and whose values are finite in `dtype`."""
        half, finite = 2 ** (self.bits - 1), torch.finfo(dtype).max / self.step
        return -int(min(half, finite)), int(min(half - 1, finite))

    def _require_on_grid(self, scaled: np.ndarray, dtype: torch.dtype) -> None:
        lowest, highest = self._level_range(dtype)
        for extreme in (scaled.min(), scaled.max()):
            if not lowest <= extreme <= highest:
                raise GridOverflowError(
                    f"Overflow: {extreme * self.step:.6g} lies outside the range of {self!r}, "
                    f"{lowest * self.step:g} to {highest * self.step:g}. Use a larger step or "
                    "more bits."
                )
