"""Files over bytes that are in memory already, where `io.BytesIO` would make a copy."""

import io
from typing import Any


class Appender(io.RawIOBase):
    def __init__(self, target: bytearray) -> None:
        self._target = target

    def write(self, data: Any, /) -> int:
        before = len(self._target)
        self._target += data
        return len(self._target) - before


class Viewer(io.RawIOBase):
    def __init__(self, data: memoryview) -> None:
        self._data, self._position = data, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        self._position = max(offset + (0, self._position, len(self._data))[whence], 0)
        return self._position

    def readinto(self, buffer: Any, /) -> int:
        part = self._data[self._position : self._position + len(buffer)]
        memoryview(buffer).cast("B")[: len(part)] = part
        self._position += len(part)
        return len(part)
