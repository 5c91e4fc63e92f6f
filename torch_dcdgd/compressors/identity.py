"""No compression."""

import math

import torch
from torch import Tensor

from .builtin import Builtin, Dense, Parsed
from .packing import Pack, Reader, pack_floats, ready


class Identity(Builtin):
    """Sends every value as it is, which makes the recurrence plain DGD."""

    snr = math.inf

    def _max_bytes(self, count: int, dtype: torch.dtype) -> int:
        return count * dtype.itemsize

    def _round(
        self, vector: Tensor, norm: float, dtype: torch.dtype, generator: torch.Generator | None
    ) -> tuple[Pack, float]:
        return ready(pack_floats(vector.to(dtype))), 0.0

    def _parse(self, reader: Reader, count: int, dtype: torch.dtype) -> Parsed:
        return Dense(reader.floats(count, dtype))
