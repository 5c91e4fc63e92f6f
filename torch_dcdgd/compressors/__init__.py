"""Unbiased compressors that turn a vector into packed bytes."""

from .base import Compressor
from .hybrid import Hybrid
from .identity import Identity
from .quantizer import Quantizer
from .sparsifier import Sparsifier
from .ternary import Ternary

__all__ = ["Compressor", "Hybrid", "Identity", "Quantizer", "Sparsifier", "Ternary"]
