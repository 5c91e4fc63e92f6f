"""Finished runs, one JSON file each, so that a benchmark can stop and resume."""

import json
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

Run = TypeVar("Run")
Result = TypeVar("Result")


class NotMeasuredError(LookupError):
    """A run is not in the store, and the store may not carry it out."""


@dataclass(frozen=True)
class Store(Generic[Run, Result]):
    """As it stands, a run is a name and a result is a dict. Subclasses keep other kinds."""

    folder: Path
    execute: Callable[[Run], Result] | None = None  # None only reads

    def result(self, run: Run) -> Result:
        path = self.folder / f"{self.file_stem(run)}.json"
        if path.exists():
            return self._read(path)
        if self.execute is None:
            raise NotMeasuredError(path.stem)
        self.folder.mkdir(parents=True, exist_ok=True)  # first, so that a bad folder costs no run
        start = time.monotonic()
        result = self.execute(run)
        unfinished = path.with_suffix(f".{os.getpid()}.part")  # workers may share a run
        unfinished.write_text(self.encode(run, result))
        unfinished.replace(path)
        self.announce(run, result, time.monotonic() - start)
        return result

    def file_stem(self, run: Run) -> str:
        return str(run)

    def encode(self, run: Run, result: Result) -> str:
        return json.dumps(result)

    def decode(self, record: Any) -> Result:
        return cast(Result, {**record})

    def announce(self, run: Run, result: Result, seconds: float) -> None:
        """Called once for each run that has just been carried out."""

    def _read(self, path: Path) -> Result:
        try:
            return self.decode(json.loads(path.read_text()))
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is damaged or outdated ({error}): delete it to run it again"
            ) from error
