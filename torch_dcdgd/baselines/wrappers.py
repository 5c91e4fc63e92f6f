"""The baselines' `torch.optim` faces. All but the update rule is `DCDGD`'s."""

import functools
import math
from typing import Any

from torch.optim import Optimizer

from ..compressors import Compressor, Identity
from ..compressors.builtin import is_number
from ..gossip.replica import Recurrence
from ..optimizer import DCDGD
from .recurrences import AmplifiedDifferences, DampedMixing, Extrapolation
from .rounding import GridRounding

_OF_DC_DGD = ("period", "delay", "catch_up", "exact", "momentum", "share_moments")


class DGD(DCDGD):
    """Decentralized gradient descent, with no compression: x = W x - lr * gradient.

    `options` are `DCDGD`'s topology, init, group, local_group, offload, seed, timeout, patience
    and on_peer_loss.
    """

    def __init__(self, optimizer: Optimizer, **options: Any) -> None:
        _refuse(
            options,
            ("compressor", *_OF_DC_DGD),
            "DGD sends every parameter uncompressed in every step",
        )
        super().__init__(optimizer, compressor=Identity(), **options)

    def _method(self) -> str:
        return "DGD"


class _Rounded(DCDGD):
    def __init__(
        self, optimizer: Optimizer, *, compressor: Compressor | None = None, **options: Any
    ) -> None:
        _refuse(
            options,
            _OF_DC_DGD,
            f"{type(self).__name__} exchanges every parameter inside every step",
        )
        compressor = GridRounding() if compressor is None else compressor
        super().__init__(optimizer, compressor=compressor, delay=0, **options)

    def _warn_of_low_snr(self) -> None:
        """These methods assume a bound on the noise itself, so no SNR is too low."""


class QDGD(_Rounded):
    """Quantized DGD: sends the rounded parameters, and damps step t's whole move by t^(-1/2).

    `compressor` is `GridRounding()` unless given. `options` are as for `DGD`.
    """

    def _method(self) -> str:
        return "QDGD"

    def _recurrence(self) -> Recurrence:
        return DampedMixing


class ADCDGD(_Rounded):
    """Amplified-differential DGD: sends what the neighbors lack, times t^gamma, rounded.

    `gamma` is above 1/2. `compressor` is `GridRounding()` unless given, and `step` raises
    `GridOverflowError` once the amplified values outgrow it. `options` are as for `DGD`.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        *,
        gamma: float = 1.2,
        compressor: Compressor | None = None,
        **options: Any,
    ) -> None:
        if not (is_number(gamma) and 0.5 < gamma < math.inf):
            raise ValueError(
                f"gamma must be a finite number above 0.5, such as 0.8 or 1.2, not {gamma!r}."
            )
        self._gamma = float(gamma)
        super().__init__(optimizer, compressor=compressor, **options)

    def _method(self) -> str:
        return f"ADC-DGD(gamma={self._gamma!r})"

    def _recurrence(self) -> Recurrence:
        return functools.partial(AmplifiedDifferences, gamma=self._gamma)


class ECDPSGD(_Rounded):
    """Extrapolation compression: sends a rounded point far ahead along the latest move.

    `compressor` is `GridRounding()` unless given. `options` are as for `DGD`.
    """

    def _method(self) -> str:
        return "ECD-PSGD"

    def _recurrence(self) -> Recurrence:
        return Extrapolation


def _refuse(options: dict[str, Any], names: tuple[str, ...], reason: str) -> None:
    if given := [name for name in names if name in options]:
        raise TypeError(
            f"{reason}, so it takes no {' or '.join(given)}. Leave that out, or use DCDGD."
        )
