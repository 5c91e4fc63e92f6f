"""Blocks on their way to and from the neighbors, each as a message of its own.

A block leaves as soon as it is encoded, so the link works while the next block is computed.
"""

import hashlib
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..compressors.base import MessageError
from ..compressors.pieces import piece_sizes
from ..settings import Settings
from ..stats import Meter
from ..transport.frames import Buffer, FrameError, Kind, Message, chain, chain_all
from ..transport.network import Network
from ..transport.payloads import host_bytes, read_vector, require_finite
from ..weights.block import Block
from ..weights.layout import Layout
from .shared_moments import Part, SharedMoments
from .shares import Shares


class Sent(NamedTuple):
    block: int
    message: Message


class Replies(NamedTuple):
    """One block's checked messages, each with its weight."""

    own: Message
    compressed: list[tuple[float, object]]
    lossless: list[tuple[float, Tensor]]


class Listener(Protocol):
    def sent(self, block: Block, change: Tensor, message: Message) -> None: ...


class Exchange:
    def __init__(
        self,
        network: Network,
        settings: Settings,
        layout: Layout,
        meter: Meter,
        seed: int,
        moments: SharedMoments | None,
        shares: Shares,
    ) -> None:
        self.network, self.codec, self.meter = network, settings.codec, meter
        self.seed, self._moments, self._shares = seed, moments, shares
        self.listeners: dict[int, Listener] = {}  # hosts that follow p, until it jumps
        self.in_flight: deque[Sent] = deque()  # with the replies not yet mixed in
        # Checksums of each public copy's whole past. They show whether checkpoints belong together.
        self.history = 0
        self.heard: dict[int, int] = {}
        weights = settings.weights(network.rank)
        self.weights = {
            dtype: {rank: _rounded_weight(weight, dtype) for rank, weight in weights.items()}
            for dtype in {block.dtype for block in layout.blocks}
        }
        self._generators: dict[torch.device, torch.Generator] = {}
        self._sizes = [piece_sizes(block.sizes) for block in layout.blocks]
        limits = [
            max(self.codec.max_bytes(block.scratch, sizes), block.scratch.nbytes)
            + (moments.most_bytes(block) if moments else 0)
            for block, sizes in zip(layout.blocks, self._sizes, strict=True)
        ]
        most_queued = (2 * settings.delay + 4) * max(1, *map(len, layout.slices))
        network.allow_steps(most_bytes=max(limits, default=0), most_queued=most_queued)
        self.latest_blocks: deque[int] = deque(maxlen=most_queued)

    def compress_blocks_whole(self) -> None:
        """Give up the separate scale of each tensor."""
        self._sizes = [None] * len(self._sizes)

    def restart(self, history: int, heard: dict[int, int]) -> None:
        """After p has changed in a way that no message told."""
        self.listeners.clear()
        self.continue_from(history, heard)

    def continue_from(self, history: int, heard: dict[int, int]) -> None:
        self.in_flight.clear()
        self.history, self.heard = history, heard

    def whole_history(self) -> int:
        """With the messages in flight."""
        return chain_all((sent.message for sent in self.in_flight), self.history)

    def agree(self, history: int) -> None:
        """Record that every neighbor has this rank's p."""
        self.restart(history, dict.fromkeys(self.network.peers, history))

    def total_weight(self, dtype: torch.dtype) -> float:
        return sum(map(self.weights[dtype].__getitem__, self.network.peers))

    def send(self, block: Block, vector: Tensor, clock: int) -> Tensor:
        """Compress and send `vector`, and overwrite it with what neighbors will decode."""
        generator, sizes = self._generator(block, clock), self._sizes[block.index]
        pack, signal, noise = self.codec.round(vector, generator, sizes)
        payload = pack()
        self.meter.signal += signal
        self.meter.noise += noise
        if self._moments:
            payload = self._moments.attach(block, payload, generator)
        self._post(block, vector, Kind.STEP, payload)
        return vector

    def send_losslessly(self, block: Block, vector: Tensor) -> None:
        self._post(block, vector, Kind.LOSSLESS_STEP, bytearray(host_bytes(vector)))

    def _generator(self, block: Block, clock: int) -> torch.Generator:
        """Seeded anew for each block, so the random stream's whole state is the seed and clock."""
        if block.device not in self._generators:
            self._generators[block.device] = torch.Generator(block.device)
        name = f"{self.seed} {self.network.rank} {clock} {block.index}"
        seed = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little")
        return self._generators[block.device].manual_seed(seed)

    def _post(self, block: Block, change: Tensor, kind: Kind, payload: Buffer) -> None:
        message = self.network.send_step(kind, payload)
        self.in_flight.append(Sent(block.index, message))
        self.latest_blocks.append(block.index)
        self.meter.message_bits += 8 * message.wire_bytes
        for rank, share in self._shares.kept.items():
            share[block.index].sub_(change, alpha=self.weights[block.dtype][rank])
        for listener in self.listeners.values():
            listener.sent(block, change, message)

    def send_again(self) -> None:
        """After a resume, the neighbors lack the messages that were in flight at the save."""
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
        while self.in_flight:
            self.network.receive(self.network.peers, Kind.STEP)
            self.in_flight.popleft()

    def take_replies(self, block: Block) -> Replies | None:
        """Wait until all have come and passed their checks.

        A block that has not been sent since the last restart has none.
        """
        if not self.in_flight or self.in_flight[0].block != block.index:
            return None
        replies, parts, terms = Replies(self.in_flight[0].message, [], []), {}, {}
        weights = self.weights[block.dtype]
        messages = self.network.receive(self.network.peers, Kind.STEP)
        for rank, message in messages.items():
            with self.network.blaming(rank):
                terms[rank], part = self.read(block, message.kind, message.payload)
            if part is not None:
                parts[rank] = part
        for rank, term in terms.items():
            if isinstance(term, Tensor):
                replies.lossless.append((weights[rank], term))
            else:
                replies.compressed.append((weights[rank], term))
            if rank in self._shares.kept:
                self.add_term(self._shares.kept[rank][block.index], weights[rank], term)
            self.heard[rank] = chain(messages[rank].checksum, self.heard[rank])
        self.history = chain(self.in_flight.popleft().message.checksum, self.history)
        if self._moments:
            self._moments.mix(block, parts)
        return replies

    def next_answered(self) -> int | None:
        """The oldest block in flight, if all its replies have come."""
        is_answered = self.in_flight and self.network.have_steps_come()
        return self.in_flight[0].block if is_answered else None

    def read(self, block: Block, kind: Kind, payload: Buffer) -> tuple[object, Part | None]:
        """A neighbor's change, checked: a tensor if it came without loss, or else parsed."""
        if kind is not Kind.STEP:
            return require_finite(read_vector(payload, block.scratch)), None
        try:
            return self._parse(block, payload)
        except MessageError as error:
            raise FrameError(str(error)) from error

    def add_term(self, out: Tensor, weight: float, term: object) -> None:
        if isinstance(term, Tensor):
            out.add_(term, alpha=weight)
        else:
            self.codec.accumulate(out, [(weight, term)])

    def _parse(self, block: Block, message: Buffer) -> tuple[object, Part | None]:
        payload, part = memoryview(message), None
        if self._moments:
            part, payload = self._moments.detach(block, payload)
        return self.codec.parse(payload, block.scratch, self._sizes[block.index]), part

    def add(self, replies: Replies, out: Tensor) -> None:
        """out += sum_j W_ij c_j, over the neighbors"""
        self.codec.accumulate(out, replies.compressed)
        for weight, vector in replies.lossless:
            out.add_(vector, alpha=weight)

    def add_replies(self, block: Block, out: Tensor) -> None:
        if replies := self.take_replies(block):
            self.add(replies, out)

    def neighborhood_move(self, block: Block, replies: Replies, scale: float) -> Tensor:
        """scale * sum_j W_ij c_j with this rank's own c, in scratch memory. Loads are no move."""
        terms = list(replies.compressed)
        if replies.own.kind is Kind.STEP:
            own, _ = self._parse(block, replies.own.payload)
            terms.append((1 - self.total_weight(block.dtype), own))
        move = block.scratch.zero_()
        self.codec.accumulate(move, [(scale * weight, parsed) for weight, parsed in terms])
        return move

    def state(self) -> dict[str, Any]:
        """A rank saves its own messages and sends them again, so saving waits for no neighbor."""
        in_flight = [
            {
                "block": block,
                "lossless": message.kind is Kind.LOSSLESS_STEP,
                "payload": torch.from_numpy(np.frombuffer(message.payload, np.uint8).copy()),
            }
            for block, message in self.in_flight
        ]
        moments = {"moments": self._moments.state()} if self._moments else {}
        return {
            "in_flight": in_flight,
            "history": self.history,
            "heard": dict(self.heard),
            **moments,
        }

    def prepare_load(self, saved: dict[str, Any]) -> Callable[[], None]:
        in_flight = [Sent(int(entry["block"]), _message(entry)) for entry in saved["in_flight"]]
        history, heard = int(saved["history"]), {int(r): int(h) for r, h in saved["heard"].items()}
        load_moments = self._moments.prepare_load(saved["moments"]) if self._moments else None

        def load() -> None:
            if load_moments:
                load_moments()
            self.restart(history, heard)
            self.in_flight.extend(in_flight)

        return load


def _message(entry: dict[str, Any]) -> Message:
    """The checksum and the size on the wire are set when it is sent again."""
    kind = Kind.LOSSLESS_STEP if entry["lossless"] else Kind.STEP
    return Message(kind, entry["payload"].cpu().numpy().tobytes(), checksum=0, wire_bytes=0)


def _rounded_weight(weight: float, dtype: torch.dtype) -> float:
    """Sums of such weights are exact; else their rounding would act as a gradient."""
    unit = torch.finfo(dtype).eps / 2
    return max(round(weight / unit), 1) * unit
