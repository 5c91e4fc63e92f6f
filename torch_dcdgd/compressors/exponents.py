"""A coarse code for values that are never negative: each becomes a power of two, without bias."""

import numpy as np
import torch
from torch import Tensor

from ..devices import Download
from .base import MessageError
from .packing import Pack, Reader, pack_planes

_FRACTION_BITS = 23
_LARGEST = 254  # the greatest exponent of a finite float32


def pack_exponents(values: Tensor, generator: torch.Generator) -> Pack:
    """Random low bits carry into the exponent with just the chance that keeps the mean."""
    bits = values.float().clamp(0, 2.0**126).nan_to_num_(0).abs_().view(torch.int32)
    bits += torch.empty_like(bits).random_(1 << _FRACTION_BITS, generator=generator)
    exponents = Download((bits >> _FRACTION_BITS).to(torch.uint8))
    return lambda: pack_planes(exponents.get().numpy())


def read_exponents(reader: Reader, count: int) -> Tensor:
    exponents = reader.planes(count, 1).view(np.uint8)
    if exponents.max() > _LARGEST:
        raise MessageError("The message holds a second moment that is not finite.")
    return torch.from_numpy((exponents.astype(np.int32) << _FRACTION_BITS).view(np.float32))
