"""The paper's sparsifier."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .arrays import Array, as_array, library, look_up, to_host, true_positions
from .base import MessageError
from .builtin import (
    STANDALONE_SNR,
    Parsed,
    SnrCompressor,
    format_setting,
    is_number,
    lossless,
    parse_lossless_or,
    working_dtype,
)
from .chunks import DITHER_LEVELS, SHORT, dithers, spans, stays_below
from .packing import Pack, Reader, pack_planes

_MASKED = 1


class Sparsifier(SnrCompressor):
    """Keeps each value with probability `p`, divided by `p`. Its SNR is ``p / (1 - p)``.

    Args:
        p: A probability above 0. None takes it from the topology under `DCDGD`, and means 0.75
            elsewhere.
    """

    def __init__(self, p: float | None = None) -> None:
        if p is not None and not (is_number(p) and 0 < p <= 1):
            raise ValueError(
                f"p must be a probability above 0 and at most 1, or None to follow the topology, "
                f"not {p!r}. For a given SNR, use p = snr / (1 + snr)."
            )
        self.p = None if p is None else float(p)

    @property
    def snr(self) -> float | None:
        if self.p is None:
            return None
        return self.p / (1 - self.p) if self.p < 1 else math.inf

    @snr.setter
    def snr(self, snr: float | None) -> None:
        self.p = None if snr is None else snr / (1 + snr)

    def _settings(self) -> str:
        return format_setting("p", self.p)

    def _round(
        self, vector: Tensor, norm: float, dtype: torch.dtype, generator: torch.Generator | None
    ) -> tuple[Pack, float]:
        p = STANDALONE_SNR / (1 + STANDALONE_SNR) if self.p is None else self.p
        if p < 1e-30 or not stays_below(vector, norm, 0.999 * p * torch.finfo(dtype).max):
            return lossless(vector, dtype)
        values = as_array(vector)
        threshold = p if len(values) <= SHORT else _round_to_dither_level(p, generator)
        masks, floats = [], []
        for span, dither in zip(spans(vector), dithers(vector, generator), strict=True):
            piece = values[span]
            keep = (as_array(dither) < threshold) & (piece != 0)
            where = true_positions(keep)
            kept = look_up(piece, where) / p
            piece[:] = 0
            piece[where] = kept
            masks.append(_pack_bits(keep))
            floats.append(to_host(kept).tobytes())
        mask, noise = np.concatenate(masks), (1 / p - 1) * norm * norm
        pack_mask = np.ndarray.tobytes if len(values) <= SHORT else pack_planes
        return lambda: b"".join([bytes([_MASKED]), pack_mask(mask), *floats]), noise

    def _parse(self, reader: Reader, count: int, dtype: torch.dtype) -> Parsed:
        if dense := parse_lossless_or(_MASKED, reader, count, dtype):
            return dense
        size = (count + 7) // 8
        data = reader.take(size) if count <= SHORT else reader.planes(size, 1)
        mask = np.frombuffer(data, np.uint8).copy()
        if int(mask[-1]) >> ((count - 1) % 8 + 1):
            raise MessageError("The message places a value beyond the end of the vector.")
        kept = int.from_bytes(mask.data, "little").bit_count()
        return _Masked(mask, reader.floats(kept, working_dtype(dtype), within=dtype))


def _round_to_dither_level(p: float, generator: torch.Generator | None) -> float:
    """Round at random, so that the chance of a dither below the result is `p` exactly."""
    device = torch.device("cpu") if generator is None else generator.device
    dtype = torch.float64 if device.type == "cpu" else torch.float32  # MPS has no float64.
    offset = torch.rand((), generator=generator, dtype=dtype, device=device).item()
    return math.floor(p * DITHER_LEVELS + offset) / DITHER_LEVELS


def _pack_bits(mask: Array) -> np.ndarray:
    if library(mask) is np:
        return np.packbits(mask, bitorder="little")
    rows = torch.nn.functional.pad(mask, (0, -len(mask) % 8)).view(-1, 8)
    return to_host((rows << torch.arange(8, device=mask.device)).sum(1).to(torch.uint8))


@dataclass(slots=True)
class _Masked:
    mask: np.ndarray
    kept: Tensor

    def add_to(self, out: Tensor, weight: float) -> None:
        where = np.unpackbits(self.mask, bitorder="little").view(np.bool_).nonzero()[0]
        out.index_add_(0, torch.from_numpy(where).to(out.device), self.kept.to(out.device) * weight)
