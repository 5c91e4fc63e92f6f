"""One rank's saves into one folder, and the pruning of files that no resume can need."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from . import files
from .files import File
from .objects import random_state, wrapper_entries
from .sets import marks_of, position

# The newest file that all ranks are known to hold, and a spare in case one of theirs is damaged.
_SETTLED_FILES = 2


class Run(NamedTuple):
    """A rank's place in a run. See `sets.Label`."""

    rank: int
    world_size: int
    number: int
    origin: str = ""
    attempt: str = ""


class Writer:
    def __init__(self, folder: Path, run: Run, serial: int = 0, held: Sequence[File] = ()) -> None:
        """`held` are the run's files up to the one that all ranks have loaded."""
        self.folder, self.run = folder, run
        self._serial = serial
        self._settled = list(held)
        self._recent: list[tuple[File, list[int]]] = []  # with their clocks; others may lack them
        self._names: list[str] = []
        self._steps: list[int] = []
        self._position: object = None
        self._repeat = 0

    def is_continued_by(self, states: dict[str, Any]) -> bool:
        """Not by a wrapper that has started over, as when a notebook's cell runs again."""
        return all(now >= then for now, then in zip(_steps(states), self._steps, strict=False))

    def mark_start(self) -> None:
        """Tells a rank that was killed before its first save from one that has lost its disk."""
        self._settled.append(self._write(None, {"state": {}}))

    def save(self, states: dict[str, Any]) -> None:
        if self._names and self._names != sorted(states):
            raise ValueError(
                f"This run saves {self._names} in {self.folder}, and a save of {sorted(states)} "
                "would replace them. Pass all objects in one call, or name another folder."
            )
        entries = wrapper_entries(states)
        marks = marks_of(entries)
        # A save that fails counts too, so that this rank's later files match the others'.
        self._serial += 1
        self._repeat = self._repeat + 1 if marks and position(marks) == self._position else 0
        self._position, self._steps = position(marks), _steps(states)
        step = self._steps[0] if self._steps else None
        file = self._write(step, {"state": states, "random": random_state()})
        self._names = sorted(states)

        clocks = [mark.clock for mark in marks]
        self._settle(clocks, [self._lag(e["gossip"]) for e in entries.values() if e["gossip"]])
        self._recent.append((file, clocks))
        self._prune()

    def _write(self, step: int | None, content: dict[str, Any]) -> File:
        rank, world_size, number, origin, attempt = self.run
        file = files.new_file(self.folder, rank, number, self._serial, step)
        label = dict(world_size=world_size, origin=origin, attempt=attempt, repeat=self._repeat)
        files.write(file, {**label, **content})
        return file

    def _lag(self, gossip: dict[str, Any]) -> int:
        """No rank is more steps behind. Lost links can stretch any graph into a line."""
        if "lead" in gossip:  # of a fitted period
            return gossip["lead"]
        values = sum(block.numel() for block in gossip["buffers"]["public"])
        empty_slices = max(0, gossip["owner"]["period"] - values)
        return (self.run.world_size - 1) * (gossip["owner"]["delay"] + 1 + empty_slices)

    def _settle(self, clocks: list[int], lags: list[int]) -> None:
        """Without gossip, the ranks are taken to keep in step as under DDP."""
        while self._recent:
            file, then = self._recent[0]
            ages = zip(clocks, then, lags, strict=False)
            if lags and not any(now - old > lag for now, old, lag in ages):
                return
            self._settled.append(file)
            del self._recent[0]

    def _prune(self) -> None:
        """Files beyond the one that was loaded go too. Other runs' states are never touched."""
        saved = [file for file in self._settled if file.serial]
        self._settled = saved[-_SETTLED_FILES:] or self._settled
        kept = {*self._settled, *(file for file, _ in self._recent)}
        for file in files.list_files(self.folder):
            if file[:2] == (self.run.rank, self.run.number) and file not in kept:
                file.path.unlink(missing_ok=True)


def _steps(states: dict[str, Any]) -> list[int]:
    return [entry["meter"]["steps"] for entry in wrapper_entries(states).values()]
