"""Each rank's own folder inside a Trainer's checkpoint, and the choice of one that all can load.

checkpoint-500/          a plain Trainer's checkpoint of rank 0's model, on rank 0's host
checkpoint-500/rank-1/   all that rank 1 needs to resume, on its own host
"""

import contextlib
import json
import re
import shutil
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..checkpoint import files
from ..logs import warn

TRAINER_STATE = "trainer_state.json"
_OWN_STATE = "state.pt"

Share = Callable[[Callable[[], Any]], list[Any]]  # gives every rank's result of a function


class Source(NamedTuple):
    folder: Path
    own: dict[str, Any] | None  # this rank's state, or None if all ranks load rank 0's files


class Checkpoints:
    def __init__(self, output_dir: str, rank: int, size: int) -> None:
        self._root, self._rank, self._size = Path(output_dir), rank, size

    def at(self, step: int) -> Path:
        return self._root / f"checkpoint-{step}"

    def steps(self) -> list[int]:
        names = (path.name for path in self._root.glob("checkpoint-*"))
        return [int(m[1]) for name in names if (m := re.fullmatch(r"checkpoint-(\d+)", name))]

    def begin(self, step: int) -> Path:
        """An empty folder for this rank, which counts only once `finish` has filled it."""
        folder = self._own(self.at(step))
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def finish(self, step: int, run: str, state: dict[str, Any]) -> None:
        file = files.File(self._rank, 0, step, self._own(self.at(step)) / _OWN_STATE)
        files.write(file, {"save": [run, step, self._size], "state": state})

    def remove(self, steps: Collection[int]) -> None:
        """This rank's files only. The Trainer's own rotation does not reach other hosts."""
        for checkpoint in map(self.at, steps):
            shutil.rmtree(self._own(checkpoint), ignore_errors=True)
            (checkpoint / f"rng_state_{self._rank}.pth").unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # the host's last rank finds it empty
                checkpoint.rmdir()

    def to_resume(self, request: Any, share: Share) -> Source | None:
        """`request` is the Trainer's `resume_from_checkpoint`."""
        kinds = share(lambda: "True" if request is True else "a path" if request else "None")
        if len(set(kinds)) > 1:
            raise ValueError(
                f"resume_from_checkpoint differs between the ranks: {kinds[:16]}. Pass True on all "
                "of them, or the same checkpoint."
            )
        if not request:
            return None
        if request is True:
            steps = sorted({step for held in share(self.steps) for step in held}, reverse=True)
            candidates = list(map(self.at, steps))
        else:
            candidates = [Path(request)]
        for checkpoint in candidates:
            if source := self.agree_on(checkpoint, share):
                return source
        raise ValueError(
            f"No valid checkpoint found in {self._root if request is True else request}. Each rank "
            "needs its own folder from one save, or else a copy of rank 0's checkpoint."
        )

    def agree_on(self, checkpoint: Path, share: Share) -> Source | None:
        """The ranks' own folders if they belong together, else rank 0's files if all see them."""
        content: dict[str, Any] = {}

        def take_stock() -> list[Any]:
            folder = self._own(checkpoint)
            if _step_in(folder) is not None:
                with contextlib.suppress(files.DamagedFile):  # or missing
                    content.update(files.read(folder / _OWN_STATE, tensors=True))
            return [content.get("save"), _step_in(checkpoint), folder.exists()]

        saves, steps, traces = zip(*share(take_stock), strict=True)
        if saves[0] and saves[0][-1] == self._size and all(save == saves[0] for save in saves):
            return Source(self._own(checkpoint), content["state"])
        is_shared = steps[0] is not None and len(set(steps)) == 1
        if self._rank == 0 and (any(traces) or not is_shared):
            lacking = [rank for rank, save in enumerate(saves) if not save]
            cause = (
                f"ranks {lacking[:16]} have no whole folder of their own"
                if lacking
                else "the ranks' folders are from different saves, or for another number of ranks"
            )
            result = "All take rank 0's state: correct, but not bit for bit."
            warn(f"In {checkpoint}, {cause}. {result if is_shared else 'It is passed over.'}")
        return Source(checkpoint, None) if is_shared else None

    def _own(self, checkpoint: Path) -> Path:
        return checkpoint / f"rank-{self._rank}"


def plain_parts(checkpoint: Path) -> dict[str, Any]:
    """Rank 0's optimizer and scheduler. Transformers 4 cannot load them on several CPU ranks."""
    paths = {name: checkpoint / f"{name}.pt" for name in ("optimizer", "scheduler")}
    if not all(path.is_file() for path in paths.values()):  # as after save_only_model
        return {}
    return {name: torch.load(path, "cpu", weights_only=True) for name, path in paths.items()}


def _step_in(folder: Path) -> int | None:
    """The Trainer writes this file last, so it also shows that the others are whole."""
    try:
        return int(json.loads((folder / TRAINER_STATE).read_text(encoding="utf-8"))["global_step"])
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
