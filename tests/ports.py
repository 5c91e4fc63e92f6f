"""Ports that nothing else takes between the choice of one and its use."""

import itertools
import os
import socket

# Below the range from which the kernel serves gloo, and apart for each of pytest's workers.
_SPAN = 1000
_FIRST = 10_000 + _SPAN * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 16)
_offsets = itertools.count(37 * os.getpid())


def free_port():
    for offset in itertools.islice(_offsets, _SPAN):
        with socket.socket() as trial:
            try:
                trial.bind(("127.0.0.1", _FIRST + offset % _SPAN))
            except OSError:
                continue
            return trial.getsockname()[1]
    raise OSError(f"all ports from {_FIRST} to {_FIRST + _SPAN} are taken")
