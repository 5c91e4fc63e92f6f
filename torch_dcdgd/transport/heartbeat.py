"""What a heartbeat says beyond being alive: who is holding the run up."""

import json
import math
import threading
from typing import NamedTuple

from .fabric import Fabric
from .frames import Buffer, FrameError

HEARTBEAT_BYTES = 256
_PROGRESS_SECONDS = 5.0
_thread = threading.local()


class Holdup(NamedTuple):
    """A rank that is in the user's code, or in a long transfer."""

    who: str
    seconds: float
    collective: str = ""  # the call of torch.distributed that it is blocked in
    hops: int = 0  # 0 from that rank itself; each rank that waits for it passes the word on

    @classmethod
    def of_transfer(cls, who: str) -> "Holdup":
        """It has no age, so it passes neither for a deadlock nor for an overstay."""
        return cls(who, 0.0)

    @property
    def is_transfer(self) -> bool:
        return self.seconds == 0

    def pack(self) -> bytes:
        return json.dumps(self._replace(seconds=round(self.seconds, 2))).encode()

    @classmethod
    def parse(cls, payload: Buffer) -> "Holdup | None":
        """An empty heartbeat comes from a rank that waits for no such rank."""
        if not payload:
            return None
        try:
            fields = json.loads(bytes(payload))
        except (ValueError, RecursionError) as error:
            raise FrameError("a heartbeat is not JSON") from error
        kinds = list(map(type, fields)) if isinstance(fields, list) else []
        if kinds != [str, float, str, int] or not 0 <= fields[1] < math.inf or fields[3] < 0:
            raise FrameError("a heartbeat has the wrong fields")
        return cls(*fields)


class Presence:
    """Where a training thread is. Its wrappers share this, as a wait in one is not the user's."""

    def __init__(self, now: float) -> None:
        self.thread = threading.get_ident()
        self.last_active = now  # in the library
        self.last_progress = -math.inf  # of a long transfer
        self.waiting = False
        self.waits_for: Holdup | None = None

    @classmethod
    def of_this_thread(cls, now: float) -> "Presence":
        return vars(_thread).setdefault("presence", cls(now))

    def holdup(self, fabric: Fabric) -> Holdup | None:
        """What the next heartbeat says."""
        if not self.waiting:
            seconds = max(fabric.now() - self.last_active, 0.0)
            return Holdup(fabric.label(fabric.rank), seconds, fabric.collective_of(self.thread))
        cause = self.waits_for
        if cause is None and fabric.now() - self.last_progress < _PROGRESS_SECONDS:
            return Holdup.of_transfer(fabric.label(fabric.rank))
        # Word of a rank that has since come back must not circle among waiting ranks for ever.
        if cause is None or cause.hops >= fabric.world_size:
            return None
        return cause._replace(hops=cause.hops + 1)
