"""A block's change as the payload of a message, and back."""

import functools
import hashlib
from concurrent.futures import Future

import torch
from torch import Tensor

from ..compressors.base import MessageError
from ..compressors.codec import Codec
from ..compressors.on_device import Finish
from ..compressors.pieces import piece_sizes
from ..transport.frames import Buffer, FrameError, Kind
from ..transport.outbox import in_background
from ..transport.payloads import read_vector, require_finite
from ..weights.block import Block
from .shared_moments import Part, SharedMoments

Reading = tuple[object, Part | None]


class Coder:
    def __init__(
        self, codec: Codec, blocks: list[Block], moments: SharedMoments | None, rank: int, seed: int
    ) -> None:
        self.seed, self.moments = seed, moments
        self._codec, self._rank = codec, rank
        self._generators: dict[torch.device, torch.Generator] = {}
        self._sizes = [piece_sizes(block.sizes) for block in blocks]
        self._readings: dict[int, tuple[Buffer, Future[Reading]]] = {}  # by the payload's id

    def compress_blocks_whole(self) -> None:
        """Give up the separate scale of each tensor."""
        self._sizes = [None] * len(self._sizes)

    def most_bytes(self, block: Block) -> int:
        coded = self._codec.max_bytes(block.scratch, self._sizes[block.index])
        extra = self.moments.most_bytes(block) if self.moments else 0
        return max(coded, block.scratch.nbytes) + extra

    def encode(self, block: Block, vector: Tensor, clock: int) -> Finish:
        """Overwrite `vector` with what neighbors will decode. The rest may run on any thread."""
        generator = self._generator(block.device, block, clock)
        finish = self._codec.start(vector, generator, self._sizes[block.index])
        if not self.moments:
            return finish
        if block.origin != block.device:
            generator = self._generator(block.origin, block, clock)
        attach = self.moments.prepare(block, generator)

        def finish_with_moments() -> tuple[bytes, float, float]:
            payload, signal, noise = finish()
            return attach(payload), signal, noise

        return finish_with_moments

    def _generator(self, device: torch.device, block: Block, clock: int) -> torch.Generator:
        """Seeded anew for each block, so the random stream's whole state is the seed and clock."""
        if device not in self._generators:
            self._generators[device] = torch.Generator(device)
        name = f"{self.seed} {self._rank} {clock} {block.index}"
        seed = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little")
        return self._generators[device].manual_seed(seed)

    def read(self, block: Block, kind: Kind, payload: Buffer) -> Reading:
        """A change, checked: a tensor if it came without loss, or else parsed."""
        if kind is not Kind.STEP:
            return require_finite(read_vector(payload, block.scratch)), None
        try:
            begun = self._readings.pop(id(payload), None)
            return begun[1].result() if begun else self._parse(block, payload)
        except MessageError as error:
            raise FrameError(str(error)) from error

    def read_ahead(self, block: Block, kind: Kind, payload: Buffer) -> None:
        """Begin a later `read` on the coder's thread."""
        if kind is Kind.STEP and self._codec.parses_on_host and id(payload) not in self._readings:
            job = functools.partial(self._parse, block, payload)
            self._readings[id(payload)] = payload, in_background(job)

    def forget_readings(self) -> None:
        self._readings.clear()

    def _parse(self, block: Block, message: Buffer) -> Reading:
        payload, part = memoryview(message), None
        if self.moments:
            part, payload = self.moments.detach(block, payload)
        return self._codec.parse(payload, block.scratch, self._sizes[block.index]), part

    def add(self, out: Tensor, weight: float, term: object) -> None:
        if isinstance(term, Tensor):
            out.add_(term, alpha=weight)
        else:
            self.add_parsed(out, [(weight, term)])

    def add_parsed(self, out: Tensor, terms: list[tuple[float, object]]) -> None:
        """Several at once take one pass."""
        self._codec.accumulate(out, terms)
