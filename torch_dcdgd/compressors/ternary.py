"""The paper's ternary operator."""

import torch
from torch import Tensor

from .arrays import as_array, dot, total
from .builtin import LOSSLESS, Builtin, Dense, Parsed, lossless, working_dtype
from .chunks import peak_of, spans
from .grid import ALL_ZERO, SPARSE, parse_grid, round_to_grid
from .packing import Reader, pack_floats


class Ternary(Builtin):
    """Sends each value as 0 or, with its sign, as the vector's largest magnitude.

    Its signal-to-noise ratio falls as vectors grow, so it guarantees none.
    """

    def _compress(
        self, vector: Tensor, norm: float, dtype: torch.dtype, generator: torch.Generator | None
    ) -> tuple[bytes, float]:
        values = as_array(vector)
        peak = peak_of(values) if norm else 0.0
        packed_peak = pack_floats(torch.tensor([peak], dtype=vector.dtype, device="cpu"))
        if peak == 0:
            vector.zero_()
            return bytes([SPARSE]) + packed_peak + ALL_ZERO, 0.0
        if peak < 16 * torch.finfo(vector.dtype).tiny:  # The decoder's scale would lose digits.
            return lossless(vector, dtype)
        values /= peak
        sent = noise = 0.0
        for span in spans(vector):
            chances = abs(values[span])
            sent += total(chances)
            noise += dot(chances, 1 - chances)
        layout, packed = round_to_grid(vector, 1.0, 1.0, sent / len(values), generator)
        values *= peak
        return bytes([layout]) + packed_peak + packed, noise * peak * peak

    def _parse(self, reader: Reader, count: int, dtype: torch.dtype) -> Parsed:
        layout = reader.byte()
        if layout == LOSSLESS:
            return Dense(reader.floats(count, dtype))
        peak = reader.floats(1, working_dtype(dtype)).item()
        return parse_grid(layout, reader, peak, count, dtype)
