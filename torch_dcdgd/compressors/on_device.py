"""The quantizer for an accelerator: a fixed run of operations, and no word to the host.

Steps and integers then travel to the host in the background, where another thread packs them.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..devices import Download, upload
from .grid import pack_rounded
from .piecewise import piecewise_header
from .quantizer import whole_header
from .step_search import SUM_ERROR

Finish = Callable[[], tuple[bytes, float, float]]  # the message, its energy and the noise's

_ROUNDS, _CANDIDATES = 3, 3  # each round narrows the range of steps to a quarter
_BITS = {torch.float32: (torch.int32, 15), torch.float64: (torch.int64, 44)}  # that a code drops
_HEADROOM = 2**12


def suits_device(count: int, budget: float) -> bool:
    """Whether every integer is sure to fit 16 bits."""
    return math.sqrt(count) < 60_000 * math.sqrt(budget)


def round_on_device(
    vector: Tensor, sizes: np.ndarray | None, budget: float, generator: torch.Generator | None
) -> Finish:
    """Overwrite `vector` with what receivers will decode."""
    # Nothing can fall back on sending floats here, so a diverging run is held within the range.
    largest = torch.finfo(vector.dtype).max / _HEADROOM
    vector.nan_to_num_(0).clamp_(-largest, largest)
    pieces = _Pieces(vector, [vector.numel()] if sizes is None else sizes.tolist())
    steps, norms = _find_steps(vector.abs(), pieces, budget)
    units = pieces.spread(steps)
    # The top is held back so that adding 1 cannot round to 2.
    integers = torch.empty_like(vector).uniform_(0, 1 - 2**-23, generator=generator)
    integers.addcdiv_(vector, units).floor_()
    errors = pieces.norms(vector.div_(units).sub_(integers), 2)[0]
    torch.mul(integers, units, out=vector)
    downloads = Download(torch.stack([steps, norms, errors])), Download(integers.to(torch.int16))

    def finish() -> tuple[bytes, float, float]:
        integers, (steps, norms, errors) = downloads[1].get(), downloads[0].get().numpy()
        layout, packed = pack_rounded(integers.numpy())
        header = (
            whole_header(layout, float(steps[0]))
            if sizes is None
            else piecewise_header(layout, steps)
        )
        signal, noise = (math.hypot(*each) for each in (norms, errors.astype(np.float64) * steps))
        return header + packed, signal * signal, noise * noise

    return finish


class _Pieces:
    def __init__(self, vector: Tensor, sizes: list[int]) -> None:
        self._sizes = sizes
        counts = upload(torch.tensor(sizes, device="cpu"), vector.device)
        self.counts = counts.to(vector.dtype)
        self._owners = None
        if len(sizes) > 1:
            self._owners = torch.repeat_interleave(counts, output_size=vector.numel())

    def spread(self, numbers: Tensor) -> Tensor:
        """From one number a piece, in the last dimension, to one a value."""
        return numbers if self._owners is None else numbers.index_select(-1, self._owners)

    def norms(self, rows: Tensor, order: float) -> Tensor:
        """For each row and piece. Unlike a scattered sum, this repeats exactly."""
        count = rows.numel() // sum(self._sizes)
        parts = rows.reshape(-1).split_with_sizes(self._sizes * count)
        return torch.stack(torch._foreach_norm(parts, order)).view(count, -1)


def _find_steps(magnitudes: Tensor, pieces: _Pieces, budget: float) -> tuple[Tensor, Tensor]:
    """Each piece's step and norm. The bounds follow from `y - y^2 <= f (1 - f) <= min(y, 1/4)`."""
    least = 4 * torch.finfo(magnitudes.dtype).tiny
    peaks = pieces.norms(magnitudes, math.inf)[0].clamp_(min=least)
    scaled = magnitudes / pieces.spread(peaks)  # so that no square overflows or vanishes
    sums, norms = (pieces.norms(scaled, order)[0].clamp_(min=least) for order in (1, 2))
    safe_budget = budget * (1 - 2 * SUM_ERROR)
    typical = norms / sums * norms
    low = torch.maximum(typical * safe_budget, norms * 2 * (safe_budget / pieces.counts).sqrt())
    ratio = (typical * (1 + budget) / low).clamp_(min=1)
    steps, norms = _with_code((low * peaks).clamp_(min=least)), norms * peaks
    powers = torch.arange(1, _CANDIDATES + 1, dtype=steps.dtype, device=steps.device)[:, None]
    for _ in range(_ROUNDS):
        ratio = ratio ** (1 / (_CANDIDATES + 1))
        candidates = _with_code(steps * ratio**powers)
        fractions = (magnitudes / pieces.spread(candidates)).frac_()
        noises = pieces.norms(fractions.addcmul_(fractions, fractions, value=-1), 1)
        fits = noises * (candidates / norms).square_() <= safe_budget
        steps = torch.where(fits, candidates, steps).amax(0)
    return steps, norms


def _with_code(steps: Tensor) -> Tensor:
    """Rounded down to the digits that travel."""
    integer, dropped = _BITS[steps.dtype]
    return (steps.view(integer) & -(1 << dropped)).view(steps.dtype)
