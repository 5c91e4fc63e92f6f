"""Slices on their way to and from the neighbors: one message a step, one part a block."""

import hashlib
from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from .compressors.base import MessageError
from .parameters import Block, Layout
from .payloads import LENGTH_BYTES, PayloadWriter, split_payload
from .settings import Settings
from .stats import Meter
from .transport.collectives import host_bytes, read_vector
from .transport.frames import FrameError, Kind, Message, chain
from .transport.network import Network


class Reply(NamedTuple):
    lossless: bool
    parts: deque[memoryview]  # used up in order, so that the message is freed with its last part


class Exchange:
    def __init__(self, network: Network, settings: Settings, layout: Layout, meter: Meter) -> None:
        self.network, self.codec, self.meter = network, settings.codec, meter
        self.seed = settings.seed
        self.in_flight: deque[Message] = deque()  # sent, with the replies not yet mixed in
        # Checksums of each public copy's whole past. They show whether checkpoints belong together.
        self.history = 0
        self.heard: dict[int, int] = {}
        self._weights = settings.topology.neighbors(network.fabric.rank)
        self._parameter_count = layout.size
        self._generators: dict[torch.device, torch.Generator] = {}
        most_bytes = max(map(self._most_bytes, layout.slices))
        self._payload = PayloadWriter(most_bytes)
        network.allow_step_bytes(most_bytes)

    def _most_bytes(self, blocks: list[Block]) -> int:
        likes = (block.scratch for block in blocks)
        return sum(LENGTH_BYTES + max(self.codec.max_bytes(like), like.nbytes) for like in likes)

    def restart(self, history: int, heard: dict[int, int]) -> None:
        self.in_flight.clear()
        self._payload.take()
        self.history, self.heard = history, heard

    def weight(self, rank: int, dtype: torch.dtype) -> float:
        """Rounded so that sums of weights are exact; else the rounding would act as a gradient."""
        unit = torch.finfo(dtype).eps / 2
        return max(round(self._weights[rank] / unit), 1) * unit

    def total_weight(self, dtype: torch.dtype) -> float:
        return sum(self.weight(rank, dtype) for rank in self.network.peers)

    def encode(self, block: Block, vector: Tensor, clock: int) -> Tensor:
        """Add `vector` to the next message, and overwrite it with what neighbors will decode."""
        part, signal, noise = self.codec.compress(vector, self._generator(block, clock))
        self.meter.signal += signal
        self.meter.noise += noise
        self._payload.add(part)
        return vector

    def encode_losslessly(self, vector: Tensor) -> None:
        self._payload.add(bytes(host_bytes(vector)))

    def _generator(self, block: Block, clock: int) -> torch.Generator:
        """Seeded anew for each block, so the random stream's whole state is the seed and clock."""
        if block.device not in self._generators:
            self._generators[block.device] = torch.Generator(block.device)
        name = f"{self.seed} {self.network.fabric.rank} {clock} {block.index}"
        seed = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little")
        return self._generators[block.device].manual_seed(seed)

    def send(self, *, lossless: bool = False) -> None:
        kind = Kind.LOSSLESS_STEP if lossless else Kind.STEP
        message = self.network.send(self.network.peers, kind, self._payload.take())
        self.in_flight.append(message)
        self.meter.message_bits += 8 * message.wire_bytes
        self.meter.parameter_steps += self._parameter_count

    def send_again(self) -> None:
        """After a resume, the neighbors lack the messages that were in flight at the save."""
        for _ in range(len(self.in_flight)):
            kind, payload, *_ = self.in_flight.popleft()
            self.in_flight.append(self.network.send(self.network.peers, kind, payload))

    def collect(self, block_count: int) -> dict[int, Reply]:
        """Wait for the replies to the oldest message in flight."""
        replies = {}
        for rank, message in self.network.receive(list(self.network.peers), Kind.STEP).items():
            with self.network.blaming(rank):
                parts = split_payload(memoryview(message.payload), block_count)
            replies[rank] = Reply(message.kind is Kind.LOSSLESS_STEP, deque(parts))
            self.heard[rank] = chain(message.checksum, self.heard[rank])
        self.history = chain(self.in_flight.popleft().checksum, self.history)
        return replies

    def discard_in_flight(self) -> None:
        while self.in_flight:
            self.network.receive(list(self.network.peers), Kind.STEP)
            self.in_flight.popleft()

    def add_replies(self, out: Tensor, replies: dict[int, Reply]) -> None:
        """out += sum_j W_ij c_j for the next block. All parts are checked before any is added."""
        compressed, lossless = [], []
        for rank, reply in replies.items():
            weight, part = self.weight(rank, out.dtype), reply.parts.popleft()
            with self.network.blaming(rank):
                if reply.lossless:
                    lossless.append((weight, require_finite(read_vector(part, out))))
                else:
                    compressed.append((weight, self._parse(part, out)))
        self.codec.accumulate(out, compressed)
        for weight, vector in lossless:
            out.add_(vector, alpha=weight)

    def _parse(self, part: memoryview, like: Tensor) -> object:
        try:
            return self.codec.parse(part, like)
        except MessageError as error:
            raise FrameError(str(error)) from error


def require_finite(vector: Tensor) -> Tensor:
    if not vector.isfinite().all():
        raise FrameError("a vector holds NaN or infinity")
    return vector
