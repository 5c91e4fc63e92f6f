"""A training host's work for its visitors, done between two steps."""

from ...errors import GossipError
from ...gossip.new_edge import MutualEdge, NewEdge
from ...gossip.replica import Replica
from ...logs import log, warn
from ...transport.fabric import Fabric
from ...transport.frames import FrameError
from ...transport.network import Network
from ..roster import Roster
from .door import Door
from .visit import Greeting, Visit

_LOOK_SECONDS = 0.25


class Reception:
    def __init__(
        self, fabric: Fabric, network: Network, roster: Roster, replica: Replica, door: Door
    ) -> None:
        self._fabric, self._network, self._roster = fabric, network, roster
        self._replica, self._door = replica, door
        self._refusals: dict[int, str] = {}
        self._cut_short: set[int] = set()  # by an average, and not linked since

    def serve(self) -> None:
        self._door.follow_layout()
        self._cut_short -= self._network.peers.keys()
        visits = [v for v in self._door.greeted() if v.rank not in self._network.peers]
        self._replica.close_edges_but([visit.edge for visit in visits])
        for visit in visits:
            try:
                self._advance(visit)
            except FrameError as error:
                log.warning("%s sent a bad frame (%s).", self._fabric.label(visit.rank), error)
                visit.close("sent a bad frame")

    def pause_to_average(self) -> None:
        ranks = {visit.rank for visit in self._door.greeted() if visit.edge is not None}
        for rank in sorted(ranks & self._cut_short):
            warn(
                f"average() has again broken off the transfer that links this host to "
                f"{self._fabric.label(rank)}. The link cannot come up unless averages are further "
                "apart than a model takes to travel."
            )
        self._cut_short |= ranks
        self.pause()

    def pause(self) -> None:
        """No edge may come up while ranks average or close."""
        for visit in self._door.greeted():
            if visit.edge is not None:
                visit.close("was served when this host stopped stepping")
        self._replica.close_edges_but([])

    def _advance(self, visit: Visit) -> None:
        if visit.edge is None and visit.greeting is not None and not visit.is_refused:
            self._begin(visit, visit.greeting)
        if (edge := visit.edge) is None:
            return
        if not self._replica.is_open(edge):
            visit.close("was served when this host's weights jumped")
            return
        self._keep_to_link(visit)
        edge.hear_traces()
        if visit.own_counter is None:
            if isinstance(edge, MutualEdge):
                if not visit.delivery.is_whole:
                    return
                edge.receive(visit.delivery.data)
            visit.say_ready(self._roster.view.counter(self._fabric.rank, visit.rank))

    def _keep_to_link(self, visit: Visit) -> None:
        """No neighbor may be left to hold this host to the pace of the link."""
        settings, fabric = self._replica.settings, self._fabric
        most = self._replica.most_blocks_under_way()
        deadline = fabric.now() + settings.timeout
        with fabric.monitor:
            while visit.is_backed_up(most):
                if fabric.now() >= deadline:
                    visit.close("confirmed nothing within `timeout`")
                self._network.stay_alive()
                fabric.monitor.wait(_LOOK_SECONDS)

    def _begin(self, visit: Visit, greeting: Greeting) -> None:
        label = self._fabric.label(visit.rank)
        if differences := self._door.differences(visit):
            self._refuse(visit, f"{label} is not let in: hosts differ in {differences}.")
        elif greeting.job is None:
            if visit.request is not None:
                log.info("Handing the weights and the optimizer's state to %s.", label)
                cargo = self._open(visit, NewEdge)
                self._replica.hand_over(cargo, visit.request)
                self._ship(visit, cargo)
        elif greeting.job == visit.own.job:
            log.info("Linking up with %s in the background.", label)
            self._ship(visit, self._open(visit, MutualEdge))
        elif (greeting.age, greeting.job) < (visit.own.age, visit.own.job):
            self._refuse(visit, f"{label} is not let in: it trains a job that began without us.")
        else:
            raise GossipError(
                f"This host began a job while it could not reach the older one of {label}. "
                "Their weights are not mixed. Start this host again, and it will join that job."
            )

    def _open(self, visit: Visit, kind: type[NewEdge]) -> bytearray:
        self._replica.require_finite()  # a step checks only its slice, and this ships everything
        visit.edge = edge = self._replica.open_edge(kind, visit.rank, visit.traces, visit.trace)
        return edge.snapshot()

    def _ship(self, visit: Visit, cargo: bytearray) -> None:
        with self._fabric.monitor:
            visit.ship(cargo)

    def _refuse(self, visit: Visit, message: str) -> None:
        visit.is_refused = True
        if self._refusals.get(visit.rank) != message:
            self._refusals[visit.rank] = message
            log.warning("%s", message)
