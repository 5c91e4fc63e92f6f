"""How many pieces to have under way, so that a long link is full and a slow one has no backlog."""

from collections import deque

_LEAST_SECONDS = 0.002  # on a shorter link, the fewest pieces already carry gigabits
_MOST_SECONDS = 0.5
_GAIN = 4  # with data going both ways, confirmations queue behind it, and a trip takes far longer


class Window:
    """A multiple of what got through in the last round trip. It grows while it is the limit."""

    def __init__(self, fewest: int, most: int) -> None:
        self.size = self._fewest = fewest
        self._round_trip: float | None = None  # the shortest seen, so with the least queueing
        self._arrivals: deque[float] = deque(maxlen=most // _GAIN)

    def note_round_trip(self, seconds: float) -> None:
        longest = _MOST_SECONDS if self._round_trip is None else self._round_trip
        self._round_trip = min(seconds, longest)

    def note_arrival(self, now: float) -> None:
        if self._round_trip is None or self._round_trip < _LEAST_SECONDS:
            self.size = self._fewest
            return
        self._arrivals.append(now)
        while self._arrivals[0] < now - self._round_trip:
            self._arrivals.popleft()
        self.size = max(_GAIN * len(self._arrivals), self._fewest)
