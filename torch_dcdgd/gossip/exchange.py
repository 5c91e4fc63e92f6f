"""Blocks on their way to and from the neighbors, each as a message of its own.

A block leaves as soon as it is encoded, so the link works while the next block is computed.
"""

import functools
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..compressors.on_device import Finish
from ..devices import is_accelerator
from ..settings import Settings
from ..stats import Meter
from ..transport.frames import Buffer, Kind, Message, chain, chain_all
from ..transport.network import Network
from ..transport.payloads import host_bytes
from ..weights.block import Block
from ..weights.layout import Layout
from .coder import Coder
from .effort import Effort
from .shares import Shares


class Sent(NamedTuple):
    block: int
    message: Message


class Replies(NamedTuple):
    """One block's checked messages, each with its weight."""

    own: Message
    compressed: list[tuple[float, object]]
    lossless: list[tuple[float, object]]


class Listener(Protocol):
    def sent(self, block: Block, change: Tensor, message: Message) -> None: ...


class Exchange:
    def __init__(
        self,
        network: Network,
        settings: Settings,
        layout: Layout,
        coder: Coder,
        shares: Shares,
        meter: Meter,
        effort: Effort,
    ) -> None:
        self.network, self.coder, self.effort = network, coder, effort
        self._shares, self._meter, self._reads_own = shares, meter, bool(settings.momentum)
        self.listeners: dict[int, Listener] = {}  # hosts that follow p, until it jumps
        self.in_flight: deque[Sent] = deque()  # with the replies not yet mixed in
        self._unlisted: deque[Sent] = deque()  # sent from the outbox, and not yet in `in_flight`
        self.sent_at = [0] * len(layout.blocks)  # the clock of each block's latest message
        # Checksums of each public copy's whole past. They show whether checkpoints belong together.
        self.history = 0
        self.heard: dict[int, int] = {}
        weights = settings.weights(network.rank)
        self.weights = {
            dtype: {rank: _rounded_weight(weight, dtype) for rank, weight in weights.items()}
            for dtype in {block.dtype for block in layout.blocks}
        }
        longest_wait = settings.delay if settings.period else 2 * len(layout.slices)
        most_queued = (2 * longest_wait + 4) * max(1, *map(len, layout.slices))
        most_bytes = max(map(coder.most_bytes, layout.blocks), default=0)
        network.limits.allow_steps(most_bytes=most_bytes, most_queued=most_queued)
        self.latest_blocks: deque[int] = deque(maxlen=most_queued)

    def restart(self, history: int, heard: dict[int, int]) -> None:
        """After p has changed in a way that no message told."""
        self.listeners.clear()
        self.continue_from(history, heard)

    def continue_from(self, history: int, heard: dict[int, int]) -> None:
        self.flush()
        self.in_flight.clear()
        self.coder.forget_readings()
        self.history, self.heard = history, heard

    def whole_history(self) -> int:
        """With the messages in flight."""
        self.flush()
        return chain_all((sent.message for sent in self.in_flight), self.history)

    def agree(self, history: int) -> None:
        """Record that every neighbor has this rank's p."""
        self.restart(history, dict.fromkeys(self.network.peers, history))

    def total_weight(self, dtype: torch.dtype) -> float:
        return sum(map(self.weights[dtype].__getitem__, self.network.peers))

    def send(self, block: Block, vector: Tensor, clock: int) -> Tensor:
        """Compress and send `vector`, and overwrite it with what neighbors will decode."""
        pack = functools.partial(self._pack, block, self.coder.encode(block, vector, clock))
        if is_accelerator(block.origin) and not self.listeners:
            self.network.outbox.put(pack, functools.partial(self._send_packed, block.index))
            self._count(block, vector, clock)
        else:
            self.flush()
            self._post(block, vector, Kind.STEP, pack(), clock)
        return vector

    def send_losslessly(self, block: Block, vector: Tensor, clock: int) -> None:
        self.flush()
        self._post(block, vector, Kind.LOSSLESS_STEP, bytearray(host_bytes(vector)), clock)

    def _pack(self, block: Block, finish: Finish) -> bytes:
        payload, signal, noise = finish()
        self._meter.signal += signal
        self._meter.noise += noise
        self.effort.count_message(block, len(payload))
        return payload

    def _send_packed(self, index: int, payload: Buffer) -> None:
        """On any thread."""
        self._unlisted.append(Sent(index, self.network.send_step(Kind.STEP, payload)))

    def flush(self) -> None:
        """Wait until the outbox is empty, and `in_flight` whole."""
        self.network.outbox.flush()
        while self._unlisted:
            self._list(self._unlisted.popleft())

    def _list(self, sent: Sent) -> None:
        self.in_flight.append(sent)
        self.latest_blocks.append(sent.block)
        self._meter.message_bits += 8 * sent.message.wire_bytes

    def _post(self, block: Block, change: Tensor, kind: Kind, payload: Buffer, clock: int) -> None:
        message = self.network.send_step(kind, payload)
        self._list(Sent(block.index, message))
        self._count(block, change, clock)
        for listener in self.listeners.values():
            listener.sent(block, change, message)

    def _count(self, block: Block, change: Tensor, clock: int) -> None:
        self.sent_at[block.index] = clock
        for rank, share in self._shares.kept.items():
            share[block.index].sub_(change, alpha=self.weights[block.dtype][rank])

    def send_again(self) -> None:
        """After a resume, the neighbors lack the messages that were in flight at the save."""
        self.flush()
        self.coder.forget_readings()
        self.in_flight = deque(
            Sent(block, self.network.send_step(message.kind, message.payload))
            for block, message in self.in_flight
        )
        self.latest_blocks.extend(sent.block for sent in self.in_flight)

    def keep_pace(self) -> None:
        """With nothing to train, an empty message still holds the ranks to the same step."""
        self.network.send_step(Kind.STEP, b"")
        self.network.receive(self.network.peers, Kind.STEP)

    def discard_in_flight(self) -> None:
        self.flush()
        while self.in_flight:
            self.network.receive(self.network.peers, Kind.STEP)
            self.in_flight.popleft()

    def read_ahead(self, blocks: list[Block]) -> None:
        """Have another thread unpack the replies that have come."""
        self.flush()
        own = [[sent.message for sent in self.in_flight]] if self._reads_own else []
        for messages in (*self.network.peek_steps(), *own):
            for sent, message in zip(self.in_flight, messages, strict=False):
                self.coder.read_ahead(blocks[sent.block], message.kind, message.payload)

    def take_replies(self, block: Block) -> Replies | None:
        """Wait until all have come and passed their checks.

        A block that has not been sent since the last restart has none.
        """
        if not self.in_flight:
            self.flush()
        if not self.in_flight or self.in_flight[0].block != block.index:
            return None
        replies, parts, terms = Replies(self.in_flight[0].message, [], []), {}, {}
        weights = self.weights[block.dtype]
        messages = self.network.receive(self.network.peers, Kind.STEP)
        for rank, message in messages.items():
            with self.network.blaming(rank):
                terms[rank], part = self.coder.read(block, message.kind, message.payload)
            if part is not None:
                parts[rank] = part
        for rank, term in terms.items():
            kind = replies.lossless if isinstance(term, Tensor) else replies.compressed
            kind.append((weights[rank], term))
            if rank in self._shares.kept:
                self.coder.add(self._shares.kept[rank][block.index], weights[rank], term)
            self.heard[rank] = chain(messages[rank].checksum, self.heard[rank])
        self.history = chain(self.in_flight.popleft().message.checksum, self.history)
        if self.coder.moments:
            self.coder.moments.mix(block, parts)
        return replies

    def have_replies_come(self) -> bool:
        """To the oldest block in flight."""
        return self.network.have_come(self.network.peers, Kind.STEP)

    def add(self, replies: Replies, out: Tensor) -> None:
        """out += sum_j W_ij c_j, over the neighbors"""
        self.coder.add_parsed(out, replies.compressed)
        for weight, vector in replies.lossless:
            self.coder.add(out, weight, vector)

    def add_replies(self, block: Block, out: Tensor) -> None:
        if replies := self.take_replies(block):
            self.add(replies, out)

    def neighborhood_move(self, block: Block, replies: Replies, scale: float) -> Tensor:
        """scale * sum_j W_ij c_j with this rank's own c, in scratch memory. Loads are no move."""
        terms = list(replies.compressed)
        if replies.own.kind is Kind.STEP:
            own, _ = self.coder.read(block, Kind.STEP, replies.own.payload)
            terms.append((1 - self.total_weight(block.dtype), own))
        move = block.scratch.zero_()
        self.coder.add_parsed(move, [(scale * weight, parsed) for weight, parsed in terms])
        return move

    def state(self) -> dict[str, Any]:
        """A rank saves its own messages and sends them again, so saving waits for no neighbor."""
        self.flush()
        in_flight = [
            {
                "block": block,
                "clock": self.sent_at[block],
                "lossless": message.kind is Kind.LOSSLESS_STEP,
                "payload": torch.from_numpy(np.frombuffer(message.payload, np.uint8).copy()),
            }
            for block, message in self.in_flight
        ]
        moments = {"moments": self.coder.moments.state()} if self.coder.moments else {}
        return {
            "in_flight": in_flight,
            "history": self.history,
            "heard": dict(self.heard),
            **moments,
        }

    def prepare_load(self, saved: dict[str, Any]) -> Callable[[], None]:
        in_flight = [Sent(int(entry["block"]), _message(entry)) for entry in saved["in_flight"]]
        clocks = {int(entry["block"]): int(entry.get("clock", 0)) for entry in saved["in_flight"]}
        history, heard = int(saved["history"]), {int(r): int(h) for r, h in saved["heard"].items()}
        moments = self.coder.moments
        load_moments = moments.prepare_load(saved["moments"]) if moments else None

        def load() -> None:
            self.restart(history, heard)
            if load_moments:
                load_moments()
            self.in_flight.extend(in_flight)
            for block, clock in clocks.items():
                self.sent_at[block] = clock

        return load


def _message(entry: dict[str, Any]) -> Message:
    """The checksum and the size on the wire are set when it is sent again."""
    kind = Kind.LOSSLESS_STEP if entry["lossless"] else Kind.STEP
    return Message(kind, entry["payload"].cpu().numpy().tobytes(), checksum=0, wire_bytes=0)


def _rounded_weight(weight: float, dtype: torch.dtype) -> float:
    """Sums of such weights are exact; else their rounding would act as a gradient."""
    unit = torch.finfo(dtype).eps / 2
    return max(round(weight / unit), 1) * unit
