"""Keeps links' sockets out of forked children, such as a DataLoader's workers.

While a child holds a copy, neither closing a link nor dying sends the neighbor an end of stream.
gloo does not tell which sockets are its own, so they are those that appear while it connects.
"""

import contextlib
import os
import socket
from collections.abc import Iterator

from ..descriptors import Socket, drop, open_sockets

_private: set[Socket] = set()


@contextlib.contextmanager
def new_connections_stay_private() -> Iterator[list[int]]:
    """The list holds their descriptors once the block has ended."""
    before, descriptors = open_sockets(), list[int]()
    yield descriptors
    after = open_sockets()
    connections = [found for found in after - before if _is_network_connection(found[0])]
    _private.intersection_update(after)
    _private.update(connections)
    descriptors += (descriptor for descriptor, _ in connections)


def _is_network_connection(descriptor: int) -> bool:
    """Another thread may have opened a listener or a pipe meanwhile, and meant it for a child."""
    with contextlib.suppress(OSError), socket.socket(fileno=os.dup(descriptor)) as copy:
        return copy.family in (socket.AF_INET, socket.AF_INET6) and bool(copy.getpeername())
    return False


def _drop_in_child() -> None:
    if _private:
        drop(descriptor for descriptor, _ in _private & open_sockets())
        _private.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_in_child)
