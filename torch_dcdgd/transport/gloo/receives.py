"""A link's posted receives. gloo moves a message only into one that its sender has heard of."""

import contextlib
import mmap
from collections import deque
from collections.abc import Callable
from datetime import timedelta
from typing import Any, Generic, NamedTuple, TypeVar

import torch
import torch.distributed as dist

# Silence is judged by the waiting rank, which then ends the background wait with close().
_UNTIL_CLOSED = timedelta(days=3650)

Group = Any  # a ProcessGroupGloo, whose type stub lacks send and recv
Memory = TypeVar("Memory", bytearray, mmap.mmap)


class _Posted(NamedTuple):
    work: "dist.Work"
    memory: Any
    tensors: list[torch.Tensor]
    since: float


class Receives(Generic[Memory]):
    """Buffers for the messages of one tag, which land at `offset`."""

    def __init__(
        self, group: Group, tag: int, allocate: Callable[[], Memory], offset: int = 0
    ) -> None:
        self._group, self._other, self._tag = group, 1 - group.rank(), tag
        self._allocate: Callable[[], Memory] = allocate
        self._offset = offset
        self._posted: deque[_Posted] = deque()
        self._taken: _Posted | None = None

    def __len__(self) -> int:
        return len(self._posted)

    def take(self) -> tuple[Memory, float]:
        """The next message, valid until `top_up`, and when its buffer was posted.

        A RuntimeError means a closed connection.
        """
        if not self._posted:
            raise RuntimeError("no receive could be posted")
        self._posted[0].work.wait(_UNTIL_CLOSED)
        self._taken = self._posted.popleft()
        return self._taken.memory, self._taken.since

    def top_up(self, count: int, now: float) -> None:
        taken, self._taken = self._taken, None
        # After the peer has gone, messages that had already arrived must still be read.
        with contextlib.suppress(RuntimeError):
            while len(self._posted) < count:
                if taken is None:
                    memory = self._allocate()
                    tensors = [torch.frombuffer(memory, dtype=torch.uint8, offset=self._offset)]
                else:
                    memory, tensors, taken = taken.memory, taken.tensors, None
                work = self._group.recv(tensors, self._other, self._tag)
                self._posted.append(_Posted(work, memory, tensors, now))
