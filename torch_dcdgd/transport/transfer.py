"""Whole vectors of raw values, moved in chunks.

A receiver answers each chunk that it has used with a credit. A sender stays within a window of
them, which bounds the memory of both, and the time that other frames wait behind the chunks.
"""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from typing import NamedTuple

from torch import Tensor

from .frames import Kind
from .limits import VECTOR_WIDEST_WINDOW, VECTOR_WINDOW
from .network import Network
from .payloads import host_bytes, read_vector
from .progress import Progress
from .window import Window


class Move(NamedTuple):
    """Receiving a chunk from each of some ranks, and sending one to others."""

    sources: Collection[int]
    targets: Collection[int]


class Transfer:
    def __init__(self, network: Network, what: str, vectors: Iterable[Tensor]) -> None:
        total = sum(vector.nbytes for vector in vectors)
        self.progress = Progress(f"{what} on rank {network.rank}", total, network.now)
        self._network = network
        self._windows: defaultdict[int, Window] = defaultdict(
            lambda: Window(VECTOR_WINDOW, VECTOR_WIDEST_WINDOW)
        )
        self._sent_at: defaultdict[int, deque[float]] = defaultdict(deque)  # of the unconfirmed

    def window(self, ranks: Collection[int]) -> int:
        return min((self._windows[rank].size for rank in ranks), default=VECTOR_WINDOW)

    def choose(self, moves: list[Move]) -> Move:
        """Wait until one of the moves needs no wait, and return the first such.

        Ranks that both send and receive would deadlock if each insisted on one of the two.
        """
        while True:  # bounded: each round takes a credit
            full = [self._full(move.targets) for move in moves]
            index = self._network.wait_for_any(
                [
                    [(rank, Kind.VECTOR) for rank in move.sources]
                    + [(rank, Kind.CREDIT) for rank in ranks]
                    for move, ranks in zip(moves, full, strict=True)
                ]
            )
            self._take_credits(full[index])
            if not self._full(moves[index].targets):
                return moves[index]

    def send(self, ranks: Collection[int], chunk: Tensor) -> None:
        if not ranks:
            return
        self.choose([Move((), ranks)])
        for rank in ranks:
            self._network.peers[rank].vectors_unconfirmed += 1
            self._sent_at[rank].append(self._network.now())
        self._network.send(ranks, Kind.VECTOR, bytearray(host_bytes(chunk)))

    def receive(self, ranks: Collection[int], like: Tensor) -> dict[int, Tensor]:
        vectors = {}
        for rank, message in self._network.receive(ranks, Kind.VECTOR).items():
            with self._network.blaming(rank):
                vectors[rank] = read_vector(message.payload, like)
        self._network.send(ranks, Kind.CREDIT)
        self._network.note_progress()
        return vectors

    def finish(self) -> None:
        """Back to the narrowest window, so that the bytes counted do not depend on timing."""
        for rank in self._sent_at:
            while self._network.peers[rank].vectors_unconfirmed > VECTOR_WINDOW:
                self._take_credits([rank])

    def _full(self, ranks: Collection[int]) -> list[int]:
        peers = self._network.peers
        return [r for r in ranks if peers[r].vectors_unconfirmed >= self._windows[r].size]

    def _take_credits(self, ranks: list[int]) -> None:
        for rank in ranks:
            came_at, sent_at = self._network.take_credit(rank), self._sent_at[rank]
            # The first credits may be for an earlier transfer.
            if len(sent_at) > self._network.peers[rank].vectors_unconfirmed:
                self._windows[rank].note_round_trip(came_at - sent_at.popleft())
                self._windows[rank].note_arrival(came_at)
