"""The greatest of some numbers over all ranks, found along the tree while training goes on."""

from collections.abc import Collection

from ...transport.frames import FrameError, Kind
from ...transport.network import Network
from ...transport.payloads import pack_integers, parse_integers
from ..view import Place

NO_VOTE = -(2**62)


class Poll:
    def __init__(self, network: Network, place: Place, numbers: list[int]) -> None:
        self._network, self._numbers = network, numbers
        parents = [] if place.parent is None else [place.parent]
        # Whom to hear, and whom to tell then: first up the tree, then down.
        self._legs: list[tuple[Collection[int], Collection[int]]] = [
            (place.children, parents),
            (parents, place.children),
        ]

    def advance(self) -> None:
        """Pass on what has come, without waiting."""
        while self._legs and self._network.have_come(self._legs[0][0], Kind.VOTE):
            self._pass_on()

    def result(self) -> list[int]:
        while self._legs:
            self._pass_on()
        return self._numbers

    def _pass_on(self) -> None:
        senders, receivers = self._legs[0]
        for rank, message in self._network.receive(senders, Kind.VOTE).items():
            with self._network.blaming(rank):
                theirs = parse_integers(message.payload)
                if len(theirs) != len(self._numbers) or max(map(abs, theirs)) > -NO_VOTE:
                    raise FrameError("a vote does not hold the numbers that were due")
            self._numbers = list(map(max, self._numbers, theirs))
        self._network.send(receivers, Kind.VOTE, pack_integers(self._numbers))
        del self._legs[0]
