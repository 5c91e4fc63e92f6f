"""The releases of Transformers whose private names are known to fit."""

import importlib
import re
import warnings

_OLDEST, _NEWEST = (4, 56), (5, 27)  # as in the `transformers` extra


def require_transformers() -> None:
    try:
        importlib.import_module("accelerate")
        version = importlib.import_module("transformers").__version__
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"torch_dcdgd.transformers needs Transformers and Accelerate ({error}). Run: "
            "pip install transformers accelerate",
            name=error.name,
        ) from error
    if not _OLDEST <= tuple(map(int, re.findall(r"\d+", version)[:2])) <= _NEWEST:
        tested = f"transformers>={_OLDEST[0]}.{_OLDEST[1]},<{_NEWEST[0]}.{_NEWEST[1] + 1}"
        warnings.warn(
            f"DCDGDTrainer uses private names of the Trainer, and is not tested with {version}. If "
            "they differ there, it may fail, resume inexactly, or wait for all ranks in every "
            f'step. For a tested version, run: pip install "{tested}"',
            RuntimeWarning,
            stacklevel=3,
        )
