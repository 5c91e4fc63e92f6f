"""Tells the user how far a long transfer has come."""

from collections.abc import Callable

from ..logs import log
from ..stats import format_bytes

_FIRST_NOTICE_SECONDS, _NOTICE_SECONDS = 10.0, 30.0
_NEARLY_DONE_SECONDS = 5.0


class Progress:
    def __init__(self, what: str, total_bytes: int, now: Callable[[], float]) -> None:
        self._what, self._total, self._now = what, total_bytes, now
        self._done = 0
        self._mark: tuple[float, int] | None = None  # the time and bytes that the rate counts from
        self._pause = _FIRST_NOTICE_SECONDS

    def advance(self, size: int) -> None:
        self._done += size
        now = self._now()
        # The wait for the first bytes may be one for a late rank, and says nothing of the rate.
        since, done_then = self._mark = self._mark or (now, self._done)
        if now - since < self._pause:
            return
        rate = (self._done - done_then) / (now - since)
        self._mark, self._pause = (now, self._done), _NOTICE_SECONDS
        if (seconds := (self._total - self._done) / rate) >= _NEARLY_DONE_SECONDS:
            left = f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
            sizes = format_bytes(self._done), format_bytes(self._total)
            log.warning("%s: %s of %s, about %s left.", self._what, *sizes, left)
