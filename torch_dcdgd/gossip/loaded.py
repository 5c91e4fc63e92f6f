"""The recurrence's exception for weights that the user loaded between two steps."""

from ..weights.block import Block
from .recurrence import Gossip


class GossipWithLoads(Gossip):
    """A loaded block travels once without loss, and is not pulled until it has.

    Its difference is as large as the weights, so compression noise would wreck them.
    """

    def pull(self, block: Block) -> None:
        if block.index not in self.state.loaded:
            super().pull(block)

    def publish(self, block: Block, clock: int, *, add_pull: bool) -> None:
        state = self.state
        if block.index not in state.loaded:
            super().publish(block, clock, add_pull=add_pull)
            return
        change = self.x.values(block) - state.public[block.index]
        self.exchange.send_losslessly(block, change, clock)
        self.x.adopt(block)
        state.pull[block.index].sub_(change, alpha=self.exchange.total_weight(block.dtype))
        state.loaded.remove(block.index)
        self.disagreement.discount(block.index, change)
