"""What all the wrappers of one process share: a lock, and an orderly end."""

import atexit
import multiprocessing.util
import os
import threading
import weakref
from collections.abc import Callable
from typing import Protocol

_JOIN_SECONDS = 5.0


class Worker(Protocol):
    thread: threading.Thread

    def close(self) -> None: ...
    def join(self, seconds: float) -> None: ...


class Process:
    def __init__(self) -> None:
        self.pid = os.getpid()
        # One lock for everything: the garbage collector may close a wrapper on any thread, so no
        # order among several locks could be kept.
        self.lock = threading.RLock()
        self.monitor = threading.Condition(self.lock)
        self.completed_sessions: dict[object, set[int]] = {}  # their numbers, by slot of `Hosts`
        self._workers: list[Worker] = []
        self._farewells: list[weakref.WeakMethod[Callable[[], None]]] = []
        atexit.register(self._finish)
        # Children of multiprocessing skip atexit.
        multiprocessing.util.Finalize(None, self._finish, exitpriority=0)

    def at_exit(self, leave: Callable[[], None]) -> None:
        with self.lock:
            self._farewells = [old for old in self._farewells if old() is not None]
            self._farewells.append(weakref.WeakMethod(leave))

    def end_at_exit(self, worker: Worker) -> None:
        with self.lock:
            self._workers = [old for old in self._workers if old.thread.is_alive()]
            self._workers.append(worker)

    def _finish(self) -> None:
        """A thread that is still inside gloo when the interpreter ends would abort the process."""
        if os.getpid() != self.pid:
            return
        try:
            while self._farewells:
                if (leave := self._farewells.pop()()) is not None:
                    leave()
        finally:
            for worker in self._workers:
                worker.close()
            for worker in self._workers:
                worker.join(_JOIN_SECONDS)


_processes: dict[int, Process] = {}


def this_process() -> Process:
    pid = os.getpid()
    return _processes.get(pid) or _processes.setdefault(pid, Process())
