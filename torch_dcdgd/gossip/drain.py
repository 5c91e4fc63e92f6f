"""A repair with no key frames: every message that was under way is heard, and s follows the edges.

Step messages that a change of view overtook are kept. Each neighbor says which blocks it sent
last, and gives a checksum of its whole stream, which proves that none of them is missing.
"""

from typing import cast

from ..transport.frames import FrameError, chain_all
from ..transport.network import Network
from ..transport.payloads import receive_notes, send_note
from .exchange import Exchange
from .new_edge import NewEdge
from .state import GossipState


class Drain:
    def __init__(self, state: GossipState, exchange: Exchange, network: Network) -> None:
        """Every neighbor must make one. Their notes come after all that they sent before."""
        self._state, self._exchange, self._network = state, exchange, network
        send_note(network, network.peers, [exchange.whole_history(), *exchange.latest_blocks])
        self._notes = receive_notes(network, list(network.peers), None)
        listeners = cast(dict[int, NewEdge], exchange.listeners)
        self._new = {rank: listeners[rank] for rank in network.peers if rank in listeners}

    def is_possible(self) -> bool:
        known = self._state.shares.ranks
        if known is None or not self._network.peers.keys() <= known | self._new.keys():
            return False
        return all(map(self._has_whole_stream, self._network.peers))

    def _has_whole_stream(self, rank: int) -> bool:
        heard, leftovers = self._exchange.heard.get(rank), self._network.peers[rank].leftovers
        if rank in self._new:
            with self._network.blaming(rank):
                self._new[rank].hear_traces()
            heard = self._new[rank].heard
        note = self._notes[rank]
        has_blocks = len(note) > len(leftovers)
        return heard is not None and has_blocks and chain_all(leftovers, heard) == note[0]

    def run(self) -> None:
        state, exchange, peers = self._state, self._exchange, self._network.peers
        state.shares.keep_only(peers.keys() - self._new.keys())
        for rank, edge in self._new.items():
            state.shares.add(rank, edge.finish())
            del exchange.listeners[rank]
        for rank in peers:
            with self._network.blaming(rank):
                self._hear_leftovers(rank)
        state.clear_correction()  # it must sum to zero over the ranks that are there now
        histories = {rank: note[0] for rank, note in self._notes.items()}
        exchange.continue_from(exchange.whole_history(), histories)

    def _hear_leftovers(self, rank: int) -> None:
        state, exchange, note = self._state, self._exchange, self._notes[rank]
        leftovers = self._network.peers[rank].leftovers
        for index, message in zip(note[len(note) - len(leftovers) :], leftovers, strict=True):
            if not 0 <= index < len(state.blocks):
                raise FrameError(f"a note names block {index}, which does not exist")
            block = state.blocks[index]
            term, _ = exchange.coder.read(block, message.kind, message.payload)
            for sums in (state.pull, state.shares.kept.get(rank)):
                if sums is not None:
                    exchange.coder.add(sums[index], exchange.weights[block.dtype][rank], term)
