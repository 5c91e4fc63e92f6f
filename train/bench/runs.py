"""One run: what defines it, what it measures, and its file."""

import json
import math
import re
from dataclasses import asdict, dataclass
from typing import Any

from bench.methods import Method
from bench.store import Store
from bench.workloads import Workload

_CURVE_POINTS = 6


@dataclass(frozen=True)
class Link:
    name: str
    megabits: float | None
    round_trip_ms: float = 0

    def seconds(self, wire_bytes: float) -> float:
        return wire_bytes * 8e-6 / self.megabits if self.megabits else 0.0


SLOW = Link("20 Mbit/s", 20)
MEDIUM = Link("200 Mbit/s", 200)
UNLIMITED = Link("unlimited", None)
DISTANT = Link("20 Mbit/s, 50 ms", 20, 50)
LINKS = (SLOW, DISTANT, MEDIUM, UNLIMITED)


@dataclass(frozen=True)
class Run:
    """A whole, scored training run; or, with `timed_steps`, only its opening, for the pace."""

    workload: Workload
    method: Method
    lr: float
    steps: int
    seed: int = 0
    link: Link = UNLIMITED
    timed_steps: tuple[int, int] | None = None  # steps to settle, steps to time
    repeat: int = 0  # tells apart timings of the same run

    @property
    def name(self) -> str:
        extent = f"{self.steps} steps"
        if self.timed_steps is not None:
            extent = "timing {}+{}".format(*self.timed_steps) + f" repeat {self.repeat}"
        parts = self.workload.name, self.method.name, f"lr {self.lr:g}", extent
        return ", ".join([*parts, f"seed {self.seed}", self.link.name])

    @property
    def marked_steps(self) -> list[int]:
        if self.timed_steps is not None:
            return [self.timed_steps[0], sum(self.timed_steps)]
        points = range(1, _CURVE_POINTS + 1)
        return sorted({math.ceil(self.steps * point / _CURVE_POINTS) for point in points})


@dataclass(frozen=True)
class Mark:
    """The state after `step` steps. Time and bytes count from the first step."""

    step: int
    seconds: float
    wire_bytes: float  # what a host's interface has sent
    reported_bytes: float | None  # what DCDGD's `.stats` says that it has sent
    score: float | None


@dataclass(frozen=True)
class Result:
    marks: list[Mark]  # of each host's own model
    averaged: Mark  # after the method's final averaging, if it has one
    validation: float | None = None  # of the last own models; the marks' scores are on test data

    @property
    def last(self) -> Mark:
        return self.marks[-1]


class RunStore(Store[Run, Result]):
    def file_stem(self, run: Run) -> str:
        return re.sub(r"[^a-z0-9.+]+", "-", run.name.lower())

    def encode(self, run: Run, result: Result) -> str:
        return json.dumps(asdict(result), indent=1)

    def decode(self, record: Any) -> Result:
        marks = [Mark(**mark) for mark in record["marks"]]
        return Result(marks, Mark(**record["averaged"]), record["validation"])

    def announce(self, run: Run, result: Result, seconds: float) -> None:
        score = "" if result.last.score is None else f"score {result.last.score:.3f}, "
        print(f"{run.name}: {score}{seconds:.0f} s", flush=True)
