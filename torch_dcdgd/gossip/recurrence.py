"""The recurrence. docs/reference/algorithm.md derives it from the paper's Algorithm 1.

A rank has its parameters x, the copy p that its neighbors know, and their pull
s = sum_j W_ij (p_j - p_i). After the optimizer has moved x:

    for the slice sent `delay` steps ago:   s += sum_j W_ij (c_j - c_i);  x += s
    for this step's slice:                  c = C(x - p);  send c;  p += c;  x = p
"""

from ..settings import Settings
from ..weights.block import Block
from ..weights.layout import Groups
from .exchange import Exchange, Replies
from .state import GossipState


class Gossip:
    is_differential = True  # s = sum_j W_ij (p_j - p_i), where p is the sum of the messages

    def __init__(self, state: GossipState, exchange: Exchange, settings: Settings) -> None:
        self.state, self.exchange = state, exchange
        self.x, self.correction, self.disagreement = state.x, state.correction, state.disagreement
        self._timetable, self._on_arrival = state.timetable, settings.on_arrival
        is_fixed = settings.period and not settings.on_arrival
        self._schedule = self._after_delay if is_fixed else self._in_turn

    def before_update(self) -> None:
        """Called before the optimizer moves x, for methods that need to know by how much."""

    def blocks_to_read(self, clock: int) -> list[Block]:
        """Those whose parameters the coming step will look at."""
        return self.state.due(clock)

    def step(self, clock: int, groups: Groups) -> None:
        self.exchange.flush()
        if self.correction is not None:
            self.correction.apply(self.state.blocks, groups)
        self._schedule(clock)

    def _after_delay(self, clock: int) -> None:
        # With one slice both ways, x += s folds into the difference while the block is in cache.
        # Two slices are independent, so send first: the link stays busy during the wait.
        one_slice = self._timetable.delay == self._timetable.period
        for block in self.state.due(clock):
            if one_slice:
                self.absorb(block)
            self.publish(block, clock, add_pull=one_slice)
        if not one_slice:
            for block in self.state.due(clock - self._timetable.delay):
                self._mix(block)

    def _in_turn(self, clock: int) -> None:
        """The mean is kept if a block is pulled once between two sends, whenever that is."""
        exchange, due = self.exchange, self.state.due(clock)
        self._timetable.advance()
        for block in due:
            with exchange.effort.working():
                if exchange.in_flight and exchange.in_flight[0].block == block.index:
                    self._mix(block)
                self.publish(block, clock, add_pull=False)
            if self.correction is not None:
                self.correction.periods[block.index] = self._timetable.period
        while exchange.in_flight and self._is_time_to_mix(exchange.in_flight[0].block, clock):
            with exchange.effort.working():
                self._mix(self.state.blocks[exchange.in_flight[0].block])

    def _is_time_to_mix(self, index: int, clock: int) -> bool:
        if self._on_arrival:
            return self.exchange.have_replies_come()
        return self.exchange.sent_at[index] + self._timetable.delay <= clock

    def _mix(self, block: Block) -> None:
        self.absorb(block)
        self.pull(block)

    def absorb(self, block: Block) -> None:
        if replies := self.exchange.take_replies(block):
            self.hear(block, replies)
        self.disagreement.observe(block.index)
        if self.correction is not None:
            self.correction.absorb(block, self.state.pull[block.index])

    def hear(self, block: Block, replies: Replies) -> None:
        """s += sum_j W_ij c_j"""
        self.exchange.add(replies, self.state.pull[block.index])

    def pull(self, block: Block) -> None:
        """x += s"""
        self.x.add_pull(block)

    def publish(self, block: Block, clock: int, *, add_pull: bool) -> None:
        """c = C(x - p);  p += c;  x = p;  and this rank's own term of s, so c need not be kept."""
        change = self.exchange.send(block, self.x.difference(block, add_pull=add_pull), clock)
        self.x.advance(block, change, self.exchange.total_weight(block.dtype))
