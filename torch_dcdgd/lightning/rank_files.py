"""Rank 0 writes Lightning's usual checkpoint, and each other rank its own state beside it."""

import os
import pickle
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch.distributed as dist

SAVE_ID = "dcdgd_save_id"
Checkpoint = dict[str, Any]


def own_file(path: str | Path, rank: int) -> str:
    return f"{path}.rank{rank}"


def agree_on_save(path: str | Path, broadcast: Callable[[Any], Any]) -> tuple[str, str]:
    """Rank 0's path, since a name may hold a metric, and an id that exposes stale files."""
    return broadcast((str(path), uuid.uuid4().hex))


def with_own_state(
    main: Checkpoint,
    path: str | Path,
    rank: int,
    load: Callable[[str], Checkpoint],
    local_group: "dist.ProcessGroup | None",
) -> Checkpoint:
    """A rank without a matching file of its own keeps rank 0's state; `DCDGD` then warns."""
    if SAVE_ID not in main:
        return main
    own = _read(path, rank, load) if rank else main
    matches = [own.get(SAVE_ID) == main[SAVE_ID]]
    if local_group is not None:  # DDP keeps ranks equal only if their optimizers start equal
        matches *= local_group.size()
        dist.all_gather_object(matches, matches[0], group=local_group)
    return {**main, **own} if all(matches) else main


def _read(path: str | Path, rank: int, load: Callable[[str], Checkpoint]) -> Checkpoint:
    if os.path.islink(path):  # as from ModelCheckpoint(save_last="link")
        path = os.path.realpath(path)
    file = own_file(path, rank)
    try:
        return load(file)
    except FileNotFoundError:
        return {}
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError) as error:
        warnings.warn(
            f"{file} cannot be read ({error}), so this rank resumes from rank 0's state.",
            RuntimeWarning,
            stacklevel=3,
        )
        return {}
