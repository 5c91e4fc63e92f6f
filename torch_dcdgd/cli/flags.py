"""Command-line values that `plan` and the example scripts share."""

import argparse
import math
from collections.abc import Callable

from ..compressors import Compressor, Hybrid, Identity, Quantizer, Sparsifier, Ternary

COMPRESSORS = ("quantizer", "hybrid", "sparsifier", "ternary", "identity")


def compressor_from_flags(name: str, snr: float | None, default_snr: float) -> Compressor:
    if name in ("identity", "ternary"):
        if snr is not None:
            raise ValueError(f"the {name} compressor has no SNR to set; drop --snr")
        return Identity() if name == "identity" else Ternary()
    snr = default_snr if snr is None else snr
    if name == "sparsifier":
        return Sparsifier(snr / (1 + snr))
    return Hybrid(snr) if name == "hybrid" else Quantizer(snr)


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a finite number above 0, got {text}")
    return float(text)


def at_least(lowest: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < lowest:
            raise argparse.ArgumentTypeError(f"must be at least {lowest}, got {text}")
        return int(text)

    return integer


def auto_or_at_least(lowest: int) -> Callable[[str], int | str]:
    def number_or_auto(text: str) -> int | str:
        return text if text == "auto" else at_least(lowest)(text)

    return number_or_auto


def share(text: str) -> float:
    if not 0 <= float(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 0 and below 1, got {text}")
    return float(text)
