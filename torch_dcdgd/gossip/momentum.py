"""Outer momentum: x also moves by a share of what the neighborhood has just sent.

With m = sum_j W_ij c_j, this rank's own c included, mixing becomes x += s + momentum * m. That move
is part of the next difference, so it is carried on and mixed again, with no buffer and no bytes.
"""

import itertools
from typing import cast

from ..settings import Settings
from ..weights.block import Block
from ..weights.kept import KeptError
from .exchange import Exchange, Replies
from .loaded import GossipWithLoads
from .state import GossipState


class MomentumGossip(GossipWithLoads):
    def __init__(self, state: GossipState, exchange: Exchange, settings: Settings) -> None:
        super().__init__(state, exchange, settings)
        self._momentum, self._kept = settings.momentum, cast(KeptError, state.x)

    def blocks_to_read(self, clock: int) -> list[Block]:
        """In half precision, mixing reads a block too."""
        due, exchange = super().blocks_to_read(clock), self.exchange
        oldest = itertools.islice(exchange.in_flight, 2 * len(due) + 2)
        mixed = (self.state.blocks[sent.block] for sent in oldest)
        return due + [block for block in mixed if block.is_narrow and block not in due]

    def hear(self, block: Block, replies: Replies) -> None:
        super().hear(block, replies)
        if block.index not in self.state.loaded:
            self._kept.add(block, self.exchange.neighborhood_move(block, replies, self._momentum))
