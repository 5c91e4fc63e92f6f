"""An edge's share of the pull, built up while both ends go on training.

An end ships a snapshot of its p, slowly, and meanwhile forwards each step's message as a trace.
The snapshot and the traces add up to its p in any order, so the other end never has to catch up.
"""

import struct
from collections import deque
from collections.abc import Callable, Iterator

from torch import Tensor

from ..transport.frames import Buffer, FrameError, Kind, Message
from ..transport.payloads import host_bytes, read_vector, require_finite
from ..weights.block import Block
from .exchange import Exchange
from .shares import Share
from .state import GossipState

_PLACE = struct.Struct("<Iq")  # the sender's history and clock
_TRACE = struct.Struct("<IB")  # the block, and the kind of its message


class NewEdge:
    """A donor's end. The joiner takes this p for its own, so the share is zero."""

    def __init__(
        self,
        rank: int,
        state: GossipState,
        exchange: Exchange,
        clock: Callable[[], int],
        traces: deque[Buffer],
        forward: Callable[[Buffer], object],
    ) -> None:
        self.heard, self.their_clock = 0, 0
        self._rank, self._state, self._exchange = rank, state, exchange
        self._clock, self._traces, self._forward = clock, traces, forward
        self._share: Share = []
        self._has_heard = False
        exchange.listeners[rank] = self

    def snapshot(self) -> bytearray:
        cargo = bytearray(self._place())
        for public in self._state.public:
            cargo += host_bytes(public)
        return cargo

    def sent(self, block: Block, change: Tensor, message: Message) -> None:
        head = self._place() + _TRACE.pack(block.index, message.kind)
        self._forward(bytearray(head) + message.payload)

    def hear_traces(self) -> None:
        if self._traces:
            raise FrameError("a trace came from a host that has no weights")

    def finish(self) -> Share:
        return self._share or self._state.shares.zeros()

    def _place(self) -> bytes:
        return _PLACE.pack(self._exchange.whole_history(), self._clock())


class _HearingEdge(NewEdge):
    def _weight(self, block: Block) -> float:
        return self._exchange.weights[block.dtype][self._rank]

    def _sums(self, block: Block) -> Tensor:
        self._share = self._share or self._state.shares.zeros()
        return self._share[block.index]

    def hear_traces(self) -> None:
        while self._traces:
            trace, start = memoryview(self._traces.popleft()), _PLACE.size + _TRACE.size
            if len(trace) < start:
                raise FrameError("a trace is shorter than its head")
            index, kind = _TRACE.unpack_from(trace, _PLACE.size)
            if index >= len(self._state.blocks) or kind not in (Kind.STEP, Kind.LOSSLESS_STEP):
                raise FrameError("a trace names no block, or no kind of step")
            block = self._state.blocks[index]
            term, _ = self._exchange.coder.read(block, Kind(kind), bytearray(trace[start:]))
            self._exchange.coder.add(self._sums(block), self._weight(block), term)
            self.heard, self.their_clock = _PLACE.unpack_from(trace)
            self._has_heard = True

    def _snapshot_bytes(self) -> int:
        return _PLACE.size + sum(public.nbytes for public in self._state.public)

    def _vectors(self, cargo: Buffer) -> Iterator[Tensor]:
        start = _PLACE.size
        for public in self._state.public:
            part = bytearray(memoryview(cargo)[start : (start := start + public.nbytes)])
            yield require_finite(read_vector(part, public))

    def _note_place(self, cargo: Buffer) -> None:
        if len(cargo) < self._snapshot_bytes():
            raise FrameError("a snapshot is shorter than the model")
        if not self._has_heard:
            self.heard, self.their_clock = _PLACE.unpack_from(cargo)


class MutualEdge(_HearingEdge):
    """Between two hosts that both train. Both work out the same share, with opposite signs."""

    def snapshot(self) -> bytearray:
        self._own = super().snapshot()
        return self._own

    def sent(self, block: Block, change: Tensor, message: Message) -> None:
        super().sent(block, change, message)
        self._sums(block).sub_(change, alpha=self._weight(block))

    def receive(self, cargo: Buffer) -> None:
        self._note_place(cargo)
        pairs = zip(self._vectors(cargo), self._vectors(self._own), strict=True)
        for block, (theirs, own) in zip(self._state.blocks, pairs, strict=True):
            self._sums(block).add_(theirs - own, alpha=self._weight(block))
        self._own = bytearray()


class JoiningEdge(_HearingEdge):
    """A joiner's end, whose weights follow the donor's p until the edge is up."""

    def _weight(self, block: Block) -> float:
        return 1.0

    def receive(self, cargo: Buffer) -> memoryview:
        """Take the snapshot's weights, and return the rest of the cargo."""
        self._note_place(cargo)
        for block, vector in zip(self._state.blocks, self._vectors(cargo), strict=True):
            self._state.public[block.index].copy_(vector)
            self._state.x.show_public(block)
        return memoryview(cargo)[self._snapshot_bytes() :]

    def follow(self) -> None:
        for block in self._state.blocks:
            self._state.public[block.index].add_(self._sums(block))
            self._state.x.show_public(block)
            self._sums(block).zero_()

    def finish(self) -> Share:
        self.follow()
        return super().finish()
