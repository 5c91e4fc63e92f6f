"""Which hosts this one wants a link to, and the visits that follow.

Links come and go in the background. Only `admit` changes who is a neighbor.
"""

import json
from collections.abc import Collection

from ...gossip.replica import Replica
from ...transport.differences import describe_differences
from ...transport.fabric import Link, OnClose, OnFrame, SessionFabric
from ...transport.frames import Kind
from ...transport.network import Network
from ..start import describe
from ..view import View
from .visit import Greeting, Visit

_LOOK_SECONDS = 0.25
_REFUSAL_SECONDS = 5.0  # then the link forms anew, in case the cause has passed
_OPTIMIZER_COPIES = 64  # no optimizer's state is that much larger than the model


class Door:
    def __init__(self, fabric: SessionFabric, network: Network, replica: Replica) -> None:
        self.job: int | None = None  # names the run that this host's weights belong to
        self.place = fabric.rank, fabric.world_size
        self.is_open_to_joiners = replica.settings.rejoins
        self._founded = fabric.now()
        self.visits: dict[int, Visit] = {}
        self.last_faults: dict[int, str] = {}
        self._fabric, self._network, self._replica = fabric, network, replica
        self._settings, self._is_closed = replica.settings, False
        self._describe()
        network.start()
        self.session = fabric.open_session(self._on_link)
        self._timer = fabric.every(_LOOK_SECONDS, self.look_out)
        self.look_out()

    def _describe(self) -> None:
        layout = self._replica.layout
        self._shape = layout.checksum, len(layout.frozen)
        self._description = json.loads(json.dumps(describe(self._replica)))
        size = sum(block.scratch.nbytes for block in layout.blocks)
        self._most_bytes = _OPTIMIZER_COPIES * (size + 2**20) + sum(t.nbytes for t in layout.frozen)

    def follow_layout(self) -> None:
        if self._shape != (self._replica.layout.checksum, len(self._replica.layout.frozen)):
            self._describe()
            self.end_visits("had greeted other parameters")

    def set_job(self, job: int | None, *, donor: Visit | None = None) -> None:
        """Visitors were told something else, so they must come again."""
        with self._fabric.monitor:
            self.job, self._founded = job, self._fabric.now()
            if donor is not None and donor.greeting is not None:
                self._founded = donor.began - donor.greeting.age
            self.end_visits("had greeted this host before it began to train", keep=donor)

    def end_visits(self, why: str, *, keep: Visit | None = None) -> None:
        with self._fabric.monitor:
            for visit in list(self.visits.values()):
                if visit is not keep:
                    visit.close(why)

    def greeted(self) -> list[Visit]:
        with self._fabric.monitor:
            return [v for v in self.visits.values() if v.is_open and v.greeting is not None]

    def differences(self, visit: Visit) -> str:
        labels = self._fabric.label(visit.rank), self._fabric.label(self._fabric.rank)
        theirs = {} if visit.greeting is None else visit.greeting.settings
        return describe_differences(theirs, self._description, labels)

    def _on_link(self, rank: int, link: Link) -> tuple[OnFrame, OnClose]:
        fabric = self._fabric
        with fabric.monitor:
            own = Greeting(self.job, float(fabric.now() - self._founded), self._description)
            visit = Visit(self._network, rank, link, own, self._most_bytes, fabric.now)
            if rank in self.visits:
                self.visits[rank].release()
            self.visits[rank] = visit
            visit.send(Kind.HELLO, own.pack())
        return self._network.handlers(visit.peer)

    def look_out(self) -> None:
        """End the visits that lead nowhere, and seek the links that are missing."""
        network, now = self._network, self._fabric.now()
        with self._fabric.monitor:
            neighbors = {rank for rank, peer in network.peers.items() if peer.fault is None}
            welcome = {visit.rank for visit in self.greeted() if not visit.is_refused}
            wanted = self._within_reach(neighbors | welcome)
            for rank, visit in list(self.visits.items()):
                if now - visit.peer.last_heard > self._settings.timeout:
                    visit.close(f"was silent for {self._settings.timeout:g} s")
                if rank not in wanted or (
                    visit.is_refused and now - visit.began > _REFUSAL_SECONDS
                ):
                    visit.close("was not needed")
                if not visit.is_open:
                    visit.peer.close()
                    visit.release()
                    self.last_faults[rank] = str(visit.peer.fault)
                    del self.visits[rank], network.visitors[rank]
            is_open = self.is_open_to_joiners or self.job is None
            self.session.seek(wanted - neighbors if is_open and not network.has_left else ())

    def _within_reach(self, linked: Collection[int]) -> set[int]:
        """On a ring, all up to the nearest linked host on each side."""
        topology, own = self._settings.topology, self._fabric.rank
        if not self._settings.closes_gaps:
            return set(topology.neighbors(own))
        ranks = set()
        for way in (1, -1):
            for distance in range(1, topology.world_size):
                ranks.add(rank := (own + way * distance) % topology.world_size)
                if rank in linked:
                    break
        return ranks

    def outflanked(self) -> set[int]:
        peers = self._network.peers
        return peers.keys() - self._within_reach([r for r, p in peers.items() if p.fault is None])

    def are_ready(self) -> bool:
        return any(self._new_counter(visit, View()) for visit in self.greeted())

    def admit(self, view: View) -> dict[int, int]:
        counters = {
            v.rank: counter for v in self.greeted() if (counter := self._new_counter(v, view))
        }
        for rank in counters:
            self._network.admit(rank)
            self.visits.pop(rank).release()
        return counters

    def _new_counter(self, visit: Visit, view: View) -> int:
        """0 if the edge cannot come up yet."""
        if visit.own_counter is None or visit.edge is None or not self._replica.is_open(visit.edge):
            return 0
        if visit.their_counter is not None:
            return (max(visit.own_counter, visit.their_counter) | 1) + 1
        # The other end's new view may come round by other hosts before its READY does.
        counter = view.counter(self._fabric.rank, visit.rank)
        return counter if counter > visit.own_counter and counter % 2 == 0 else 0

    def close(self, *, failed: bool, completed: bool = False) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._timer.cancel()
            self.session.close()
            if failed:
                self._fabric.discount(self.session)
            elif completed:
                self._fabric.complete(self.session)
