"""One rank's copy of the model and its gossip state, kept in step with the user's parameters.

This is all that membership and checkpoints see of gossip.
"""

import math
from collections import deque
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from torch import Tensor
from torch.optim import Optimizer

from ..errors import GossipError
from ..settings import Settings
from ..stats import Meter
from ..transport.frames import Buffer
from ..transport.network import Network, WaitCalledOff
from ..transport.payloads import swap_number
from ..weights.block import Block
from ..weights.copies.follow import Copies, Gaps
from ..weights.copies.undoing import ErasureWatch, LoadWatch
from ..weights.edits import EditWatch
from ..weights.layout import WHOLE, Groups, Layout
from ..weights.moments import SecondMoments
from ..weights.tensors import checksum
from . import handover
from .coder import Coder
from .drain import Drain
from .effort import Effort
from .exchange import Exchange
from .keyframes import rebuild_pull
from .new_edge import JoiningEdge, NewEdge
from .recurrence import Gossip
from .shared_moments import SharedMoments
from .state import GossipState
from .timetable import FittedTimetable, Timetable

Recurrence = Callable[[GossipState, Exchange, Settings], Gossip]
Edge = TypeVar("Edge", bound=NewEdge)


class Replica:
    def __init__(
        self,
        optimizer: Optimizer,
        layout: Layout,
        network: Network,
        settings: Settings,
        meter: Meter,
        recurrence: Recurrence,
    ) -> None:
        self.settings = settings
        self.clock = 0  # gossip steps so far; neighbors' messages pair up by it
        self.idle_until = 0  # after a repair, a rank that was behind catches up without gossip
        self.intact = True  # whether p and s mean what they should
        self._optimizer, self._network, self._meter = optimizer, network, meter
        self._recurrence, self._traffic = recurrence, network.meter
        self.effort = Effort(network.unblocked_seconds)
        self._copies = Copies(optimizer, lambda: self.timetable.period)
        self._loads = LoadWatch()
        self._weights = settings.weights(network.rank)
        self._fetched: list[Block] = []
        self._jobs_when_whole: list[Callable[[], None]] = []
        self._start(layout, settings.seed)

    def _start(self, layout: Layout, seed: int) -> None:
        self.layout = layout
        period, delay, slices = self.settings.period, self.settings.delay, len(layout.slices)
        self.timetable = (
            Timetable(slices, period, delay) if period else FittedTimetable(slices, delay)
        )
        self.effort.forget_blocks()
        self._state = GossipState(layout, self.settings, self.timetable)
        self._moments = SecondMoments(self._optimizer, layout)
        shared = None
        if self.settings.share_moments:
            weights = {rank: w / self.settings.strength for rank, w in self._weights.items()}
            shared = SharedMoments(self._moments, weights, len(layout.blocks))
        coder = Coder(self.settings.codec, layout.blocks, shared, self._network.rank, seed)
        self._exchange = Exchange(
            self._network,
            self.settings,
            layout,
            coder,
            self._state.shares,
            self._meter,
            self.effort,
        )
        self._gossip = self._recurrence(self._state, self._exchange, self.settings)
        self._edits, self._gauge = EditWatch(layout), self._state.disagreement
        name = type(self._optimizer).__name__
        self._erasures = ErasureWatch(self._edits.settled.get(), self.timetable.period, name)

    @property
    def groups(self) -> Groups:
        return self._optimizer.param_groups

    def refresh(self, *, may_reshape: bool = True) -> None:
        """Follow parameters that were moved, added, frozen or unfrozen."""
        self._forget_fetched()
        if not self.layout.is_current(self.groups):
            self.flush()
            period, offload = self.settings.period, self.settings.offload
            layout = Layout(self.groups, period, offload=offload, shard=self.layout.shard)
            if layout.description == self.layout.description:
                for block, old in zip(layout.blocks, self.layout.blocks, strict=True):
                    block.is_changed = old.is_changed
                    if block.device != old.device:  # new edges' sums would stay behind
                        self._exchange.listeners.clear()
                self.layout = layout
                self._state.rebind(layout)
                self._edits.rebind(layout)
                self._moments.rebind(layout)
            elif may_reshape:
                self.intact = False
                self._start(layout, self._exchange.coder.seed)
        self.layout.load_copies()

    def notice_edits(self) -> None:
        fits, loaded = self._edits.fits_checkpoint(), self._edits.find_loaded()
        edit = self._copies.notice_edits(loaded=bool(loaded))
        if not (fits or edit.is_switch_since_save):
            self.intact = False
        if loaded and not edit.is_update:
            self._state.mark_loaded(loaded)
            if not edit.is_switch:
                self._loads.count(self.clock, self.timetable.period)

    def undo_edits(self) -> bool:
        """For a joiner, whose x is still p. Returns whether there were any."""
        if has_edits := bool(self._edits.find_loaded()):
            for block in self.layout.blocks:
                self._state.x.show_public(block)
            self.layout.store_copies()
            self._edits.settle(stepped=False)
            self._optimizer.zero_grad()  # the gradients belong to the loaded weights
        return has_edits

    def move_optimizer_state(self) -> None:
        """To the devices and dtypes of its parameters."""
        self._optimizer.load_state_dict(self._optimizer.state_dict())

    def require_finite(self) -> None:
        self.layout.require_finite(self.groups)

    def distrust_empty_weights(self) -> None:
        """A model from `to_empty` may hold NaN until its load, and no difference would mend p."""
        try:
            self.layout.require_finite(self.groups, self.layout.blocks)
        except GossipError:
            self.intact = False

    def inspect(self) -> Tensor:
        """Check the slice that is due, and a sample of every tensor, which it returns.

        An accelerator is awaited once for both, and for all that the step will read.
        """
        layout, sample = self.layout, self._edits.sample()
        if layout.is_on_accelerator:
            self._fetched = self._gossip.blocks_to_read(self.clock)
            for block in self._fetched:
                block.fetch()
        due = self._state.due(self.clock)
        layout.require_finite(self.groups, due or self._fetched[-1:])
        if not math.isfinite(sample.get().sum()):
            self.require_finite()
        self._erasures.before_gossip(sample.get())
        return sample.get()

    def _forget_fetched(self) -> None:
        while self._fetched:
            self._fetched.pop().forget_fetched()

    def flush(self) -> None:
        """Wait for the messages that are still being packed."""
        self._exchange.flush()

    def before_update(self) -> None:
        self._gossip.before_update()
        if self.layout.is_on_accelerator:
            self._exchange.read_ahead(self.layout.blocks)

    def updating(self) -> AbstractContextManager[None]:
        """Surrounds the optimizer's step."""
        return self._copies.watching()

    def step(self) -> bool:
        """Returns whether it sent a slice."""
        self.clock += 1
        has_sent = False
        if self.clock > self.idle_until and (self._network.peers or self._exchange.listeners):
            self.intact, has_sent = False, bool(self._state.due(self.clock - 1))
            try:
                self._gossip.step(self.clock - 1, self.groups)
                if not self.layout.blocks:
                    self._exchange.keep_pace()
            except WaitCalledOff:  # between two blocks, so only the order of the streams is lost
                self.intact, self.idle_until = self._gossip.is_differential, self.clock + 1
                raise
            self.intact = True
            self._meter.parameter_steps += self.layout.size
        self._network.stay_alive()
        return has_sent

    def disagreement(self) -> float:
        if not self._gossip.is_differential:
            return math.nan
        return self._gauge.value(self._total_weight())

    def _total_weight(self) -> float:
        return sum(map(self._weights.__getitem__, self._network.peers))

    def check_agreement(self) -> None:
        if self._gossip.is_differential:
            self._gauge.count_step(self.timetable.period, self._total_weight)

    def shared_moments(self, block: Block) -> list[Tensor]:
        return self._moments.views(block) if self.settings.share_moments else []

    def when_whole(self, job: Callable[[], None]) -> None:
        """Run it once the weights have settled, with the parts of this host's other ranks."""
        self._jobs_when_whole.append(job)

    def settle(self, *, stepped: bool, has_all_parts: bool = False) -> None:
        """Hand the parameters back to the user."""
        self._forget_fetched()
        self.layout.store_copies()
        self._edits.settle(stepped=stepped)
        if has_all_parts or self.layout.shard == WHOLE:
            self._copies.follow(stepped=stepped)
            while self._jobs_when_whole:
                self._jobs_when_whole.pop()()
        self._erasures.after_gossip(self._edits.settled, stepped=stepped)

    def greatest_lead(self) -> int:
        """How many steps apart the ranks of one run can be."""
        silent_steps = (
            self.layout.slices.count([]) + (self.timetable.period - 1) // self.timetable.slices
        )
        return self.settings.topology.world_size * (self.longest_delay() + 1 + silent_steps)

    def longest_delay(self) -> int:
        return self.timetable.period if self.settings.on_arrival else self.timetable.delay

    def most_blocks_under_way(self) -> int:
        """On one link, while this rank keeps to that link's pace."""
        slices_a_step = math.ceil(self.timetable.slices / self.timetable.period)
        return (self.longest_delay() + 2) * slices_a_step * max(1, *map(len, self.layout.slices))

    def fits_neighbors(self) -> bool:
        """Whether each stream can go on from where it stands. Every neighbor must call it."""
        histories = swap_number(self._network, self._exchange.history)
        return self._can_continue() and histories == self._exchange.heard

    def _can_continue(self) -> bool:
        return self.intact and self.clock >= self.idle_until

    def idle_through(self, clock: int) -> None:
        """Take steps without gossip up to this one, and then need key frames."""
        self.intact, self.idle_until = False, clock

    def send_again(self) -> None:
        self._exchange.send_again()

    def rebuild(self) -> None:
        self.intact = False
        rebuild_pull(self._state, self._exchange, self._network)
        self._gauge.observe_all()
        self.intact = True

    def plan_drain(self) -> Drain | None:
        """The repair without key frames, if this rank can do it. Every neighbor must call it."""
        if not (self.settings.repairs_locally and self._gossip.is_differential):
            return None
        drain = Drain(self._state, self._exchange, self._network)
        return drain if self.intact and drain.is_possible() else None

    def drain(self, drain: Drain) -> None:
        self.intact = False
        drain.run()
        self._gauge.observe_all()
        self.intact = True

    def open_edge(
        self, kind: type[Edge], rank: int, traces: deque[Buffer], forward: Callable[[Buffer], None]
    ) -> Edge:
        self.flush()
        if not (self._network.peers or self._exchange.listeners):  # p has stood still meanwhile
            self._state.adopt_parameters([])
            self._exchange.restart(0, {})
        return kind(rank, self._state, self._exchange, lambda: self.clock, traces, forward)

    def is_open(self, edge: NewEdge) -> bool:
        """False once p has jumped, or the parameters are others."""
        return edge in self._exchange.listeners.values()

    def close_edges_but(self, edges: Collection[NewEdge | None]) -> None:
        listeners = self._exchange.listeners
        for rank in [rank for rank, edge in listeners.items() if edge not in edges]:
            del listeners[rank]

    def hand_over(self, cargo: bytearray, their_frozen: int) -> None:
        differs = handover.frozen_checksum(self.layout.frozen) != their_frozen
        sends = differs and self.settings.init == "broadcast"
        records = {**self._copies.state(), "disagreement": self._gauge.state()}
        records["frozen withheld"] = differs and not sends
        handover.pack(cargo, self._optimizer, self.layout.frozen if sends else [], records)

    def take_over(self, edge: JoiningEdge, cargo: Buffer) -> None:
        """Become a copy of the donor: first as it was at its snapshot, then as it is now."""
        rest = edge.receive(cargo)
        self.layout.store_copies()
        records = handover.unpack(rest, self._optimizer, self.layout.frozen)
        self._copies.prepare_load(records)()
        self._copies.notice_edits(loaded=False)
        self._gauge.prepare_load(records.get("disagreement"))()
        edge.follow()
        self.clock, self.idle_until, self.intact = edge.their_clock, 0, True
        self.settle(stepped=False)

    def adopt_common_weights(self) -> None:
        """Start from weights that every rank is known to hold."""
        self._state.adopt_parameters(self._network.peers)
        self._gauge.restart()
        self._declare_agreement()

    def begin_average(self) -> tuple[list[Tensor], Callable[[], None]]:
        """The vectors to average in place, and the function that then updates the model."""
        self.intact = False
        self._exchange.discard_in_flight()
        self._state.adopt_parameters(self._network.peers)
        drifts = self._state.drifts()

        def finish() -> None:
            self._state.adopt_average(drifts)
            self._gauge.observe_all()
            self._declare_agreement()

        return [*self._state.public, *drifts], finish

    def gaps(self) -> Gaps:
        return self._copies.gaps()

    def _declare_agreement(self) -> None:
        self._exchange.agree(checksum(self._state.public))
        self.intact = True
        self.settle(stepped=False)

    def identity(self) -> dict[str, Any]:
        """All that must be the same for saved gossip state to mean anything."""
        rank, layout = self._network.rank, self.layout.checksum
        return {**self.settings.of_recurrence(), "rank": rank, "layout": layout}

    def state(self) -> dict[str, Any]:
        self.refresh(may_reshape=False)
        self.flush()
        return {
            "owner": self.identity(),
            "clock": self.clock,
            "intact": self._can_continue(),
            "seed": self._exchange.coder.seed,
            **self._traffic.state(),
            **self.timetable.state(),
            **({} if self.settings.period else {"lead": self.greatest_lead()}),
            **self._state.state(),
            **self._exchange.state(),
            **self._edits.state(),
            **self._copies.state(),
        }

    def prepare_load(self, saved: dict[str, Any] | None) -> Callable[[], None]:
        """Check saved state and return the function that loads it. None is a bare optimizer's."""
        clock, seed, loads = self.clock, self._exchange.coder.seed, []
        load_bytes = self._traffic.prepare_load(saved or self._traffic.state())
        if saved is not None:
            clock, seed = int(saved["clock"]), int(saved["seed"])
        if saved is not None and saved["intact"] and saved["owner"] == self.identity():
            parts = self._state, self._exchange, self._edits
            loads = [part.prepare_load(saved) for part in parts]
        always = [part.prepare_load(saved) for part in (self.timetable, self._copies)]

        def load() -> None:
            self.clock, self.idle_until, self._exchange.coder.seed = clock, 0, seed
            load_bytes()
            self.intact = bool(loads)
            self._exchange.listeners.clear()
            for load_part in (*loads, *always):
                load_part()

        return load
