"""Waiting on the rendezvous store, whose own `wait` ignores Ctrl-C and takes no alternatives."""

import time
from collections.abc import Callable
from typing import TypeVar

from ..fabric import Store

T = TypeVar("T")


def read(store: Store, key: str) -> str:
    return store.get(key).decode() if store.check([key]) else ""


def poll(ready: Callable[[], T], deadline: float) -> T:
    """The first true result of `ready`, or its last one when `time.monotonic()` passes."""
    pause = 0.001
    while not (result := ready()) and time.monotonic() < deadline:
        time.sleep(pause)
        pause = min(2 * pause, 0.05)
    return result
