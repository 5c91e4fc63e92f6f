"""The rules of measurement, the same for every method."""

import itertools
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import fmean

from bench.methods import Method
from bench.runs import LINKS, Link, Mark, Result, Run, RunStore
from bench.store import NotMeasuredError
from bench.workloads import Workload

TARGET_ACCURACY = 87.0
BUDGETS = (150, 300, 450, 600, 900, 1200)
_SEEDS = 3
_REPEATS = 3
_LONG_STEP_SECONDS = 0.4
_MOST_DOUBLINGS = 6


@dataclass(frozen=True)
class Pace:
    """The time and bytes of a method on a link, from the opening of a run."""

    opening: Result

    @property
    def step_seconds(self) -> float:
        return self._per_step("seconds")

    @property
    def step_bytes(self) -> float:
        return self._per_step("wire_bytes")

    @property
    def averaging_seconds(self) -> float:
        return self.opening.averaged.seconds - self.opening.last.seconds

    def seconds(self, steps: float) -> float:
        settled = self.opening.marks[0]
        if steps < settled.step:
            return settled.seconds * steps / settled.step
        return settled.seconds + (steps - settled.step) * self.step_seconds

    def _per_step(self, field: str) -> float:
        first, last = self.opening.marks
        return (getattr(last, field) - getattr(first, field)) / (last.step - first.step)


@dataclass(frozen=True)
class Arrival:
    """When a method reaches the target accuracy, and with which model."""

    steps: float
    seconds: float
    averaged: bool


def _repeats(first: Pace, link: Link) -> int:
    """One timing is enough where the link, not the processor, sets the pace."""
    bound = first.step_seconds < 1.05 * link.seconds(first.step_bytes)
    return 1 if bound or first.step_seconds > _LONG_STEP_SECONDS else _REPEATS


def mean_score(marks: list[Mark]) -> float:
    return fmean(math.nan if mark.score is None else mark.score for mark in marks)


@dataclass(frozen=True)
class Study:
    store: RunStore

    def tuned(self, workload: Workload, method: Method) -> Run:
        """The rate with seed 0's best validation score, among powers of two around the workload's.

        The search widens until the best is inside.
        """

        def candidate(doublings: int) -> Run:
            return Run(workload, method, workload.central_lr * 2**doublings, workload.steps)

        def merit(doublings: int) -> float:
            score = self.store.result(candidate(doublings)).validation
            return workload.merit(math.nan if score is None else score)

        tried = {0}
        while True:
            best = max(sorted(tried), key=merit)  # among diverged runs, the lowest rate
            untried = {best - 1, best + 1} - tried
            if not untried or abs(best) == _MOST_DOUBLINGS:
                return candidate(best)
            tried |= untried

    def results(self, workload: Workload, method: Method, steps: int | None = None) -> list[Result]:
        """One whole run a seed at the tuned rate, on the unlimited link."""
        run = replace(self.tuned(workload, method), steps=steps or workload.steps)
        results = [self.store.result(run)]
        with suppress(NotMeasuredError):  # a report of a stopped study shows the seeds that it has
            for seed in range(1, _SEEDS):
                results.append(self.store.result(replace(run, seed=seed)))
        return results

    def whole_run(self, workload: Workload, method: Method, link: Link) -> Result:
        return self.store.result(replace(self.tuned(workload, method), link=link))

    def pace(self, workload: Workload, method: Method, link: Link) -> Pace:
        """The fastest of the repeats, since other work on the machine can only add time."""
        paces = [self._timing(workload, method, link, 0)]
        with suppress(NotMeasuredError):
            for repeat in range(1, _repeats(paces[0], link)):
                paces.append(self._timing(workload, method, link, repeat))
        return min(paces, key=lambda pace: pace.step_seconds)

    def time_in_turns(self, workload: Workload, methods: Iterable[Method]) -> None:
        """Take every timing once before any twice, so that a slow spell singles out no method."""
        for repeat, link, method in itertools.product(range(_REPEATS), LINKS, methods):
            with suppress(NotMeasuredError):
                if repeat < _repeats(self._timing(workload, method, link, 0), link):
                    self._timing(workload, method, link, repeat)

    def _timing(self, workload: Workload, method: Method, link: Link, repeat: int) -> Pace:
        slow = link.megabits is not None and link.megabits < 100
        run = Run(workload, method, workload.central_lr, workload.steps, link=link, repeat=repeat)
        return Pace(self.store.result(replace(run, timed_steps=method.timing_steps(slow))))

    def steps_to_target(self, workload: Workload, method: Method, averaged: bool) -> float | None:
        """The length of schedule that ends at the target, between the two budgets around it.

        The rate decays to zero, so each budget is a run of its own. None: no budget is enough.
        """

        def score(index: int) -> float:
            results = self.results(workload, method, BUDGETS[index])
            return mean_score([result.averaged if averaged else result.last for result in results])

        enough = BUDGETS.index(workload.steps)
        while not score(enough) >= TARGET_ACCURACY:
            enough += 1
            if enough == len(BUDGETS):
                return None
        while enough > 0 and score(enough - 1) >= TARGET_ACCURACY:
            enough -= 1
        if enough == 0:
            return BUDGETS[0]
        share = (TARGET_ACCURACY - score(enough - 1)) / (score(enough) - score(enough - 1))
        return BUDGETS[enough - 1] * (BUDGETS[enough] / BUDGETS[enough - 1]) ** share

    def arrival(self, workload: Workload, method: Method, link: Link) -> Arrival | None:
        """The sooner way to the target: hosts' own models, or their average and its cost."""
        pace = self.pace(workload, method, link)
        ways = [
            Arrival(steps, pace.seconds(steps) + averaged * pace.averaging_seconds, averaged)
            for averaged in (False, True)
            if (steps := self.steps_to_target(workload, method, averaged)) is not None
        ]
        return min(ways, key=lambda way: way.seconds, default=None)
