"""How long a message of each kind may be, and how many may wait. More is a fault of the sender."""

from .cargo import CARGO_BYTES
from .frames import Kind
from .gauge import MARK_BYTES
from .heartbeat import HEARTBEAT_BYTES

VECTOR_BYTES = 255 << 10  # fits two frames
VECTOR_WINDOW, VECTOR_WIDEST_WINDOW = 8, 64
ABORT_BYTES = 1024
_CONTROL_BYTES = 1 << 20
_TRACE_HEAD_BYTES = 32


class Limits:
    def __init__(self) -> None:
        self.sizes = {
            Kind.VECTOR: VECTOR_BYTES,
            Kind.NOTE: _CONTROL_BYTES,
            Kind.VIEW: _CONTROL_BYTES,
            Kind.NEWS: _CONTROL_BYTES,
            Kind.ALIVE: HEARTBEAT_BYTES,
            Kind.ABORT: ABORT_BYTES,
            Kind.BYE: ABORT_BYTES,
            Kind.HELLO: _CONTROL_BYTES,
            Kind.REQUEST: ABORT_BYTES,
            Kind.READY: ABORT_BYTES,
            Kind.CARGO: CARGO_BYTES,
            Kind.RECEIPT: 1,
            Kind.MARK: MARK_BYTES,
            Kind.VOTE: ABORT_BYTES,
        }
        self.queues = {
            Kind.STEP: 0,
            Kind.VECTOR: VECTOR_WIDEST_WINDOW,
            Kind.CREDIT: VECTOR_WIDEST_WINDOW,
            Kind.NOTE: 4,
            Kind.VOTE: 2,
        }

    def allow_steps(self, *, most_bytes: int, most_queued: int) -> None:
        """Limits only grow, because messages for an earlier layout may be under way."""
        for kind in (Kind.STEP, Kind.LOSSLESS_STEP):
            self.sizes[kind] = max(most_bytes, self.sizes.get(kind, 0))
        self.sizes[Kind.TRACE] = self.sizes[Kind.STEP] + _TRACE_HEAD_BYTES
        self.queues[Kind.STEP] = max(most_queued, self.queues[Kind.STEP])
