"""What every compressor looks like from outside."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class MessageError(ValueError):
    """A message is not one that the compressor could have written for this vector."""


class Compressor(ABC):
    """An unbiased random code for vectors: on average, ``decode(encode(z), z)`` is ``z``.

    Attributes:
        snr: The signal-to-noise ratio that holds on every input,
            ``E|decode(encode(z), z) - z|^2 <= |z|^2 / snr``, or None if there is no such bound.
    """

    snr: float | None = None

    @abstractmethod
    def encode(self, vector: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Return the message for `vector`, as a 1-D uint8 tensor on the CPU.

        All randomness comes from `generator`, or from torch's global stream if it is None.
        """

    @abstractmethod
    def decode(self, message: Tensor, like: Tensor) -> Tensor:
        """Return the values in `message`, with the shape, dtype and device of `like`."""
