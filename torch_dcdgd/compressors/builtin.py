"""The frame that the built-in compressors share.

Each one implements `_round` and `_parse`. The public `encode` and `decode` wrap those here, and
`Codec` calls them directly, which saves the recurrence a copy and a decode of its own message.
"""

import copy
import math
from abc import abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Protocol

import torch
from torch import Tensor

from ..devices import upload
from .base import Compressor, MessageError
from .chunks import norm_of
from .packing import Pack, Reader, bytes_to_tensor, pack_floats, ready, tensor_to_bytes

STANDALONE_SNR = 3.0
LOSSLESS = 0  # The first byte of a message that holds the values themselves.


class Parsed(Protocol):
    """A message that passed every check."""

    def add_to(self, out: Tensor, weight: float) -> None:
        """Add `weight` times the message's values to the 1-D tensor `out`."""


@dataclass(slots=True)
class Dense:
    """A message parsed into plain values."""

    values: Tensor

    def add_to(self, out: Tensor, weight: float) -> None:
        out.add_(upload(self.values.to(out.dtype), out.device), alpha=weight)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.float64 else torch.float32


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def format_setting(name: str, value: float | None) -> str:
    """All digits are kept, because ranks compare their settings by this text."""
    return "" if value is None else f"{name}={repr(value).removesuffix('.0')}"


class Builtin(Compressor):
    """Base of the compressors that ship with the package."""

    def encode(self, vector: Tensor, generator: torch.Generator | None = None) -> Tensor:
        _require_floats(vector, "vector")
        if vector.numel() == 0:
            return bytes_to_tensor(b"")
        flat = vector.new_empty(vector.shape, dtype=working_dtype(vector.dtype))
        flat = flat.copy_(vector.detach().to_dense()).view(-1)
        pack, _ = self._round(flat, norm_of(flat), vector.dtype, generator)
        return bytes_to_tensor(pack())

    def decode(self, message: Tensor, like: Tensor) -> Tensor:
        _require_floats(like, "like")
        reader = Reader(tensor_to_bytes(message))
        out = torch.zeros(like.numel(), dtype=working_dtype(like.dtype), device=like.device)
        if like.numel() == 0:
            reader.finish()
            return out.to(like.dtype).view(like.shape)
        parsed = self._parse(reader, like.numel(), like.dtype)
        reader.finish()
        if isinstance(parsed, Dense):
            out.copy_(parsed.values)  # Adding would turn -0.0 into 0.0.
        else:
            parsed.add_to(out, 1.0)
        return out.to(like.dtype).view(like.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._settings()})"

    def _settings(self) -> str:
        return ""

    def _max_bytes(self, count: int, dtype: torch.dtype) -> int:
        return count * (dtype.itemsize + 5) + 1024

    @abstractmethod
    def _round(
        self, vector: Tensor, norm: float, dtype: torch.dtype, generator: torch.Generator | None
    ) -> tuple[Pack, float]:
        """Overwrite `vector` with its decoded form; return its packer and the noise energy.

        `vector` is finite, 1-D, not empty, and float32 or float64. The receiver will round to
        `dtype`, and the result must be finite there.
        """

    @abstractmethod
    def _parse(self, reader: Reader, count: int, dtype: torch.dtype) -> Parsed:
        """Check and unpack a message for `count` values."""


def lossless(vector: Tensor, dtype: torch.dtype) -> tuple[Pack, float]:
    """The way out for a vector whose compressed form would leave the range of `dtype`."""
    return ready(bytes([LOSSLESS]) + pack_floats(vector.to(dtype))), 0.0


def parse_lossless_or(mode: int, reader: Reader, count: int, dtype: torch.dtype) -> Dense | None:
    """Read the first byte. Return the values if they follow as they are, and None after `mode`."""
    found = reader.byte()
    if found == LOSSLESS:
        return Dense(reader.floats(count, dtype))
    if found != mode:
        raise MessageError(f"The message's mode, {found}, is unknown.")
    return None


class SnrCompressor(Builtin):
    """A built-in compressor whose one setting decides its guarantee."""

    def __init__(self, snr: float | None = None) -> None:
        if snr is not None and not (is_number(snr) and 0 < snr < math.inf):
            raise ValueError(
                f"snr must be a finite number above 0, or None to follow the topology, not "
                f"{snr!r}. For no noise at all, use Identity()."
            )
        self.snr = None if snr is None else float(snr)

    @property
    def _target_snr(self) -> float:
        return STANDALONE_SNR if self.snr is None else self.snr

    def _settings(self) -> str:
        return format_setting("snr", self.snr)

    def _with_default(self, snr: float) -> "SnrCompressor":
        """Return a compressor whose unset strength is `snr`, and leave this one as it is."""
        if self.snr is not None:
            return self
        resolved = copy.copy(self)
        resolved.snr = float(snr)
        return resolved


def _require_floats(tensor: Tensor, name: str) -> None:
    if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
        found = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
        raise TypeError(f"{name} must be a floating-point tensor, not {found}.")
