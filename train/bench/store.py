"""Finished runs, one JSON file each, so that a study can stop and resume."""

import dataclasses
import json
import re
import time
from collections.abc import Callable
from pathlib import Path

from bench.runs import Mark, Result, Run


class NotMeasuredError(LookupError):
    """A run is not in the store, and the store may not carry it out."""


class Store:
    def __init__(self, folder: Path, execute: Callable[[Run], Result] | None = None) -> None:
        self._folder = folder
        self._execute = execute

    def result(self, run: Run) -> Result:
        path = self._folder / (re.sub(r"[^a-z0-9.+]+", "-", run.name.lower()) + ".json")
        if path.exists():
            return _read(path)
        if self._execute is None:
            raise NotMeasuredError(run.name)
        start = time.monotonic()
        result = self._execute(run)
        score = "" if result.last.score is None else f"score {result.last.score:.3f}, "
        print(f"{run.name}: {score}{time.monotonic() - start:.0f} s", flush=True)
        self._folder.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".part")
        unfinished.write_text(json.dumps(dataclasses.asdict(result), indent=1))
        unfinished.replace(path)
        return result


def _read(path: Path) -> Result:
    try:
        fields = json.loads(path.read_text())
        return Result([Mark(**mark) for mark in fields["marks"]], Mark(**fields["averaged"]))
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}): delete it to run it again") from error
