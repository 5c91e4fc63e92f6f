"""Who is still in the run: this rank's view, and what a failed link does to it."""

from collections.abc import Callable, Collection
from typing import NoReturn, Protocol, cast

from ..errors import PeerLostError
from ..logs import log
from ..settings import Settings
from ..transport.fabric import Fabric
from ..transport.frames import FrameError, Kind, Message
from ..transport.limits import ABORT_BYTES
from ..transport.network import HASTY_EXIT_SECONDS, Chore, Network, WaitCalledOff
from ..transport.peer import Peer
from .states import Lifecycle, State
from .team import Team
from .tree import Tree
from .view import Place, View, spanning_forest

_MOST_RANKS_LISTED = 16


class ViewChanged(WaitCalledOff):
    """The view moved on, so whatever was awaited under the old one will not come."""


class PeerFinished(Exception):
    """A neighbor ended its run without close() while this rank was closing."""


class Arrivals(Protocol):
    """Hosts whose edges are about to come up."""

    def admit(self, view: View) -> dict[int, int]:
        """Make neighbors of those that are ready, and give the new counter of each one's edge."""

    def outflanked(self) -> Collection[int]:
        """Neighbors across a gap that has since been filled."""

    def close(self, *, failed: bool) -> None: ...


class Roster:
    """The network's supervisor. Views serve as its epochs."""

    def __init__(
        self, fabric: Fabric, network: Network, settings: Settings, life: Lifecycle, team: Team
    ) -> None:
        self.view = View()
        self._news = View()  # all that neighbors have told of links that went or came
        self._relays_news = not fabric.delivers_at_once  # there it would save no time
        self.failure: PeerLostError | None = None
        self.faults: list[str] = []  # of the links dropped since the last report
        self._rank, self._monitor = fabric.rank, fabric.monitor
        self._label: Callable[[int], str] = fabric.label
        self._network, self._life, self._team = network, life, team
        self._topology, self._survives = settings.topology, settings.on_peer_loss == "continue"
        self._settings = settings
        self._reported_members = self.members
        self._counters: dict[int, int] = {}  # at which each neighbor's edge came up
        self.arrivals: Arrivals | None = None

    @property
    def members(self) -> tuple[int, ...]:
        return self.place().members

    def place(self) -> Place:
        return spanning_forest(self._topology, self.view)[self._rank]

    def tree(self) -> Tree:
        return Tree(self._network, self.place())

    def has_losses(self) -> bool:
        return bool(self.view.changes)

    def has_news(self) -> bool:
        """Whether a rank has begun a repair that follows from a link that went or came."""
        views = (self._news, *map(_view_of, self._network.peers.values()))
        others = (view for view in views if view.changes and view != self.view)
        return any(self.view.merged(view) != self.view for view in others)

    def move_on(self, *, new_generation: bool = False, lost: int | None = None) -> None:
        """Adopt all that the neighbors know, and tell them."""
        network, own = self._network, self._rank
        network.outbox.flush()  # a visitor that is admitted below must get none of it
        with self._monitor:
            view = self._with_news(
                self.view._replace(generation=self.view.generation + new_generation)
            )
            if self.arrivals is not None:
                self._counters |= self.arrivals.admit(view)
            view = self._with_news(view)
            spare = () if self.arrivals is None else self.arrivals.outflanked()
            broken = [
                rank
                for rank in sorted({*network.peers, *view.neighbors(self._topology, own)})
                if rank in (lost, *spare)
                or rank not in network.peers
                or view.counter(own, rank) != self._counters.get(rank, 0)
            ]
            for rank in broken:
                view = view.with_counter(own, rank, view.counter(own, rank) | 1)
            self.view = view
            network.begin_epoch(view)
            network.send(spare, Kind.VIEW, view.pack())
            for rank in filter(network.peers.__contains__, broken):
                if rank == lost or rank in self._topology.neighbors(own):
                    fault = network.peers[rank].fault or "dropped its link to this rank"
                    self.faults.append(f"{self._label(rank)} {fault}")
                network.drop(rank)
            network.send(network.peers, Kind.VIEW, view.pack())

    def _with_news(self, view: View) -> View:
        view = view.merged(self._news)
        for rank, peer in self._network.peers.items():
            view = view.merged(_view_of(peer))
            view = view.with_counter(self._rank, rank, self._counters.get(rank, 0))
        return view

    def start_over(self, ranks: Collection[int] = ()) -> None:
        """Drop every neighbor and forget the view. Then take these visitors as founders."""
        network, graph = self._network, self._topology.neighbors(self._rank)
        network.outbox.flush()
        with self._monitor:
            for rank in list(network.peers):
                network.drop(rank)
            self.view, self._news, self.faults = View(), View(), []
            self._counters = {rank: 0 if rank in graph else 2 for rank in ranks}
            network.begin_epoch(self.view)
            for rank in ranks:
                network.admit(rank)

    def on_control(self, peer: Peer, message: Message) -> None:
        if message.kind in (Kind.VIEW, Kind.NEWS):
            view = View.parse(message.payload, self._topology, bridges=self._settings.closes_gaps)
            if message.kind is Kind.VIEW:
                peer.epoch = view
                peer.forget_epochs_but(self.view)
            if self._relays_news and self._network.peers.get(peer.rank) is peer:
                self._relay_news(view, peer.rank)
            return
        rank, _, text = bytes(message.payload).partition(b" ")
        if not rank.isdigit() or int(rank) >= self._topology.world_size:
            raise FrameError("an abort names no rank")
        if not self._survives:
            self._fail(PeerLostError(text.decode(errors="replace"), int(rank)))
        peer.close()

    def _relay_news(self, view: View, source: int) -> None:
        """At once, or a repair would wait for one more step with each hop that the news takes."""
        known = self._news.merged(self.view)
        if (merged := known.merged(view)).changes != known.changes and not self._network.has_left:
            self._news = merged
            self._network.send(self._network.peers.keys() - {source}, Kind.NEWS, merged.pack())

    def find_chore(self, missing: list[Peer]) -> Chore | None:
        if self.failure is not None:
            return self.raise_if_failed
        # A neighbor that another wrapper has stopped is not the one to blame.
        if not self._survives and (raise_failure := self._team.find_failure()):
            return raise_failure
        # Without a loss, a new generation counts only once the frames before it are used up.
        if self.has_news() or any(_view_of(p).generation > self.view.generation for p in missing):
            return self._follow_news
        ranks = [peer.rank for peer in missing]
        return self._network.find_fault(missing) or self._team.find_chore(ranks)

    def _follow_news(self) -> NoReturn:
        self.move_on()
        raise ViewChanged

    def lose(self, rank: int, fault: str) -> NoReturn:
        peers, label = self._network.peers, self._label
        peer = peers[rank]
        peer.fault = fault
        if peer.said_bye and self._life.is_within(State.CLOSING):
            raise PeerFinished
        if not self._settings.rejoins and (cause := self._network.cause_of_isolation()):
            message = (
                f"This rank ({label(self._rank)}) was dropped: it {cause}, and its neighbors "
                f"closed their links ({', '.join(map(label, peers))})."
            )
            rank = self._rank
        elif self._survives:
            self.move_on(lost=rank)
            raise ViewChanged
        else:
            message = f"Lost a peer: {label(rank)} {fault}, as seen by {label(self._rank)}."
        self._raise(self._fail(PeerLostError(message, rank)))

    def _fail(self, failure: PeerLostError) -> PeerLostError:
        """Pass the first failure on at once, so that it also crosses ranks that are busy."""
        with self._monitor:
            if self.failure is None:
                self.failure = failure
                if log.hasHandlers():  # the error itself is raised later, and may be caught
                    log.error("%s", failure)
                payload = f"{failure.rank} {failure}".encode()[:ABORT_BYTES]
                self._network.send(self._network.peers, Kind.ABORT, payload)
            return self.failure

    def raise_if_failed(self) -> None:
        if self.failure is not None:
            self._raise(self.failure)

    def _raise(self, failure: PeerLostError) -> NoReturn:
        self._network.leave(HASTY_EXIT_SECONDS)
        if self.arrivals is not None:
            self.arrivals.close(failed=True)
        advice = "state_dict() can still be saved and resumed from."
        if not self._survives:
            advice += ' on_peer_loss="continue" goes on without a lost rank.'
        raise PeerLostError(f"{failure} {advice}", failure.rank)

    def report_losses(self) -> str | None:
        """One message for the links lost since the last call, or None if there is no news here."""
        faults, self.faults = self.faults, []
        members = set(self.members)
        if come := members - set(self._reported_members):
            log.info("Rank %d now trains with %s as well.", self._rank, _listed(come))
        gone, self._reported_members = set(self._reported_members) - members, self.members
        if not faults and not gone:
            return None
        bordering = {rank for member in members for rank in self._topology.neighbors(member)}
        sentences = [f"Dropped a link: {fault}." for fault in faults]
        if gone - bordering:
            sentences.append(f"The graph has split: {_listed(gone)} cannot be reached.")
        elif len(gone) > 1 or (gone and len(members) == 1):
            sentences.append(f"Either the graph has split or {_listed(gone)} died.")
        if not sentences:
            return None
        return " ".join([*sentences, f"Training goes on among {_listed(members)}."])


def _view_of(peer: Peer) -> View:
    return cast(View, peer.epoch)


def _listed(ranks: set[int]) -> str:
    if len(ranks) > _MOST_RANKS_LISTED:
        return f"{len(ranks)} ranks"
    return f"rank{'s' * (len(ranks) != 1)} {', '.join(map(str, sorted(ranks)))}"
