"""A rank's membership as one state machine: it starts, steps, repairs, averages and closes.

Whatever disturbs gossip (a lost link, a checkpoint, new parameters) moves the network to a new
view. The change spreads from neighbor to neighbor, and each rank answers it with `_repair`.
states.py names the states.
"""

import contextlib
import os
from collections.abc import Callable, Collection
from typing import cast

from torch import Tensor, nn

from ..errors import GossipError
from ..gossip.replica import Replica
from ..logs import log, warn
from ..settings import Settings
from ..stats import Traffic
from ..transport.fabric import Fabric, SessionFabric, StoreFabric
from ..transport.network import HASTY_EXIT_SECONDS, Network
from ..transport.watch import Watch
from ..weights.tensors import Flat
from .average import compute_average, outside_gossip, shapes_checksum
from .pace.tuner import Tuner
from .repair import Remedy, realign, take_survey
from .roster import PeerFinished, Roster, ViewChanged
from .start import join_ranks
from .states import Lifecycle, State
from .team import Team
from .view import View


def make_network(fabric: Fabric, settings: Settings) -> Network:
    neighbors = (
        {} if isinstance(fabric, SessionFabric) else settings.topology.neighbors(fabric.rank)
    )
    return Network(fabric, neighbors, View(), Watch(fabric, settings.timeout, settings.patience))


class Node:
    has_joined = False  # a job that was already running, and has not stepped in it yet

    def __init__(
        self, fabric: Fabric, network: Network, replica: Replica, settings: Settings
    ) -> None:
        self._network, self._replica, self._life = network, replica, Lifecycle()
        self.settings, team = settings, Team(self)
        team.require_room_for(settings)
        self._roster = network.supervisor = Roster(fabric, network, settings, self._life, team)
        self._tuner = None if settings.period else Tuner(network, replica, self._roster.place)
        self._timeout = settings.timeout
        self._averages = self._own_averages = 0  # the former counts those before a join too
        self._turn = self._turn_due = 0  # see Survey.turns; a postponed repair is due at the latter
        self._commit_average: Callable[[], None] | None = None
        self._pid = os.getpid()
        try:
            with self._life.doing(State.STARTING):
                self._meet(fabric)
                self._repair_if_needed()
            replica.distrust_empty_weights()
        except BaseException as error:
            network.say_bye(str(error))  # neighbors that are connected already learn the cause
            self.abandon()
            raise
        team.join()

    def _meet(self, fabric: Fabric) -> None:
        join_ranks(cast(StoreFabric, fabric), self._network, self._roster, self._replica)

    @property
    def state(self) -> State:
        return self._life.state

    @property
    def clock(self) -> int:
        return self._replica.clock

    @property
    def is_busy(self) -> bool:
        return self._life.is_busy

    def traffic(self) -> Traffic:
        if not self.is_busy:
            self._replica.flush()
        meter, links = self._network.meter, tuple(self._network.peers)
        members, disagreement = self._roster.members, self._replica.disagreement()
        return Traffic(*meter.totals(), links, members, disagreement, meter.neighbors())

    def before_update(self) -> None:
        self._prepare()
        self._replica.before_update()

    def after_update(self) -> None:
        self._gossip()
        self._replica.settle(stepped=True)
        self._replica.check_agreement()
        if self.settings.catch_up:
            self._catch_up()

    def _gossip(self) -> Tensor:
        """Returns a sample of the weights as the optimizer left them."""
        self._refresh()
        sample = self._replica.inspect()
        self._repair_if_needed()
        if self._tuner is not None:
            self._tuner.count_update()
        self._step_or_repair()
        return sample

    def _catch_up(self) -> None:
        """Rounds without an update, once a neighbor leads by more than jitter would explain."""
        period, blocks = self._replica.timetable.period, len(self._replica.layout.blocks)
        if self._network.messages_behind() > min(period - 1, max(period // 4, 1)) * blocks / period:
            for _ in range(2 * period):
                if self.is_behind():
                    self.relay_aside()

    def resume(self) -> None:
        """A checkpoint was loaded. The next activity checks it against the neighbors'."""
        self._life.rest_in(State.RESUMED)

    def _prepare(self, *, may_reshape: bool = True) -> None:
        self.raise_if_failed()
        self._refresh() if may_reshape else self._replica.refresh(may_reshape=False)
        self._replica.notice_edits()
        self._repair_if_needed()

    def _refresh(self) -> None:
        self._replica.refresh()
        self._turn = self._replica.clock + self._averages + 1

    def _step_or_repair(self) -> None:
        with self._life.doing(State.STEPPING):
            try:
                self._step()
            except ViewChanged:
                self._repair()  # its key frames carry this step's update

    def _step(self) -> None:
        has_sent = self._replica.step()
        if self._tuner is not None:
            self._tuner.after_step(has_sent=has_sent)

    def _repair_if_needed(self) -> None:
        broken = not self._replica.intact and self._life.resting is not State.POSTPONED
        if broken or self._life.is_out_of_step or self._roster.has_news():
            self.start_repair()
        while self._life.resting is State.POSTPONED and self._turn >= self._turn_due:
            self._convene()

    def _convene(self) -> None:
        self._replica.require_finite()
        self._turn = max(self._turn, self._turn_due)
        with contextlib.suppress(ViewChanged), self._life.doing(State.CONVENING):
            self._roster.tree().barrier()
        self._repair()

    def wants_repair(self) -> bool:
        roster = self._roster
        if self._has_ended():
            return False
        interrupted = self._life.is_out_of_step and not self.is_busy and roster.has_losses()
        return interrupted or roster.has_news()

    def start_repair(self) -> None:
        self._replica.require_finite()
        self._roster.move_on(
            new_generation=self._life.is_out_of_step or not self._roster.has_news()
        )
        self._repair()

    def _repair(self) -> None:
        with self._life.doing(State.REPAIRING):
            self._replica.require_finite()  # a step checks only its slice
            while True:  # bounded: views only grow
                with contextlib.suppress(ViewChanged):
                    self._life.rest_in(self._realign())
                    break
            self._network.forget_leftovers()
        if message := self._roster.report_losses():
            # Where links come back a loss can recur, and Python shows a text only once.
            warn(f"At step {self.clock}: {message}" if self.settings.rejoins else message)

    def _realign(self) -> State:
        resuming = self._life.resting is State.RESUMED
        if self._tuner is not None:
            self._tuner.restart()
        survey = take_survey(
            self._roster.tree(),
            self._replica,
            resuming=resuming,
            averages=self._averages,
            turn=self._turn,
        )
        if max(survey.averages) > self._averages:
            self._finish_average()  # some rank did, so every rank holds the result
        self._commit_average, self._averages = None, max(survey.averages)
        # A loss calls ranks to a repair wherever they are, even just before the user's unfreezing.
        if self._roster.has_losses() and survey.is_amid_reshape():
            self._turn_due = max(survey.turns)
            self._replica.idle_through(self._turn_due - self._averages - 1)
            return State.POSTPONED
        how, rank, step = realign(self._replica, survey), self._network.rank, max(survey.clocks)
        log.info("Rank %d is in step with its neighbors at step %d, %s.", rank, step, how.value)
        is_inexact = how is Remedy.REBUILD and not self.settings.on_arrival
        if is_inexact and resuming and step > 0 and rank == self._roster.members[0]:
            warn(
                "The ranks' checkpoints do not continue one run exactly (other steps, ranks, "
                "weights or settings). Gossip restarts from the loaded weights through key "
                "frames: correct, but not bit for bit. If these are each rank's own files, load "
                'the model after wrapping or pass init="keep", as wrapping broadcasts weights.'
            )
        return State.READY

    def is_behind(self) -> bool:
        """Whether a neighbor has taken a step that this rank has not."""
        ready = self._life.resting is State.READY and not self._has_ended()
        return ready and self._network.messages_behind() > 0

    def would_catch_up_with(self, ranks: Collection[int]) -> bool:
        may = self.settings.catch_up and self.is_behind()
        return may and self._network.messages_behind(ranks) > 0

    def relay(self) -> None:
        """A step with no update, so that ranks with more batches can go on."""
        self._replica.before_update()
        self._replica.inspect()
        with self._life.doing(State.STEPPING):
            self._step()
        self._replica.settle(stepped=False)

    def relay_aside(self) -> None:
        """The same, outside a meeting of this wrapper's ranks."""
        self._prepare(may_reshape=False)
        try:
            self.relay()
        except ViewChanged:
            self._repair()
            self._replica.settle(stepped=False)

    def _gather(self, extras: int = 0) -> None:
        """Keep gossiping until every rank has arrived, and end on the same step as they do."""
        while self._life.resting is State.POSTPONED:  # bounded: the turns are equal afterwards
            self._convene()
        own = [self._replica.clock, int(self.state is State.CLOSING), extras]
        with self._life.doing(State.GATHERING):
            (_, latest), purposes, shapes = self._roster.tree().extremes(own)
        if purposes[0] != purposes[1]:
            raise GossipError("Some ranks called average() and others close(). Call both on all.")
        if shapes[0] != shapes[1]:
            raise GossipError(
                "Ranks differ in the buffers or frozen parameters given to average(). Pass the "
                "same model on every rank, or none on any."
            )
        while self._replica.clock < latest:
            self.relay()

    def average(self, model: nn.Module | None) -> None:
        self._prepare()
        replica, goal = self._replica, self._own_averages + 1
        replica.require_finite()
        extras = self._outside_gossip(model)
        with self._life.doing(State.AVERAGING):
            while self._own_averages < goal:
                try:
                    self._gather(shapes_checksum(extras))
                    tree = self._roster.tree()
                    self._commit_average = compute_average(tree, replica, extras)
                    tree.barrier()
                    self._finish_average()
                except ViewChanged:
                    self._repair()

    def _outside_gossip(self, model: nn.Module | None) -> list[Flat]:
        return outside_gossip(self._replica.layout, model)

    def _finish_average(self) -> None:
        commit, self._commit_average = self._commit_average, None
        if commit is not None:
            commit()
            self._averages += 1
            self._own_averages += 1

    def close(self) -> None:
        """Leave once every rank has finished."""
        try:
            self._leave_in_order()
        finally:
            self.abandon()

    def _leave_in_order(self) -> None:
        # It is busy if a signal handler calls.
        if not (self._has_ended() or self.is_busy or self._leaves_as_not_finite()):
            with contextlib.suppress(PeerFinished):
                self.finish()
            self._life.rest_in(State.CLOSED)
            self._network.leave(self._timeout)

    def _leaves_as_not_finite(self) -> bool:
        """The user may have caught that error. Such a rank has nothing to relay."""
        self._replica.refresh(may_reshape=False)
        try:
            self._replica.require_finite()
        except GossipError as error:
            log.warning("Leaving without waiting for the other ranks, since %s", error)
            self._network.say_bye("its weights are not finite, and it sent none of them")
            return True
        return False

    def finish(self) -> None:
        """Relay until every rank has finished."""
        with self._life.doing(State.CLOSING):
            self._prepare(may_reshape=False)
            while True:  # bounded: views only grow
                try:
                    self._gather()
                    # No rank may step another wrapper while some still relay for it.
                    self._roster.tree().barrier()
                    return
                except ViewChanged:
                    self._repair()

    def abandon(self) -> None:
        """Leave now. Ranks that still need this one see a lost peer."""
        self._life.rest_in(State.CLOSED)
        self._network.leave(HASTY_EXIT_SECONDS)

    def forget(self) -> None:
        """The wrapper was garbage-collected, perhaps on another thread, so do not wait."""
        if os.getpid() == self._pid:  # a forked data loader must not speak on its parent's links
            self._life.rest_in(State.CLOSED)
            self._network.say_bye()

    def _has_ended(self) -> bool:
        return self._life.resting is State.CLOSED or self._roster.failure is not None

    def has_unraised_failure(self) -> bool:
        return self._roster.failure is not None and not self._network.has_left

    def raise_if_failed(self) -> None:
        self._roster.raise_if_failed()
