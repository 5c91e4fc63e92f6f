"""A host's way into a job: it founds one with the others, or copies a host that already trains.

It founds only while no host that it can reach trains, so fresh weights never enter a running job.
"""

import contextlib
import secrets
from collections.abc import Callable, Collection

from ...errors import PeerLostError
from ...gossip.handover import frozen_checksum
from ...gossip.new_edge import JoiningEdge
from ...gossip.replica import Replica
from ...logs import log, warn
from ...stats import format_bytes
from ...transport.differences import mismatch
from ...transport.fabric import Fabric
from ...transport.frames import FrameError, Kind
from ...transport.network import Network
from ...transport.payloads import pack_integers
from ..roster import Roster, ViewChanged
from ..start import FirstWeights
from .door import Door
from .visit import Visit

JOB_BITS = 60
_LOOK_SECONDS = 0.1
_RELINK_SECONDS = 10.0  # after an attempt that failed, for the links to form again
_NOTICE_SECONDS = 15.0
_OF_A_RUNNING_JOB = (
    " That host's job is running: parameters that it has unfrozen or added on the way must be so "
    "here before wrapping."
)


class Entrance:
    def __init__(
        self, fabric: Fabric, network: Network, roster: Roster, replica: Replica, door: Door
    ) -> None:
        self._fabric, self._network, self._roster = fabric, network, roster
        self._replica, self._door, self._settings = replica, door, replica.settings
        self._neighbors = self._settings.topology.neighbors(fabric.rank)
        self._next_notice = fabric.now() + _NOTICE_SECONDS
        self._told_of: set[int] = set()

    def enter(self, repair: Callable[[], None], holders: Collection[int] = ()) -> bool:
        """Returns whether it joined a running job. `repair` gets in line with the neighbors.

        If some ranks are known to be `holders` of a job's weights, it founds none.
        """
        now, timeout = self._fabric.now, self._settings.timeout
        # Weights travel from neighbor to neighbor, so this host's turn may be the last.
        one_hop = timeout + self._settings.patience
        deadline, limit = now() + timeout, now() + one_hop * (self._fabric.world_size - 1)
        rest = 0.0
        while now() < limit:
            self._door.set_job(None)
            self._roster.start_over()
            if donor := self._gather(now() + rest, deadline, limit, holders):
                limit = min(limit, now() + one_hop)
                if self._copy(donor):
                    repair()
                    if self._network.peers:
                        self._replica.settle(stepped=False)
                        return True
                deadline = now() + timeout
            elif holders:
                if now() < limit:
                    raise self._absence(list(self._neighbors))
            elif self._found(repair):
                return False
            else:
                # Giving up makes the next host give up. That wave could circle a ring for ever,
                # unless hosts rest for longer than it takes to come round.
                rest = min(max(2 * rest, _LOOK_SECONDS), _RELINK_SECONDS)
            deadline = max(deadline, now() + rest + min(_RELINK_SECONDS, timeout))
        raise PeerLostError(
            f"Every attempt to join the job within patience={self._settings.patience:g} s broke "
            "off, or no neighbor had weights to give. A transfer starts again when its donor is "
            "lost or calls average().",
            self._fabric.rank,
        )

    def _gather(
        self, earliest: float, deadline: float, limit: float, holders: Collection[int]
    ) -> Visit | None:
        """Wait for a host that trains, or else for all neighbors, or for the deadline."""
        door, ahead = self._door, self._ahead_in_line(holders)
        while True:
            with self._fabric.monitor:
                door.look_out()
                visits = door.greeted()
                for visit in visits:
                    if differences := door.differences(visit):
                        is_running = visit.greeting and visit.greeting.job is not None
                        raise mismatch(differences, _OF_A_RUNNING_JOB if is_running else "")
                ages = {v: g.age for v in visits if (g := v.greeting) and g.job is not None}
                if ages and self._settings.rejoins:
                    return max(ages, key=ages.__getitem__)
                missing = self._missing(visits)
                if any(visit.rank in ahead for visit in visits):
                    deadline = min(self._fabric.now() + self._settings.timeout, limit)
                    if not missing and self._is_notice_due():
                        log.warning("Waiting for a neighbor to receive the job's weights.")
                is_ready = not holders and not missing and self._fabric.now() >= earliest
                if is_ready or self._fabric.now() >= deadline:
                    return None
                self._explain_wait(missing, is_alone=not visits)
                self._pause()

    def _ahead_in_line(self, holders: Collection[int]) -> set[int]:
        """The hosts that lack the weights too, but are fewer links away from them."""
        topology, reached, nearer = self._settings.topology, set(holders), set[int]()
        while reached != nearer and self._fabric.rank not in reached:
            nearer, reached = reached, reached.union(*map(topology.neighbors, reached))
        return nearer - set(holders)

    def _missing(self, visits: list[Visit]) -> list[int]:
        return sorted(self._neighbors.keys() - {visit.rank for visit in visits})

    def _pause(self) -> None:
        self._network.stay_alive()
        self._fabric.monitor.wait(_LOOK_SECONDS)

    def _is_notice_due(self) -> bool:
        if due := self._fabric.now() >= self._next_notice:
            self._next_notice = self._fabric.now() + 2 * _NOTICE_SECONDS
        return due

    def _explain_wait(self, missing: list[int], *, is_alone: bool) -> None:
        refusing = set(filter(self._door.session.refuses, missing))
        # One refusal may be the other host's mistake.
        if is_alone and len(refusing) >= min(2, self._fabric.world_size - 1):
            raise self._absence(sorted(refusing))
        if missing and (refusing - self._told_of or self._is_notice_due()):
            self._told_of |= refusing
            log.warning("Waiting for other hosts: %s.", self._causes(missing))

    def _causes(self, ranks: list[int]) -> str:
        def cause(rank: int) -> str:
            last = self._door.last_faults.get(rank, "")
            return last if last.startswith("left") else self._door.session.diagnosis(rank)

        return "; ".join(f"{self._fabric.label(rank)} {cause(rank)}" for rank in ranks)

    def _absence(self, ranks: list[int]) -> PeerLostError:
        return PeerLostError(
            f"Could not link up: {self._causes(ranks)}. Hosts wait for each other for "
            f"timeout={self._settings.timeout:g} s. `python -m torch_dcdgd check` tests the links.",
            ranks[0],
        )

    def _found(self, repair: Callable[[], None]) -> bool:
        roster, door = self._roster, self._door
        with self._fabric.monitor:
            door.look_out()
            visits = door.greeted()
            missing = self._missing(visits)
            is_alone = not visits and self._fabric.world_size > 2
            if missing and (is_alone or not self._settings.rejoins):
                raise self._absence(missing)
            if any(visit.greeting and visit.greeting.job is not None for visit in visits):
                return False
            causes = self._causes(missing)
            roster.start_over([door.visits.pop(visit.rank).rank for visit in visits])
            roster.move_on()
        weights = FirstWeights(self._replica)
        ranges = None
        while ranges is None:  # bounded: views only grow
            with contextlib.suppress(ViewChanged):
                numbers = [secrets.randbits(JOB_BITS), *weights.checksums.values()]
                ranges = roster.tree().extremes(numbers)
            if self._network.peers.keys() != {visit.rank for visit in visits}:
                return False
        pairs = zip(weights.checksums, ranges[1:], strict=True)
        differing = [name for name, (low, high) in pairs if low != high]
        weights.require_one_order(differing)
        try:
            weights.share(roster.tree(), differing)
        except ViewChanged:
            return False
        door.set_job(ranges[0][1])
        if missing:
            warn(f"Starting without some hosts, which can join later: {causes}.")
        try:
            roster.tree().barrier()  # so that no host moves on while another still lacks weights
        except ViewChanged:
            repair()
        return True

    def _copy(self, donor: Visit) -> bool:
        """Take the donor's state, and wait until it too is ready for the edge."""
        replica, label = self._replica, self._fabric.label(donor.rank)
        log.info("Joining the job, with the weights and the optimizer's state of %s.", label)
        replica.close_edges_but([])
        edge = donor.edge = replica.open_edge(JoiningEdge, donor.rank, donor.traces, donor.trace)
        donor.send(Kind.REQUEST, pack_integers([frozen_checksum(replica.layout.frozen)]))
        received, deadline = -1, 0.0
        try:
            while donor.is_open and not (
                donor.delivery.is_whole and donor.their_counter is not None
            ):
                edge.hear_traces()
                if received < (received := len(donor.delivery.data)):
                    deadline = self._fabric.now() + self._settings.patience
                if self._fabric.now() >= deadline:
                    donor.close("took no step within `patience`")
                if self._is_notice_due():
                    log.warning("Joining: %s have come from %s.", format_bytes(received), label)
                with self._fabric.monitor:
                    self._pause()
            if donor.is_open:
                edge.hear_traces()
                replica.take_over(edge, donor.delivery.data)
        except FrameError as error:
            donor.close(f"sent a bad frame ({error})")
        if not donor.is_open or donor.greeting is None:
            log.warning("Joining starts again, since %s %s.", label, donor.peer.fault)
            return False
        self._door.set_job(donor.greeting.job, donor=donor)
        donor.say_ready(0)
        return True
