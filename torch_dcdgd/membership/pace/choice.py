"""From measured times to a period and a delay. Equal numbers give equal answers on every rank."""

import math
from typing import NamedTuple

from ...gossip.timetable import LONGEST_PERIOD, FittedTimetable

EARLY_FITS = 5
_LINK_SHARE = 0.87  # of the time; a fuller link cannot work off a backlog
_WORK_SHARE = 0.07  # of compute, for coding and mixing
_DELAY_MARGIN = 1.1
_PERIOD_WITH_SLACK = 16  # from here on, a spare step against TCP's stalls is little of a round
_MOST_SHORTENING = 4  # at once: a link that is nearly idle can look faster than it is
_TOLERANCE = 1.1
_LEAST_COMPUTE = 1e-6


class Times(NamedTuple):
    """Seconds, on the worst rank or link."""

    compute: float  # a step without gossip
    work: float  # this many to code and mix the whole model once
    link: float  # and this many to carry it
    latency: float  # one way


class Pace(NamedTuple):
    period: int
    delay: int


class Chooser:
    """Early on it takes each measurement at its word. Later, two in a row must agree."""

    def __init__(self, least_delay: int) -> None:
        self._least_delay = least_delay
        self._last: Times | None = None

    def choose(self, table: FittedTimetable, times: Times) -> Pace:
        last, self._last = self._last, times
        shortest = math.ceil(table.period / _MOST_SHORTENING)
        if table.fits < EARLY_FITS:
            return self._pace(times, table.slices, max(_needed(times), shortest))
        now = Pace(table.period, table.delay)
        if last is None:
            return now
        milder, harsher = sorted((last, times), key=_needed)
        if _needed(milder) > _TOLERANCE * table.period:
            return self._pace(times, table.slices, _needed(milder))
        period: float = table.period
        if _TOLERANCE * _needed(harsher) < table.period:
            period = max(_needed(harsher), shortest)
        both = [self._pace(each, table.slices, period) for each in (last, times)]
        if max(both).period < now.period:
            return max(both)
        is_lasting = min(both).delay > now.delay or max(both).delay < now.delay
        return min(both, key=lambda pace: abs(pace.delay - now.delay)) if is_lasting else now

    def _pace(self, times: Times, slices: int, least_period: float) -> Pace:
        """A slice must be mixed before it is sent again, so a long delay lengthens the period."""
        period = min(max(math.ceil(least_period), 1), LONGEST_PERIOD)
        while (delay := self._delay(times, slices, period)) > period and period < LONGEST_PERIOD:
            period += 1
        return Pace(max(period, self._least_delay), max(min(delay, period), self._least_delay))

    def _delay(self, times: Times, slices: int, period: int) -> int:
        burst = times.link * math.ceil(slices / period) / slices
        steps = _DELAY_MARGIN * (times.latency + burst) / max(times.compute, _LEAST_COMPUTE)
        return max(math.ceil(steps) + (period >= _PERIOD_WITH_SLACK), self._least_delay)


def _needed(times: Times) -> float:
    seconds = max(times.link / _LINK_SHARE, times.work / _WORK_SHARE)
    return seconds / max(times.compute, _LEAST_COMPUTE)
