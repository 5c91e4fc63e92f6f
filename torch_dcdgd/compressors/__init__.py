"""Unbiased compressors that turn a vector into packed bytes."""

from .base import Compressor
from .identity import Identity
from .quantizer import Quantizer

__all__ = ["Compressor", "Identity", "Quantizer"]
