"""Memory for long messages. Touching a fresh page costs several times more than filling it."""

import mmap
import weakref
from collections import deque

import numpy as np

_REUSED_BYTES = 256 << 10
# All links share these, so that neither neighbors nor simulated ranks multiply them.
_spares: deque[mmap.mmap] = deque(maxlen=32)


def lazy_buffer(size: int) -> mmap.mmap:
    """Takes memory only as it is written, and returns it when freed, which the heap may not."""
    return mmap.mmap(-1, size, access=mmap.ACCESS_COPY)


def reused_buffer() -> memoryview:
    """Holds old bytes. It becomes a spare again once no view of it is left."""
    try:
        memory = _spares.pop()
    except IndexError:
        memory = lazy_buffer(_REUSED_BYTES)
    loan = np.frombuffer(memory, np.uint8)
    weakref.finalize(loan, _spares.append, memory)
    return loan.data


def free_spares() -> None:
    _spares.clear()
