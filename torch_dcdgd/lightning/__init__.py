"""Strategies for Lightning's Trainer and Fabric that gossip. See docs/guides/frameworks.md."""

import re
import warnings

# The versions whose private names are known to fit, as in the `lightning` extra.
_OLDEST, _NEWEST = (2, 4), (2, 6)


def _warn_if_untested(version: str) -> None:
    if not _OLDEST <= tuple(map(int, re.findall(r"\d+", version)[:2])) <= _NEWEST:
        tested = f"lightning>={_OLDEST[0]}.{_OLDEST[1]},<{_NEWEST[0]}.{_NEWEST[1] + 1}"
        warnings.warn(
            f"DCDGD's strategies use private names of Lightning, and are not tested with {version}."
            " If they differ there, they may fail, clip scaled gradients, or wait for rank 0 in "
            f'every step. For a tested version, run: pip install "{tested}"',
            RuntimeWarning,
            stacklevel=2,
        )


try:
    import lightning

    _warn_if_untested(lightning.__version__)  # first, so that it explains a failed import
    from .fabric import DCDGDFabricStrategy
    from .trainer import DCDGDStrategy
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"torch_dcdgd.lightning needs Lightning ({error}). Run: pip install lightning",
        name=error.name,
    ) from error

__all__ = ["DCDGDFabricStrategy", "DCDGDStrategy"]
