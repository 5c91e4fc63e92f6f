"""The paper's ternary operator."""

import numpy as np
import torch
from torch import Tensor

from .arrays import as_array, dot, total
from .builtin import LOSSLESS, Dense, Parsed, lossless, working_dtype
from .chunks import peak_of, spans
from .grid import ALL_ZERO, SPARSE, parse_grid, round_to_grid
from .packing import Pack, Reader, pack_floats, ready
from .pieces import Magnitudes
from .piecewise import Piecewise, Plan, step_type, typical_density
from .step_search import round_down_to_codes


class Ternary(Piecewise):
    """Sends each value as 0 or, with its sign, as the vector's largest magnitude.

    Its signal-to-noise ratio falls as vectors grow, so it guarantees none. Under `DCDGD`, each
    tensor has its own largest magnitude.
    """

    def _plan(self, vector: Tensor, sizes: np.ndarray) -> Plan:
        magnitudes, limits = Magnitudes(vector, sizes), torch.finfo(vector.dtype)
        peaks, (sums, norms) = magnitudes.peaks, magnitudes.sums_and_norms()
        usable = (peaks >= 16 * limits.tiny) & (sums <= limits.max / 8)
        found = round_down_to_codes(peaks[usable] * (1 + 2**-7))  # A code above the peak.
        steps = np.where(peaks > 0, np.inf, 0).astype(step_type(vector))
        steps[usable] = found
        chances, squares = sums[usable] / found, (norms[usable] / found) ** 2
        with np.errstate(over="ignore"):
            energy, noise = (norms * norms).sum(), ((chances - squares) * found * found).sum()
        density = typical_density(chances, sizes[usable])
        return Plan(steps, float(energy), float(noise), squares.sum(), density)

    def _round(
        self, vector: Tensor, norm: float, dtype: torch.dtype, generator: torch.Generator | None
    ) -> tuple[Pack, float]:
        values = as_array(vector)
        peak = peak_of(values) if norm else 0.0
        packed_peak = pack_floats(torch.tensor([peak], dtype=vector.dtype, device="cpu"))
        if peak == 0:
            vector.zero_()
            return ready(bytes([SPARSE]) + packed_peak + ALL_ZERO), 0.0
        if peak < 16 * torch.finfo(vector.dtype).tiny:  # The decoder's scale would lose digits.
            return lossless(vector, dtype)
        values /= peak
        sent = noise = 0.0
        for span in spans(vector):
            chances = abs(values[span])
            sent += total(chances)
            noise += dot(chances, 1 - chances)
        layout, pack_grid = round_to_grid(vector, 1.0, 1.0, sent / len(values), generator)
        values *= peak
        return lambda: bytes([layout]) + packed_peak + pack_grid(), noise * peak * peak

    def _parse(self, reader: Reader, count: int, dtype: torch.dtype) -> Parsed:
        layout = reader.byte()
        if layout == LOSSLESS:
            return Dense(reader.floats(count, dtype))
        peak = reader.floats(1, working_dtype(dtype)).item()
        return parse_grid(layout, reader, peak, count, dtype)
