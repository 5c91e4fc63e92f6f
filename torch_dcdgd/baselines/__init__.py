"""The methods that the paper compares DC-DGD with, as wrappers. See docs/baselines.md."""

from .rounding import GridOverflowError, GridRounding
from .wrappers import ADCDGD, DGD, ECDPSGD, QDGD

__all__ = ["ADCDGD", "DGD", "ECDPSGD", "QDGD", "GridOverflowError", "GridRounding"]
