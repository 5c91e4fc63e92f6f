"""Random rounding to one step for each tensor."""

import math

import numpy as np
import torch
from torch import Tensor

from .builtin import LOSSLESS, Dense, Parsed, SnrCompressor, lossless
from .chunks import stays_below
from .grid import ALL_ZERO, MAX_RMS, SPARSE, parse_grid, round_to_grid
from .packing import Pack, Reader, ready
from .piece_search import plan_steps
from .piecewise import Piecewise, Plan
from .step_search import code_to_step, find_step, safe_step, step_to_code

_LAYOUT_BITS = 5
_MIN_SNR = 2**-10  # Dither is too coarse for the rare events of a larger step.


class Quantizer(SnrCompressor, Piecewise):
    """Rounds at random to multiples of the largest step whose noise is within ``|z|^2 / snr``.

    Under `DCDGD`, each tensor has its own step, and the bound holds for each.

    Args:
        snr: The guaranteed signal-to-noise ratio. None takes it from the topology under `DCDGD`,
            and means 3 elsewhere.
    """

    def _budget(self, dtype: torch.dtype) -> float:
        """The noise's share of the energy, less what the receiver's rounding to `dtype` takes."""
        allowed = 1 / math.sqrt(max(self._target_snr, _MIN_SNR))
        return max(allowed - torch.finfo(dtype).eps * math.hypot(1, allowed), 0) ** 2

    def _plan(self, vector: Tensor, sizes: np.ndarray) -> Plan:
        budget = self._budget(vector.dtype)
        # With no budget, no step is usable, and every piece travels as it is.
        return plan_steps(vector, sizes, budget if safe_step(1, MAX_RMS, budget) >= 1 else 0.0)

    def _round(
        self, vector: Tensor, norm: float, dtype: torch.dtype, generator: torch.Generator | None
    ) -> tuple[Pack, float]:
        if norm == 0:
            vector.zero_()
            return ready(whole_header(SPARSE, 0.0) + ALL_ZERO), 0.0
        count, limits, budget = vector.numel(), torch.finfo(dtype), self._budget(dtype)
        finest = safe_step(count, norm, budget)
        if finest < max(2 * limits.tiny, norm / math.sqrt(count) / MAX_RMS):
            return lossless(vector, dtype)
        if norm * (1 + budget) * math.sqrt(count) > 1e307:
            return lossless(vector, dtype)
        step, noise = find_step(vector, norm, budget)
        if not stays_below(vector, norm, limits.max - 2 * step):
            return lossless(vector, dtype)
        rms = norm / step / math.sqrt(count)
        # Small values dominate a sparse message, and each adds about its chance of being sent.
        density = 2 * noise * rms**2
        layout, pack_grid = round_to_grid(vector, step, rms, density, generator)
        return lambda: whole_header(layout, step) + pack_grid(), noise * norm * norm

    def _parse(self, reader: Reader, count: int, dtype: torch.dtype) -> Parsed:
        mode = reader.byte()
        if mode == LOSSLESS:
            return Dense(reader.floats(count, dtype))
        code, layout = divmod(mode | int.from_bytes(reader.take(2), "little") << 8, 2**_LAYOUT_BITS)
        return parse_grid(layout, reader, code_to_step(code), count, dtype)


def whole_header(layout: int, step: float) -> bytes:
    return (layout | step_to_code(step) << _LAYOUT_BITS).to_bytes(3, "little")
