"""Exchanges among all ranks of a connected part, along the edges of its spanning tree."""

from collections import deque

import torch
from torch import Tensor

from ..transport.network import Network
from ..transport.payloads import chunks, receive_notes, send_note
from ..transport.transfer import Move, Transfer
from .view import Place


class Tree:
    def __init__(self, network: Network, place: Place) -> None:
        self._network, self._children = network, place.children
        self._parents = [] if place.parent is None else [place.parent]

    def extremes(self, numbers: list[int]) -> list[tuple[int, int]]:
        """The least and the greatest of each number over all ranks."""
        network = self._network
        note = [signed for number in numbers for signed in (-number, number)]
        below = receive_notes(network, self._children, len(note))
        note = [max(column) for column in zip(note, *below.values(), strict=True)]
        for parent in self._parents:
            send_note(network, [parent], note)
            note = receive_notes(network, [parent], len(note))[parent]
        send_note(network, self._children, note)
        return [(-negated, most) for negated, most in zip(note[::2], note[1::2], strict=True)]

    def barrier(self) -> None:
        self.extremes([])

    def broadcast(self, vectors: list[Tensor], what: str = "Copying the first weights") -> None:
        """Overwrite the vectors with those of the lowest rank."""
        transfer = Transfer(self._network, what, vectors)
        for chunk in chunks(vectors):
            self._pass_down(transfer, chunk)
        transfer.finish()

    def average(self, vectors: list[Tensor]) -> None:
        """Overwrite the vectors with their mean, which has the same bits on every rank.

        The first chunks come down while later ones go up, so both directions of a link work.
        """
        transfer = Transfer(self._network, "Averaging the model", vectors)
        up, down = Move(self._children, self._parents), Move(self._parents, self._children)
        to_go_up, to_come_down = deque(chunks(vectors)), deque[Tensor]()
        while to_go_up or to_come_down:
            moves = [move for move, left in ((down, to_come_down), (up, to_go_up)) if left]
            if transfer.choose(moves) is down:
                self._pass_down(transfer, to_come_down.popleft())
            else:
                self._pass_up(transfer, to_go_up[0])
                to_come_down.append(to_go_up.popleft())
        transfer.finish()

    def _pass_up(self, transfer: Transfer, chunk: Tensor) -> None:
        # Subtrees pass up means, formed in float64, so that equal values stay as they are.
        own = chunk.cpu().double()
        shift = torch.zeros_like(own)
        for child, mean in transfer.receive(self._children, chunk).items():
            theirs = mean.cpu().double()
            shift.add_(torch.where(theirs == own, 0, theirs - own), alpha=self._children[child])
        chunk.copy_((own + shift / (1 + sum(self._children.values()))).to(chunk.dtype))
        transfer.send(self._parents, chunk)

    def _pass_down(self, transfer: Transfer, chunk: Tensor) -> None:
        for vector in transfer.receive(self._parents, chunk).values():
            chunk.copy_(vector)
        transfer.send(self._children, chunk)
        transfer.progress.advance(chunk.nbytes)
