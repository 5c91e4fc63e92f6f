"""Ranks that look to Accelerate as if torchrun had started them."""

import importlib
import multiprocessing
import os
from unittest import mock

from .. import ranks

_QUIET = {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "OMP_NUM_THREADS": "1"}


def fork_ranks(scenario, size, args, imports, lost):
    os.environ.update(_QUIET)
    for name in imports:
        importlib.import_module(name)
    with mock.patch.object(ranks, "CONTEXT", multiprocessing.get_context("fork")):
        return ranks.run_ranks(_as_launched, size, scenario, size, args, lost=lost, timeout=90)


def _as_launched(rank, scenario, size, args):
    for prefix in ("", "LOCAL_"):
        os.environ.update({f"{prefix}RANK": str(rank), f"{prefix}WORLD_SIZE": str(size)})
    return scenario(rank, *args)
