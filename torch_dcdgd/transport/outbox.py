"""Messages that another thread packs while training goes on. They leave in their order."""

import contextlib
import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

from .fabric import Monitor, simulated_fabric
from .frames import Buffer

T = TypeVar("T")


@functools.cache
def _worker(pid: int, name: str) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, f"dcdgd-{name}")


def in_background(job: Callable[[], T], thread: str = "coder") -> Future[T]:
    """Simulated ranks take turns on one clock, so theirs run at once."""
    if simulated_fabric.get() is None:
        with contextlib.suppress(RuntimeError):  # executors end with the main thread
            return _worker(os.getpid(), thread).submit(job)
    future: Future[T] = Future()
    try:
        future.set_result(job())
    except Exception as error:
        future.set_exception(error)
    return future


class Outbox:
    """The coder never takes the monitor, so whoever holds that may wait for the coder."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._waiting: deque[tuple[Future[Buffer], Callable[[Buffer], None]]] = deque()

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, pack: Callable[[], Buffer], send: Callable[[Buffer], None]) -> None:
        packed = in_background(pack)
        with self._monitor:
            self._waiting.append((packed, send))
        in_background(functools.partial(self._send_when_done, packed), "sender")

    def flush(self) -> None:
        """A message that could not be packed raises here, and holds back all later ones."""
        if self._waiting:
            with self._monitor:
                futures = [packed for packed, _ in self._waiting]
            for packed in futures:
                packed.result()
            self._send_packed()

    def _send_when_done(self, packed: Future[Buffer]) -> None:
        wait([packed])
        self._send_packed()

    def _send_packed(self) -> None:
        with self._monitor:
            while self._waiting and self._waiting[0][0].done():
                packed, send = self._waiting[0]
                send(packed.result())
                self._waiting.popleft()
