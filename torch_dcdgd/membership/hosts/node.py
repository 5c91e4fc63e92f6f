"""The membership of a rank on `Hosts`: it enters a job by itself, and lets others in."""

import contextlib
import os
from collections.abc import Collection
from typing import cast

from torch import nn

from ...errors import GossipError
from ...logs import warn
from ...transport.fabric import Fabric, SessionFabric
from ..node import Node
from ..roster import ViewChanged
from ..states import State
from .door import Door
from .entrance import Entrance
from .reception import Reception


def warn_of_ignored_load(what: str) -> None:
    warn(
        f"This host has joined a running job, so it keeps that job's {what} and ignores what was "
        "loaded after wrapping. Use dcdgd.load, or load only if `optimizer.clock` is 0."
    )


class HostsNode(Node):
    door: Door
    _has_finished = False
    _has_jumped = False  # the clock, since the last average
    _averaged_at: int | None = None

    def _meet(self, fabric: Fabric) -> None:
        self.door = Door(cast(SessionFabric, fabric), self._network, self._replica)
        self._roster.arrivals = self.door
        parts = fabric, self._network, self._roster, self._replica, self.door
        self._entrance, self._reception = Entrance(*parts), Reception(*parts)
        self.has_joined = self._entrance.enter(self.start_repair)

    def rejoin(self, holders: Collection[int]) -> None:
        """Give up this host's weights, and take those of one that trains."""
        self._life.rest_in(State.READY)
        self._replica.refresh()
        with self._life.doing(State.STARTING):
            self.has_joined = self._entrance.enter(self.start_repair, holders)

    def gather(self, numbers: list[int]) -> dict[int, list[int]]:
        """Each member's numbers, from -1 up. All call this at the same step."""
        self._repair_if_needed()
        members, own, ranges = self._roster.members, self._network.rank, None
        spread = [number if rank == own else -1 for rank in members for number in numbers]
        with contextlib.suppress(ViewChanged), self._life.doing(State.STARTING):
            ranges = self._roster.tree().extremes(spread)
            self._roster.tree().barrier()  # so that no host moves on before all have the answer
        if ranges is None:
            raise GossipError("A host was lost while the hosts were loading. Start this one again.")
        greatest = (high for _, high in ranges)
        return {rank: [next(greatest) for _ in numbers] for rank in members}

    def _prepare(self, *, may_reshape: bool = True) -> None:
        if self.has_joined:
            layout = self._replica.layout
            self._replica.refresh(may_reshape=may_reshape)
            if self._replica.layout is not layout:  # others' optimizers had no state when moved
                self._replica.move_optimizer_state()
            if self._replica.intact and self._replica.undo_edits():
                warn_of_ignored_load("weights")
        super()._prepare(may_reshape=may_reshape)

    def after_update(self) -> None:
        self._has_jumped, self.has_joined = self._has_jumped or self.has_joined, False
        super().after_update()
        if self._replica.settings.rejoins and self._life.resting is State.READY:
            self._welcome()

    def _repair(self) -> None:
        before = self.clock
        super()._repair()
        self._has_jumped |= self.clock - before > self._replica.greatest_lead()

    def _welcome(self) -> None:
        try:
            self._reception.serve()
        except GossipError as error:
            self._network.say_bye(str(error))
            self.abandon()
            raise
        if self.door.are_ready():
            self._roster.move_on()
            self._repair()

    def average(self, model: nn.Module | None) -> None:
        self._reception.pause_to_average()
        called_at = self.clock
        super().average(model)
        may_be_out_of_turn = self._has_jumped or self.has_joined
        self._averaged_at, self._has_jumped = self.clock, False
        if may_be_out_of_turn and self.clock - called_at > 2 * self._replica.greatest_lead():
            warn(
                f"This host called average() at step {called_at}, and did not train until the "
                f"others called it at step {self.clock}. If you average by `clock`, count each "
                "interval from the clock after the last average() returned."
            )

    def finish(self) -> None:
        self._reception.pause()
        self._has_finished = True
        super().finish()

    def abandon(self) -> None:
        super().abandon()
        if self._roster.arrivals is not None:  # else the port could not be opened
            self.door.close(failed=not self._has_finished, completed=self._has_finished)

    def forget(self) -> None:
        super().forget()
        if os.getpid() == self._pid:
            self.door.close(failed=False, completed=self._averaged_at == self.clock)
