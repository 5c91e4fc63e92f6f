"""A rank that gossips one part of each slice, and gets the other parts from its host's ranks."""

import contextlib
import enum
import os
from collections.abc import Iterator

import torch
from torch import nn

from ...errors import GossipError, PeerLostError
from ...gossip.replica import Replica
from ...settings import Settings
from ...transport.fabric import Fabric
from ...transport.network import HASTY_EXIT_SECONDS, Chore, Network
from ...weights.tensors import Flat, checksum
from ..average import outside_gossip
from ..node import Node
from ..start import describe
from ..team import Team
from .siblings import Local, SiblingLost, Siblings


class Call(enum.IntEnum):
    FAILURE = 0
    START = 1
    STEP = 2
    AVERAGE = 3
    CLOSE = 4


class LocalNode(Node):
    def __init__(
        self, fabric: Fabric, network: Network, replica: Replica, settings: Settings, local: Local
    ) -> None:
        self._siblings, self._host = Siblings(local, settings, self._find_chore), fabric.rank
        self._failure: PeerLostError | None = None
        self._missed_rounds = 0  # that this rank refused, and that its siblings may have taken
        super().__init__(fabric, network, replica, settings)
        try:
            self._share(Call.START)
            if settings.init == "broadcast":
                self._copy_from_first([Flat(tensor) for tensor in replica.layout.frozen])
        except BaseException:
            self.abandon()
            raise

    def _meet(self, fabric: Fabric) -> None:
        shared, own = describe(self._replica), self._replica.layout.description
        self._siblings.connect(
            {k: v for k, v in shared.items() if k not in own or k == "trainable parameters"}
        )
        self._copy_from_first(self._replica.layout.flats)
        super()._meet(fabric)

    def _find_chore(self) -> Chore | None:
        if self.has_unraised_failure():
            return self.raise_if_failed
        return self.start_repair if self.wants_repair() else Team(self).find_chore()

    def raise_if_failed(self) -> None:
        if self._failure is not None:
            raise self._failure
        super().raise_if_failed()

    @contextlib.contextmanager
    def _telling_failure(self) -> Iterator[None]:
        try:
            yield
        except GossipError:
            self._siblings.tell([Call.FAILURE, 0])
            raise

    def before_update(self) -> None:
        with self._telling_failure():
            super().before_update()

    def after_update(self) -> None:
        with self._telling_failure():
            clock = self.clock
            try:
                sample = self._gossip()
            except GossipError:
                self._missed_rounds += self.clock == clock
                raise
            while self._missed_rounds:  # or the parts drift apart until their waits form a circle
                self._missed_rounds -= 1
                self._replica.inspect()
                self._step_or_repair()
        self._share(Call.STEP, checksum([sample]))
        self._replica.check_agreement()

    def resume(self) -> None:
        self._missed_rounds = 0
        super().resume()

    def _outside_gossip(self, model: nn.Module | None) -> list[Flat]:
        return [] if self._siblings.rank else super()._outside_gossip(model)

    def average(self, model: nn.Module | None) -> None:
        extras = outside_gossip(self._replica.layout, model)
        with self._telling_failure():
            super().average(model)
        self._missed_rounds = 0
        self._share(Call.AVERAGE, len(extras))
        self._copy_from_first(extras)

    def close(self) -> None:
        """Relays at the end have moved each rank's own part."""
        is_sound = not (self._has_ended() or self.is_busy)
        try:
            self._leave_in_order()
            if is_sound:
                with contextlib.suppress(GossipError):  # a rank may just have ended
                    self._share(Call.CLOSE)
        finally:
            self.abandon()

    def _share(self, call: Call, check: int = 0) -> None:
        """Give each other what gossip has changed. `check` must be equal on all."""
        replica, siblings = self._replica, self._siblings
        changed = [
            block for block in replica.layout.blocks if block.is_changed or call is Call.START
        ]
        with self._leaving_if_lost():
            try:
                notes = siblings.swap([call, check, *(block.index for block in changed)])
                self._require_alike(notes, call, check)
            except GossipError:
                replica.settle(stepped=call is Call.STEP)
                raise
            for rank, (_, _, *indices) in notes.items():
                for block in map(replica.layout.shards[rank].__getitem__, indices):
                    siblings.copy(block.views, rank)
                    siblings.copy(replica.shared_moments(block), rank)
                    block.is_changed = False
        replica.settle(stepped=call is Call.STEP, has_all_parts=True)

    def _require_alike(self, notes: dict[int, list[int]], call: Call, check: int) -> None:
        for rank, note in notes.items():
            other = f"Within this host, {self._siblings.label(rank)}"
            if note[0] == Call.FAILURE:
                raise GossipError(f"{other} raised an error in this call. See its message.")
            if note[0] != call or (note[1] != check and call is not Call.STEP):
                raise GossipError(
                    f"{other} made another call than this rank. A host's ranks must all call "
                    "step(), average() and close() alike."
                )
            if note[1] != check:
                raise GossipError(
                    f"{other} holds other weights than this rank after the same step. Wrap the "
                    "model in DistributedDataParallel(model, process_group=local_group), and give "
                    "all ranks of a host the same learning rate and optimizer state."
                )

    def _copy_from_first(self, flats: list[Flat]) -> None:
        with self._leaving_if_lost(), torch.inference_mode():  # as a buffer made in it demands
            for flat in flats:
                self._siblings.copy([flat.vector.view(torch.uint8)], 0)
                flat.store()

    @contextlib.contextmanager
    def _leaving_if_lost(self) -> Iterator[None]:
        try:
            yield
        except SiblingLost as error:
            self._failure = PeerLostError(str(error), self._host)
            self._network.say_bye("it lost another rank of its host")
            self.abandon()
            raise self._failure from None

    def abandon(self) -> None:
        super().abandon()
        self._siblings.network.leave(HASTY_EXIT_SECONDS)

    def forget(self) -> None:
        super().forget()
        if os.getpid() == self._pid:
            self._siblings.network.say_bye()
