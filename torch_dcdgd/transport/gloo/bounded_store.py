"""A store whose calls end. TCPStore's wait for ever if its host is frozen or cut off."""

import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")
_ANSWER_SECONDS = 300.0


class BoundedStore:
    """Silence raises `DistNetworkError`, as a broken connection does."""

    def __init__(self, store: dist.Store, seconds: float = _ANSWER_SECONDS) -> None:
        self.unbounded, self._seconds = store, seconds

    def set(self, key: str, value: str, /) -> None:
        self._call(self.unbounded.set, key, value)

    def get(self, key: str, /) -> bytes:
        return self._call(self.unbounded.get, key)

    def check(self, keys: list[str], /) -> bool:
        return self._call(self.unbounded.check, keys)

    def add(self, key: str, amount: int, /) -> int:
        return self._call(self.unbounded.add, key, amount)

    def compare_set(self, key: str, expected: str, desired: str, /) -> bytes:
        return self._call(self.unbounded.compare_set, key, expected, desired)

    def _call(self, method: Callable[..., T], *args: Any) -> T:
        answer: futures.Future[T] = futures.Future()

        def ask() -> None:
            try:
                answer.set_result(method(*args))
            except Exception as error:
                answer.set_exception(error)

        # A pool's thread would hold up the interpreter's exit.
        threading.Thread(target=ask, name="dcdgd-store", daemon=True).start()
        try:
            return answer.result(self._seconds)
        except futures.TimeoutError:
            raise dist.DistNetworkError(
                f"The rendezvous store gave no answer for {self._seconds:g} s. Its host, usually "
                "that of rank 0, is frozen or cut off."
            ) from None
