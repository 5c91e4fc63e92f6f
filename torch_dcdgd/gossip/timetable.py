"""Which slices a step sends, and how many steps later their replies are mixed in."""

from collections.abc import Callable
from typing import Any

LONGEST_PERIOD = 1024
_LEAST_FIRST_PERIOD = 8


class Timetable:
    """A fixed period has as many slices, and each step sends one."""

    def __init__(self, slices: int, period: int, delay: int) -> None:
        self.slices, self.period, self.delay = slices, period, delay

    def due(self, clock: int) -> list[int]:
        return [clock % self.period]

    def advance(self) -> None:
        """The due slices are being sent."""

    def numbers(self) -> list[int]:
        """What ranks must share. After a repair each takes the greatest of all ranks' numbers."""
        return []

    def adopt(self, numbers: list[int]) -> None: ...

    def state(self) -> dict[str, Any]:
        return {}

    def prepare_load(self, saved: dict[str, Any] | None) -> Callable[[], None]:
        return lambda: None


class FittedTimetable(Timetable):
    """For `period="auto"`. The slices stay as they are, and only their pace changes.

    So a new period touches neither p and s nor the messages in flight.
    """

    def __init__(self, slices: int, least_delay: int) -> None:
        period = min(max(slices, _LEAST_FIRST_PERIOD), LONGEST_PERIOD)
        super().__init__(slices, max(period, least_delay), least_delay)
        self._first_pace = self.period, self.delay
        self.fits = 0  # how often the ranks have weighed their measurements
        self._next = 0
        self._credit = self.period - 1  # a step earns `slices`, and a slice costs `period`

    def due(self, clock: int) -> list[int]:
        count = (self._credit + self.slices) // self.period
        return [(self._next + offset) % self.slices for offset in range(count)]

    def advance(self) -> None:
        count, self._credit = divmod(self._credit + self.slices, self.period)
        self._next = (self._next + count) % self.slices

    def change(self, period: int, delay: int) -> None:
        self.period, self.delay = period, delay
        self._credit = min(self._credit, period - 1)

    def numbers(self) -> list[int]:
        """A host that has measured nothing, such as a joiner, has no say in the period."""
        pace = [self.period, self.delay] if self.fits else [0, 0]
        return [self.fits, *pace, self._next, self._credit]

    def adopt(self, numbers: list[int]) -> None:
        self.fits, period, delay, upcoming, self._credit = numbers
        self._next = upcoming % self.slices
        self.change(*((period, delay) if self.fits else self._first_pace))

    def state(self) -> dict[str, Any]:
        return {"timetable": self.numbers()}

    def prepare_load(self, saved: dict[str, Any] | None) -> Callable[[], None]:
        if saved is None or "timetable" not in saved:
            return super().prepare_load(saved)
        numbers = [int(saved["timetable"][index]) for index in range(len(self.numbers()))]
        return lambda: self.adopt(numbers)
