"""What gossip costs this rank in time and bytes, as `period="auto"` needs to know."""

import contextlib
from collections.abc import Callable, Iterator

from ..transport.frames import HEADER_BYTES
from ..weights.block import Block


class Effort:
    def __init__(self, clock: Callable[[], float]) -> None:
        """`clock` must stand still while the rank waits for a neighbor."""
        self.seconds = 0.0
        self._clock = clock
        self._seconds_taken, self._values = 0.0, 0
        self._densities: dict[int, float] = {}

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        started = self._clock()
        yield
        self.seconds += self._clock() - started

    def count_message(self, block: Block, payload_bytes: int) -> None:
        self._values += block.size
        self._densities[block.index] = (HEADER_BYTES + payload_bytes) / block.size

    def forget_blocks(self) -> None:
        self._densities.clear()

    def take_seconds_a_value(self) -> float:
        """Since the last call."""
        seconds, self._seconds_taken = self.seconds - self._seconds_taken, self.seconds
        values, self._values = self._values, 0
        return seconds / values if values else 0.0

    def bytes_a_value(self) -> float:
        """Of the denser blocks: all go at one pace, so a sparse embedding frees no time."""
        densities = sorted(self._densities.copy().values()) or [0.0]
        return densities[3 * len(densities) // 4]
