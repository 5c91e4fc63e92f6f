"""The study's tables. Filling a cell carries out the runs that it needs, if the store may."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from statistics import fmean, stdev
from typing import TypeVar

from bench.methods import DDP, Gossip, Method
from bench.runs import LINKS, SLOW, UNLIMITED, Link, Mark, Run
from bench.store import NotMeasuredError
from bench.study import BUDGETS, TARGET_ACCURACY, Pace, Study, mean_score
from bench.workloads import Workload

_NOT_RUN = "-"
Row = TypeVar("Row")
Columns = dict[str, Callable[[Method], str]]


def markdown(title: str, rows: Iterable[Row], columns: Mapping[str, Callable[[Row], str]]) -> str:
    def fill(cell: Callable[[Row], str], row: Row) -> str:
        try:
            return cell(row)
        except NotMeasuredError:
            return _NOT_RUN

    lines = [list(columns), ["---"] + ["---:"] * (len(columns) - 1)]
    lines += [[fill(cell, row) for cell in columns.values()] for row in rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def figure(value: float) -> str:
    """About three digits, never with an exponent."""
    return f"{value:.0f}" if value >= 99.95 else f"{value:.1f}"


@dataclass(frozen=True)
class Tables:
    study: Study
    workload: Workload

    def headline(self, rates: Mapping[Method, float]) -> str:
        """Whole runs on the slow link, except for DDP, which would take twenty minutes."""

        def end(method: Method) -> Mark:
            link = UNLIMITED if method == DDP() else SLOW
            run = Run(self.workload, method, rates[method], self.workload.steps, link=link)
            last = self.study.store.result(run).last
            if link == SLOW:
                return last
            pace = self.study.pace(self.workload, method, SLOW)
            wire_bytes = pace.step_bytes * last.step
            return replace(last, seconds=pace.seconds(last.step), wire_bytes=wire_bytes)

        columns: Columns = {
            self.workload.score_name: lambda method: self._spread([end(method)]),
            "MB a host": lambda method: figure(end(method).wire_bytes / 1e6),
            "seconds": lambda method: figure(end(method).seconds),
            "times sooner than DDP": lambda method: figure(
                end(DDP()).seconds / end(method).seconds
            ),
        }
        title = f"{self.workload.steps} steps at {SLOW.name}, seed 0; DDP's time is extrapolated"
        return self._by_method(title, rates, columns)

    def scores(self, methods: Iterable[Method]) -> str:
        def kilobytes(method: Method) -> str:
            results = self.study.results(self.workload, method)
            return figure(fmean(run.last.wire_bytes / run.last.step / 1e3 for run in results))

        columns = self._score_columns() | {"kB a step": kilobytes}
        return self._by_method(self._score_name, methods, columns)

    def summary(self, methods: Iterable[Method]) -> str:
        def pace(method: Method) -> Pace:
            return self.study.pace(self.workload, method, SLOW)

        columns = self._score_columns() | {
            "kB a step": lambda method: figure(pace(method).step_bytes / 1e3),
            "ms a step": lambda method: figure(pace(method).step_seconds * 1e3),
            "s a run": lambda method: figure(pace(method).seconds(self.workload.steps)),
            "s to average": lambda method: figure(pace(method).averaging_seconds),
        }
        return self._by_method(f"{self._score_name}, and time at {SLOW.name}", methods, columns)

    def step_times(self, methods: Iterable[Method]) -> str:
        def cell(method: Method, link: Link) -> str:
            return figure(self.study.pace(self.workload, method, link).step_seconds * 1e3)

        return self._by_method("ms a step", methods, _link_columns(cell))

    def arrivals(self, methods: Iterable[Method]) -> str:
        def steps(averaged: bool) -> Callable[[Method], str]:
            def cell(method: Method) -> str:
                found = self.study.steps_to_target(self.workload, method, averaged)
                return f"over {BUDGETS[-1]}" if found is None else f"{found:.0f}"

            return cell

        def seconds(method: Method, link: Link) -> str:
            arrival = self.study.arrival(self.workload, method, link)
            if arrival is None:
                pace = self.study.pace(self.workload, method, link)
                return f"over {figure(pace.seconds(BUDGETS[-1]))}"
            return figure(arrival.seconds) + (" (a)" if arrival.averaged else "")

        columns = {"steps, own": steps(False), "steps, averaged": steps(True)}
        title = f"seconds to {TARGET_ACCURACY:.0f}%; (a) is with the final averaging"
        return self._by_method(title, methods, columns | _link_columns(seconds))

    def overlap(self, methods: Iterable[Gossip]) -> str:
        def step_over_bound(method: Method, link: Link) -> str:
            pace = self.study.pace(self.workload, method, link)
            computing = self.study.pace(self.workload, method, UNLIMITED).step_seconds
            sending = link.seconds(pace.step_bytes)
            bound = "link" if sending > computing else "compute"
            return f"{pace.step_seconds / max(sending, computing):.2f} ({bound})"

        def counters_over_stats(method: Method) -> str:
            end = self.study.pace(self.workload, method, SLOW).opening.averaged
            return f"{end.wire_bytes / end.reported_bytes:.3f}" if end.reported_bytes else ""

        columns = _link_columns(step_over_bound)
        del columns[UNLIMITED.name]
        columns["counters / `.stats`"] = counters_over_stats
        title = "a step's time over the larger of its compute time and its bytes' link time"
        return self._by_method(title, methods, columns)

    def confirmations(self, methods: Iterable[Method]) -> str:
        def end(method: Method, link: Link) -> Mark:
            return self.study.whole_run(self.workload, method, link).last

        def predicted(method: Method) -> str:
            return figure(self.study.pace(self.workload, method, SLOW).seconds(self.workload.steps))

        columns: Columns = {
            "s, predicted": predicted,
            "s, measured": lambda method: figure(end(method, SLOW).seconds),
            "score, unlimited": lambda method: self._spread([end(method, UNLIMITED)]),
            f"score, {SLOW.name}": lambda method: self._spread([end(method, SLOW)]),
        }
        return self._by_method(f"whole runs of seed 0 at {SLOW.name}", methods, columns)

    @property
    def _score_name(self) -> str:
        return f"{self.workload.score_name} after {self.workload.steps} steps"

    def _score_columns(self) -> Columns:
        def scores(method: Method, averaged: bool) -> str:
            results = self.study.results(self.workload, method)
            return self._spread([run.averaged if averaged else run.last for run in results])

        return {
            "lr": lambda method: f"{self.study.tuned(self.workload, method).lr:g}",
            "own model": lambda method: scores(method, averaged=False),
            "averaged": lambda method: scores(method, averaged=True),
            "seeds": lambda method: str(len(self.study.results(self.workload, method))),
        }

    def _spread(self, marks: list[Mark]) -> str:
        digits = 2 if self.workload.task == "images" else 3
        mean = mean_score(marks)
        if len(marks) == 1 or mean != mean:
            return f"{mean:.{digits}f}"
        return f"{mean:.{digits}f} ± {stdev(mean_score([mark]) for mark in marks):.{digits}f}"

    def _by_method(self, title: str, methods: Iterable[Method], columns: Columns) -> str:
        named: Columns = {"method": lambda method: method.name}
        return markdown(f"{self.workload.name}: {title}", methods, named | columns)


def _link_columns(cell: Callable[[Method, Link], str]) -> Columns:
    def column(link: Link) -> Callable[[Method], str]:
        return lambda method: cell(method, link)

    return {link.name: column(link) for link in LINKS}
