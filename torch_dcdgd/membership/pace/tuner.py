"""The cycle behind `period="auto"`: measure, vote, and change at a step that all ranks know.

It counts turns, the steps that send something. A rank that waits for the result has then just sent
a message, so a neighbor that only relays sees that it must come along.
"""

import math
import statistics
from collections import deque
from collections.abc import Callable
from typing import cast

from ...gossip.replica import Replica
from ...gossip.timetable import LONGEST_PERIOD, FittedTimetable
from ...logs import log, warn
from ...transport.network import Network
from ..view import Place
from .choice import EARLY_FITS, Chooser, Pace, Times
from .poll import NO_VOTE, Poll

_FIRST_TURNS, _STEADY_TURNS, _MOST_TURNS = 3, 10, 500
_EARLY_VOTING_TURNS = 1
_STEADY_SECONDS = 1.0  # of measuring, so that fast steps do not follow every hiccup
_UNITS_A_SECOND = 1e9


class Tuner:
    def __init__(self, network: Network, replica: Replica, place: Callable[[], Place]) -> None:
        self._network, self._replica, self._place = network, replica, place
        self._computes: deque[float] = deque(maxlen=_MOST_TURNS)
        self._last_update: float | None = None
        self._has_warned = False
        self.restart()

    @property
    def _table(self) -> FittedTimetable:
        return cast(FittedTimetable, self._replica.timetable)

    def restart(self) -> None:
        """Under a new view, in which the votes of the old one are void."""
        self._chooser = Chooser(self._replica.settings.delay)
        self._begin_term(_STEADY_TURNS)

    def _begin_term(self, steady_turns: int) -> None:
        self._turns, self._steady_turns = 0, steady_turns
        self._poll: Poll | None = None
        self._network.times_messages = True

    def count_update(self) -> None:
        """Once for each of the user's steps."""
        now = self._network.unblocked_seconds() - self._replica.effort.seconds
        if self._last_update is not None:
            self._computes.append(now - self._last_update)
        self._last_update = now

    def after_step(self, *, has_sent: bool) -> None:
        if not self._network.peers:
            return
        self._turns += has_sent
        measuring, voting = self._lengths()
        if self._poll is None and self._turns == measuring:
            self._network.times_messages = False
            self._poll = Poll(self._network, self._place(), self._vote())
        if self._poll is not None:
            self._poll.advance()
            if self._turns == measuring + voting:
                self._decide(self._poll.result())

    def _lengths(self) -> tuple[int, int]:
        if (fits := self._table.fits) < EARLY_FITS:
            return _FIRST_TURNS + fits, _EARLY_VOTING_TURNS
        return self._steady_turns, max(self._steady_turns, len(self._place().members))

    def _vote(self) -> list[int]:
        effort, size = self._replica.effort, self._replica.layout.size
        # The median leaves out evaluations and checkpoints.
        compute = statistics.median(self._computes) if self._computes else None
        if compute is not None and self._replica.settings.catch_up:
            compute = -compute  # the fastest rank sets the pace
        self._computes.clear()
        byte_seconds, latency = self._network.take_link_times()
        link = None if byte_seconds is None else byte_seconds * effort.bytes_a_value() * size
        times = compute, effort.take_seconds_a_value() * size, link, latency
        return [NO_VOTE if each is None else round(each * _UNITS_A_SECOND) for each in times]

    def _decide(self, votes: list[int]) -> None:
        table, (compute, _, link, _) = self._table, votes
        if NO_VOTE in (compute, link):  # no message has come yet, or no rank is training
            self._begin_term(self._steady_turns)
            return
        times = Times(*(max(vote, 0) / _UNITS_A_SECOND for vote in (abs(compute), *votes[1:])))
        pace = self._chooser.choose(table, times)
        table.fits += 1
        if pace != (table.period, table.delay) or table.fits == EARLY_FITS:
            table.change(*pace)
            self._report(pace, times)
        turn_seconds = times.compute * max(table.period / table.slices, 1)
        turns = math.ceil(_STEADY_SECONDS / max(turn_seconds, _STEADY_SECONDS / _MOST_TURNS))
        self._begin_term(max(turns, _STEADY_TURNS))

    def _report(self, pace: Pace, times: Times) -> None:
        reasons = (
            f"a step computes for {times.compute:.3g} s, and the model takes {times.link:.3g} s "
            f"on the slowest link and {times.work:.3g} s to code"
        )
        step = self._replica.clock
        log.info("From step %d on, period=%d and delay=%d: %s.", step, *pace, reasons)
        is_settled = self._table.fits >= EARLY_FITS
        if pace.period == LONGEST_PERIOD and is_settled and not self._has_warned:
            self._has_warned = True
            warn(
                f'period="auto" has reached its limit of {LONGEST_PERIOD}, at which ranks mix '
                f"slowly and may still wait: {reasons}. Accumulate more batches a step, or train "
                "fewer parameters."
            )
