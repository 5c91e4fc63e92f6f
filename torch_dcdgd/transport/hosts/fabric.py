"""A process's way to the other hosts. It has sessions in place of a store and `connect`."""

import os
import time
from collections.abc import Callable
from typing import Any

from ...errors import GossipError
from ..frames import FRAME_BYTES
from ..process import this_process
from ..threads import ThreadTimer
from .connection import OnLink
from .identity import Identity
from .session import Session
from .station import Station

_CLOSE_SECONDS = 5.0


class HostsFabric:
    frame_bytes = FRAME_BYTES
    delivers_at_once = False

    def __init__(self, identity: Identity) -> None:
        self.rank, self.world_size = identity.rank, len(identity.addresses)
        self._identity = identity
        self._process = this_process()
        self.monitor = self._process.monitor
        self._station: Station | None = None
        self._numbers_used: set[int] = set()
        # A script may make new Hosts for each stage, and a restarted host must meet no later one.
        slot = identity.addresses, identity.rank, identity.purpose
        self._completed = self._process.completed_sessions.setdefault(slot, set())
        self._is_closed = False

    def now(self) -> float:
        return time.monotonic()

    def label(self, rank: int) -> str:
        return f"rank {rank} ({self._identity.addresses[rank] or 'no address'})"

    def open_session(self, on_link: OnLink) -> Session:
        """The n-th session pairs with the n-th of each other host."""
        if os.getpid() != self._process.pid:
            raise GossipError("These Hosts were in use before a fork. Make new ones in the child.")
        with self.monitor:
            if self._is_closed:
                raise GossipError("These Hosts are closed. Make new ones.")
            if self._station is None or self._station.has_stopped:
                self._station = Station(self._identity)
            taken = self._numbers_used | self._completed
            number = min(set(range(len(taken) + 1)) - taken)
            session = self._station.open_session(number, on_link)
            self._numbers_used.add(number)
        return session

    def discount(self, session: Any) -> None:
        self._numbers_used.discard(session.number)

    def complete(self, session: Any) -> None:
        self._completed.add(session.number)

    def every(self, seconds: float, job: Callable[[], None]) -> ThreadTimer:
        return ThreadTimer(seconds, job)

    def collective_of(self, thread: int) -> str:
        return ""

    def at_exit(self, leave: Callable[[], None]) -> None:
        self._process.at_exit(leave)

    def close(self) -> None:
        self._is_closed = True
        if self._station is not None:
            self._station.close()
            self._station.join(_CLOSE_SECONDS)
