"""The other ranks of this host: notes to and from them, and copies of their values.

Notes go over links of our own, so that a rank that waits here still sees a sibling die, and still
takes part in its rail's repairs. Two rails could otherwise wait for each other across two hosts.
"""

import contextlib
from collections.abc import Callable
from typing import NoReturn, Protocol

import torch
from torch import Tensor

from ...errors import GossipError, PeerLostError
from ...settings import Settings
from ...transport import rendezvous
from ...transport.fabric import StoreFabric
from ...transport.frames import FrameError, Message
from ...transport.network import Chore, Network
from ...transport.payloads import receive_notes, send_note
from ...transport.peer import Peer
from ...transport.watch import Watch


class Local(Protocol):
    @property
    def fabric(self) -> StoreFabric: ...

    def broadcast(self, vector: Tensor, source: int) -> None: ...


class Siblings:
    failure: PeerLostError | None = None

    def __init__(
        self, local: Local, settings: Settings, find_chore: Callable[[], Chore | None]
    ) -> None:
        self._local, self._fabric, self._find_chore = local, local.fabric, find_chore
        fabric, self._timeout = local.fabric, settings.timeout
        self.rank = fabric.rank
        others = [rank for rank in range(fabric.world_size) if rank != fabric.rank]
        self.network = Network(fabric, others, 0, Watch(fabric, self._timeout, settings.patience))
        self.network.supervisor = self
        self._unread = 0

    def connect(self, shared: dict[str, object]) -> None:
        session, _ = rendezvous.meet(self._fabric, shared, {}, self._timeout)
        self.network.connect(self._fabric, session)

    def tell(self, note: list[int]) -> None:
        """For a rank that will not wait for the others' notes of this call."""
        with contextlib.suppress(GossipError):  # a later wait meets the same fault
            self._read_all()  # or failed calls in a row would fill the queue
        self._send(note)

    def _send(self, note: list[int]) -> None:
        send_note(self.network, self.network.peers, note)
        self._unread += 1

    def _read_all(self) -> dict[int, list[int]]:
        """Returns the latest."""
        notes = {}
        while self._unread:
            notes = receive_notes(self.network, list(self.network.peers), None)
            self._unread -= 1
        return notes

    def swap(self, note: list[int]) -> dict[int, list[int]]:
        """Each rank's note, this one's too, in the order of the ranks."""
        self._send(note)
        return dict(sorted({**self._read_all(), self.rank: note}.items()))

    def copy(self, views: list[Tensor], source: int) -> None:
        """Give all ranks one rank's values. Call it after a `swap`, which shows that all will."""
        if not views:
            return
        vector = torch.cat(views) if len(views) > 1 else views[0]
        try:
            self._local.broadcast(vector, source)
        except RuntimeError as error:
            self.lose(source, f"or another could not share its values ({error})")
        if source != self.rank and len(views) > 1:
            for view, part in zip(views, vector.split([len(v) for v in views]), strict=True):
                view.copy_(part)

    def label(self, rank: int) -> str:
        return self._fabric.label(rank)

    def on_control(self, peer: Peer, message: Message) -> None:
        raise FrameError(f"a {message.kind.name} message has no place within a host")

    def find_chore(self, missing: list[Peer]) -> Chore | None:
        return self.network.find_fault(missing) or self._find_chore()

    def lose(self, rank: int, fault: str) -> NoReturn:
        raise SiblingLost(
            f"Lost a rank of this host: {self.label(rank)} {fault}. A host's ranks act as one, so "
            "this one has left too. state_dict() can still be saved and resumed from.",
            rank,
        )


class SiblingLost(PeerLostError):
    """Its `rank` counts within the host."""
