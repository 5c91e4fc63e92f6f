"""The size of a link's send buffer in the kernel, which must hold a round trip of data."""

import contextlib
import os
import socket
from pathlib import Path

_WANTED_BYTES = 16 << 20  # Linux doubles it. Only data under way takes memory.
_OWN_TUNING = Path("/proc/sys/net/ipv4/tcp_wmem")


def send_buffer_request() -> int | None:
    """What to set SO_SNDBUF to, or None where Linux's own tuning goes at least as far.

    A request turns that tuning off, and is silently cut to net.core.wmem_max.
    """
    with contextlib.suppress(OSError), socket.socket() as probe:
        tuned = int(_OWN_TUNING.read_text().split()[-1])
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _WANTED_BYTES)
        if probe.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) > tuned:
            return _WANTED_BYTES
    return None


def widen_send_buffer(descriptor: int) -> None:
    if request := send_buffer_request():
        with contextlib.suppress(OSError), socket.socket(fileno=os.dup(descriptor)) as copy:
            copy.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, request)
