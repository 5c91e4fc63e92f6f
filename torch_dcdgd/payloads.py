"""A step message's payload: one part a block, each but the last after its length."""

import mmap

from .transport.frames import Buffer, FrameError, lazy_buffer

LENGTH_BYTES = 4


class PayloadWriter:
    """Collects the parts in place, so that a long message is never held twice."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._earlier: mmap.mmap | None = None
        self._last: bytes | None = None

    def add(self, part: bytes) -> None:
        if self._last is not None:
            if self._earlier is None:
                self._earlier = lazy_buffer(self._most_bytes)
            self._earlier.write(len(self._last).to_bytes(LENGTH_BYTES, "little"))
            self._earlier.write(self._last)
        self._last = part

    def take(self) -> Buffer:
        """Return the payload so far, and start a new one."""
        earlier, last = self._earlier, self._last or b""
        self._earlier = self._last = None
        if earlier is None:
            return last
        earlier.write(last)
        return memoryview(earlier)[: earlier.tell()]


def split_payload(payload: memoryview, count: int) -> list[memoryview]:
    if payload and not count:
        raise FrameError("a step message for an empty slice is not empty")
    parts = []
    for _ in range(count - 1):
        end = LENGTH_BYTES + int.from_bytes(payload[:LENGTH_BYTES], "little")
        if end > len(payload):
            raise FrameError("the blocks of a step message are longer than the message")
        parts.append(payload[LENGTH_BYTES:end])
        payload = payload[end:]
    return [*parts, payload]
