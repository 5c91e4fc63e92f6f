"""Checkpoints for the example scripts: a file for each rank and step, safe against any kill."""

import os
import pickle
import sys
from pathlib import Path
from typing import Any

import torch

from world import World


class Checkpoints:
    """One rank's checkpoints in `folder`, which the hosts need not share.

    `settings` holds plain values that a resumed run must not change. `delay` is the gossip delay.
    Call `load` on all ranks inside `world.setup()`. `save` waits for nobody, but all ranks should
    save at the same steps.
    """

    def __init__(
        self, folder: str | os.PathLike[str], world: World, settings: dict[str, Any], delay: int = 1
    ) -> None:
        self._folder = Path(folder).expanduser()
        self._world = world
        self._settings = {"world size": world.size, **settings}
        # No rank is further behind than this: each hop of the graph allows `delay` + 1 steps.
        self._max_lag = (world.size - 1) * (delay + 1)

    def load(self) -> tuple[int, dict[str, Any] | None]:
        """The newest step that all ranks hold and this rank's state then, or (0, None)."""
        self._folder.mkdir(parents=True, exist_ok=True)
        held = self._world.gather(self._usable_steps())
        # A rank without files can still start from the beginning.
        common = set.intersection(*(set(steps or [0]) for steps in held))
        step = max(common) if common else self._fall_back(held)
        # Later files belong to a future that this run replaces.
        for later in self._steps():
            if later > step:
                self._path(later).unlink()
        if step == 0:
            # Recording the start lets a kill between two ranks' first saves return to it.
            self.save(0, None)
        return step, torch.load(self._path(step), map_location="cpu")["state"]

    def save(self, step: int, state: dict[str, Any] | None) -> None:
        """Store `state`, tensors and plain containers, and drop files that no rank can need."""
        partial = self._folder / f"rank{self._world.rank}.partial"
        with partial.open("wb") as file:
            torch.save({"settings": self._settings, "state": state}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self._path(step))
        self._sync_folder()
        held_by_all = [old for old in self._steps() if old < step - self._max_lag]
        for old in held_by_all[:-1]:
            self._path(old).unlink()

    def _path(self, step: int) -> Path:
        return self._folder / f"rank{self._world.rank}-step{step}.pt"

    def _steps(self) -> list[int]:
        paths = self._folder.glob(f"rank{self._world.rank}-step*.pt")
        numbers = [path.stem.partition("-step")[2] for path in paths]
        return sorted(int(number) for number in numbers if number.isdecimal())

    def _usable_steps(self) -> list[int]:
        usable = []
        for step in self._steps():
            path = self._path(step)
            try:
                saved = torch.load(path, map_location="cpu", mmap=True)["settings"]
            except (RuntimeError, OSError, EOFError, KeyError, pickle.UnpicklingError):
                print(f"warning: {path} is damaged and will not be used", file=sys.stderr)
                continue
            for name, value in self._settings.items():
                if saved.get(name) != value:
                    raise ValueError(
                        f"{path} was saved with {name} {saved.get(name)}, but this run has "
                        f"{value}; restore that setting, or name another checkpoint folder"
                    )
            usable.append(step)
        if self._steps() and not usable:
            raise ValueError(
                f"all checkpoints of rank {self._world.rank} in {self._folder} are damaged; "
                "restore one, or name another checkpoint folder"
            )
        return usable

    def _fall_back(self, held: list[list[int]]) -> int:
        """No step is common, as after training on without a lost rank: each takes its newest."""
        if empty := [rank for rank, steps in enumerate(held) if not steps]:
            raise ValueError(
                f"{self._folder} has no checkpoint for ranks {empty}, while others reached step "
                f"{max(map(max, filter(None, held)))}; copy their files there, or name another "
                "checkpoint folder to start again"
            )
        newest = [max(steps) for steps in held]
        if self._world.rank == 0:
            print(
                f"warning: the ranks have no checkpoint of the same step, so they resume from "
                f"steps {newest}, and not bit for bit",
                file=sys.stderr,
            )
        return newest[self._world.rank]

    def _sync_folder(self) -> None:
        """Make the rename durable before older files go, in case the power fails."""
        if os.name == "posix":
            descriptor = os.open(self._folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
