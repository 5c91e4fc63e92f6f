"""Passes over long vectors, in pieces that stay in the processor's cache."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

SHORT = 1024  # Up to this length the number of calls sets the cost, not the number of values.
_CPU_CHUNK = 1 << 16
_DEVICE_CHUNK = 1 << 22


def chunks(vector: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Yield each piece's start, the piece, and scratch of its size that all pieces share."""
    size = _CPU_CHUNK if vector.is_cpu else _DEVICE_CHUNK
    if vector.numel() <= size:
        yield 0, vector, torch.empty_like(vector)
        return
    scratch = vector.new_empty(size)
    for index, piece in enumerate(vector.split(size)):
        yield index * size, piece, scratch if piece.numel() == size else scratch[: piece.numel()]


def dot(left: Tensor, right: Tensor) -> float:
    """A dot product that does not depend on the number of threads, as torch's does on a CPU."""
    if not left.is_cpu:
        return torch.dot(left, right).item()
    if left.dtype == torch.float64 and left.numel() > SHORT:  # BLAS would use threads for these.
        return float(np.einsum("i,i", left.numpy(), right.numpy()))
    return float(np.vdot(left.numpy(), right.numpy()))


def peak_of(vector: Tensor) -> float:
    low, high = torch.aminmax(vector)
    return max(high.item(), -low.item())


def norm_of(vector: Tensor) -> float:
    """The Euclidean norm at any magnitude. Raises ValueError on NaN or infinity."""
    pieces = vector.split(_CPU_CHUNK) if vector.numel() > _CPU_CHUNK else (vector,)
    energy = sum(dot(piece, piece) for piece in pieces)
    if 1e-24 < energy < math.inf:
        return math.sqrt(energy)
    # The squares overflowed or underflowed, or the input is not finite.
    peak = peak_of(vector)
    if not math.isfinite(peak):
        raise ValueError("Cannot compress a vector that holds NaN or infinity.")
    if peak == 0:
        return 0.0
    scaled = (piece / peak for piece in pieces)
    return peak * math.sqrt(sum(dot(piece, piece) for piece in scaled))


def stays_below(vector: Tensor, norm: float, limit: float) -> bool:
    """Whether no magnitude reaches `limit`. The norm nearly always settles it without a pass."""
    return 2 * norm < limit or peak_of(vector) < limit


class Dither:
    """Uniform numbers in (0, 1) for one message, drawn from `generator` alone."""

    def __init__(self, generator: torch.Generator | None) -> None:
        self._generator = generator
        self._device = torch.device("cpu") if generator is None else generator.device
        self._bytes: np.random.SFC64 | None = None

    def fill(self, out: Tensor) -> Tensor:
        if out.numel() <= SHORT or not out.is_cpu:
            return self._fill_from_torch(out)
        if self._bytes is None:
            self._bytes = np.random.SFC64(self._seed())
        # A random byte each, plus one shared offset within the byte's width, is uniform for every
        # value at a tenth of the price of `uniform_`.
        words = self._bytes.random_raw(out.numel() // 8 + 2)
        offset = (int(words[-1]) % 2**15 + 0.5) / 2**23
        out.copy_(torch.from_numpy(words.view(np.uint8)[: out.numel()]))
        return torch.add(torch.scalar_tensor(offset, dtype=out.dtype), out, alpha=2**-8, out=out)

    def _fill_from_torch(self, out: Tensor) -> Tensor:
        generator = self._generator
        if out.device != self._device:
            generator = torch.Generator(out.device).manual_seed(self._seed())
        return out.uniform_(generator=generator)

    def _seed(self) -> int:
        return int(torch.randint(2**62, (), generator=self._generator, device=self._device))
