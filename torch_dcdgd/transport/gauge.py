"""A link's rate and latency, from the step messages that cross it anyway.

A tiny mark goes just ahead of a message. Both queue and travel alike, so the time between their
arrivals is what the link needs for the message, however late the sender is. Marks carry their
sender's clock, whose offset cancels in the sum of the two directions.
"""

import math
import struct
from collections import deque

from .frames import Buffer, FrameError, Kind, Message

_MARK = struct.Struct("<dd")  # the sender's clock, and the least gap that it has seen
MARK_BYTES = _MARK.size
_GAPS_KEPT = 32
_LONGEST_SECONDS = 1e6


class LinkGauge:
    def __init__(self) -> None:
        self._gaps: deque[float] = deque(maxlen=_GAPS_KEPT)  # latency plus the clocks' offset
        self._their_gap = math.inf
        self._marked_at: float | None = None
        self._seconds, self._bytes = 0.0, 0

    def mark(self, now: float) -> bytes:
        return _MARK.pack(now, min(self._gaps, default=math.inf))

    def hear_mark(self, payload: Buffer, now: float) -> None:
        if len(payload) != MARK_BYTES:
            raise FrameError(f"a mark has {len(payload)} bytes where {MARK_BYTES} were due")
        sent_at, their_gap = _MARK.unpack(payload)
        if not (math.isfinite(sent_at) and their_gap > -math.inf):
            raise FrameError("a mark holds no time")
        self._gaps.append(now - sent_at)
        self._their_gap, self._marked_at = their_gap, now

    def hear(self, message: Message, now: float) -> None:
        if self._marked_at is not None and message.kind is Kind.STEP:
            self._seconds += now - self._marked_at
            self._bytes += message.wire_bytes
        self._marked_at = None

    def take_seconds_a_byte(self) -> float | None:
        """Since the last call."""
        seconds, size, self._seconds, self._bytes = self._seconds, self._bytes, 0.0, 0
        return seconds / size if size else None

    def latency(self) -> float | None:
        one_way = (min(self._gaps, default=math.inf) + self._their_gap) / 2
        return one_way if abs(one_way) < _LONGEST_SECONDS else None
