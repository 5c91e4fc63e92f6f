"""A rank's links to its neighbors: messages sent, and messages awaited for a bounded time.

A message counts only in the epoch in which it was sent. What epochs mean, and what follows when a
link fails, is up to the supervisor.
"""

import contextlib
import functools
import sys
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from typing import NoReturn, Protocol

from ..errors import PeerLostError
from .fabric import Fabric, Link, OnClose, OnFrame, StoreFabric, Timer, edge
from .frames import Buffer, FrameError, Kind, Message, OutgoingMessage
from .heartbeat import Holdup, Presence
from .limits import ABORT_BYTES, Limits
from .meter import TrafficMeter
from .outbox import Outbox
from .peer import Arrival, Peer
from .watch import Watch

HASTY_EXIT_SECONDS = 2.0
_CALM_EXIT_SECONDS = 30.0
_JOIN_SECONDS = 0.25
_USUAL_FAREWELL = "it raised an error, or ended without close() or average()"

Chore = Callable[[], None]


class WaitCalledOff(Exception):
    """The supervisor ended a wait, before any message was taken."""


class Supervisor(Protocol):
    failure: PeerLostError | None

    def on_control(self, peer: Peer, message: Message) -> None:
        """A VIEW, NEWS or an ABORT has come. Runs on a link's thread, under the monitor."""

    def find_chore(self, missing: list[Peer]) -> Chore | None:
        """What to do instead of waiting for these neighbors."""

    def lose(self, rank: int, fault: str) -> NoReturn: ...


class Network:
    """All state is guarded by the fabric's monitor: frames arrive on other threads."""

    supervisor: Supervisor  # set before any link exists

    def __init__(
        self, fabric: Fabric, neighbors: Iterable[int], epoch: Hashable, watch: Watch
    ) -> None:
        self.rank, self.now = fabric.rank, fabric.now
        self.has_left = False
        self.times_messages = False  # whether neighbors can measure the link by this rank's steps
        self._fabric, self._epoch, self._watch = fabric, epoch, watch
        self._steps_sent = 0  # in this epoch
        self._send_times: deque[float] = deque()  # of the steps whose replies are still to be used
        self.limits = Limits()
        self.peers = {rank: Peer(rank, self.limits.sizes, epoch) for rank in neighbors}
        self.visitors: dict[int, Peer] = {}  # linked, but with no part in gossip yet
        self.meter = TrafficMeter(self.peers)
        self.outbox = Outbox(fabric.monitor)  # of step messages
        self._presence = Presence.of_this_thread(fabric.now())
        self._heart: Timer | None = None

    def start(self) -> None:
        self._fabric.at_exit(self._leave_at_exit)
        self._heart = self._fabric.every(self._watch.beat_seconds / 2, self._beat)

    def connect(self, fabric: StoreFabric, session: str) -> None:
        def shared_order(peer: Peer) -> tuple[int, ...]:
            # Any order that all ranks share avoids deadlock; this one builds a ring in two rounds.
            low, high = edge(self._fabric.rank, peer.rank)
            return low % 2, low, high

        self.start()
        for peer in sorted(self.peers.values(), key=shared_order):
            try:
                link = fabric.connect(peer.rank, session, self._watch.timeout, *self.handlers(peer))
            except RuntimeError as error:
                message = f"Could not connect to {self._fabric.label(peer.rank)}. {error}"
                raise PeerLostError(message, peer.rank) from error
            with self._fabric.monitor:
                peer.link, peer.last_sent = link, self._fabric.now()
                if peer.said_bye:
                    peer.close()
            self.stay_alive()

    def handlers(self, peer: Peer) -> tuple[OnFrame, OnClose]:
        return functools.partial(self._on_frame, peer), functools.partial(self._on_close, peer)

    def add_visitor(self, rank: int, link: Link, epoch: Hashable) -> Peer:
        peer = self.visitors[rank] = Peer(rank, self.limits.sizes, epoch)
        peer.link = link
        peer.last_sent = peer.last_heard = self._fabric.now()
        return peer

    def admit(self, rank: int) -> None:
        """Make a visitor a neighbor. Sums over the neighbors are taken in the order of ranks."""
        self.peers = dict(sorted({**self.peers, rank: self.visitors.pop(rank)}.items()))

    def _linked(self) -> list[Peer]:
        return [peer for peer in (*self.peers.values(), *self.visitors.values()) if peer.link]

    def send(self, ranks: Collection[int], kind: Kind, payload: Buffer = b"") -> Message:
        return self.send_to([self.peers[rank] for rank in ranks], kind, payload)

    def send_to(self, peers: list[Peer], kind: Kind, payload: Buffer = b"") -> Message:
        outgoing = OutgoingMessage(kind, payload, self._fabric.frame_bytes)
        with self._fabric.monitor:
            now = self._fabric.now()
            for peer in peers:
                self._watch.note_silence(peer, now)
                peer.send(outgoing, now)
            if kind not in (Kind.ALIVE, Kind.NEWS, Kind.BYE):  # these depend on timing
                self.meter.count_sent([peer.rank for peer in peers], outgoing.message.wire_bytes)
        return outgoing.message

    def send_step(self, kind: Kind, payload: Buffer) -> Message:
        self._steps_sent += 1
        self._send_times.append(now := self._fabric.now())
        if self.times_messages:
            with self._fabric.monitor:
                for peer in self.peers.values():
                    self.send_to([peer], Kind.MARK, peer.gauge.mark(now))
        return self.send(self.peers, kind, payload)

    def take_link_times(self) -> tuple[float | None, float | None]:
        """The worst link's seconds a byte since the last call, and the worst latency."""
        with self._fabric.monitor:
            rates = [peer.gauge.take_seconds_a_byte() for peer in self.peers.values()]
            latencies = [peer.gauge.latency() for peer in self.peers.values()]
        return _greatest(rates), _greatest(latencies)

    def unblocked_seconds(self) -> float:
        """A clock that stands still during waits for a neighbor."""
        return self._fabric.now() - self.meter.totals()[2]

    def receive(self, ranks: Collection[int], kind: Kind) -> dict[int, Message]:
        """Wait for the next message of this kind from each rank."""
        self.stay_alive()
        while True:
            with self._fabric.monitor:
                queues = {r: self.peers[r].queue(self._epoch, kind) for r in ranks}
                if all(queues.values()) and self.supervisor.failure is None:
                    return self._take(queues, kind)
                missing = [self.peers[rank] for rank, queue in queues.items() if not queue]
                if (chore := self.supervisor.find_chore(missing)) is None:
                    self._pause(missing)
                    continue
            chore()

    def have_come(self, ranks: Iterable[int], kind: Kind) -> bool:
        """Whether `receive` would return at once. A link that has broken is reported now."""
        with self._fabric.monitor:
            missing = [self.peers[r] for r in ranks if not self.peers[r].queue(self._epoch, kind)]
            report = self.find_fault([peer for peer in missing if peer.fault])
        if report is not None:
            report()
        return not missing

    def _take(self, queues: dict[int, deque[Arrival]], kind: Kind) -> dict[int, Message]:
        sent_at = self._send_times.popleft() if kind is Kind.STEP and self._send_times else None
        messages = {}
        for rank, queue in queues.items():
            messages[rank], came_at = queue.popleft()
            lag = None if sent_at is None else came_at - sent_at
            self.meter.count_received(rank, messages[rank].wire_bytes, lag)
        return messages

    def _pause(self, missing: list[Peer]) -> None:
        presence, started = self._presence, self._fabric.now()
        presence.waiting, presence.waits_for = True, self._watch.holdup_behind(missing)
        try:
            self._fabric.monitor.wait(self._watch.seconds_to_next_look(missing))
        finally:
            presence.waiting, presence.last_active = False, self._fabric.now()
            self.meter.count_wait([p.rank for p in missing], presence.last_active - started)

    def wait_for_any(self, choices: list[list[tuple[int, Kind]]]) -> int:
        """The index of the first choice whose messages have all come. It takes none of them."""
        self.stay_alive()
        while True:
            with self._fabric.monitor:
                lacking = [
                    [rank for rank, kind in choice if not self.peers[rank].queue(self._epoch, kind)]
                    for choice in choices
                ]
                if not all(lacking) and self.supervisor.failure is None:
                    return lacking.index([])
                missing = [self.peers[rank] for rank in sorted(set().union(*lacking))]
                if (chore := self.supervisor.find_chore(missing)) is None:
                    self._pause(missing)
                    continue
            chore()

    def take_credit(self, rank: int) -> float:
        """Wait for this rank's next credit, and return when it came."""
        self.wait_for_any([[(rank, Kind.CREDIT)]])
        with self._fabric.monitor:
            queue = self.peers[rank].queue(self._epoch, Kind.CREDIT)
            _, came_at = queue[0]
            self._take({rank: queue}, Kind.CREDIT)
            self.peers[rank].vectors_unconfirmed -= 1
        return came_at

    def messages_behind(self, among: Collection[int] | None = None) -> int:
        """How many more step messages than this rank any neighbor has sent in this epoch."""
        with self._fabric.monitor:
            peers = (peer for peer in self.peers.values() if among is None or peer.rank in among)
            counts = [peer.steps_received(self._epoch) for peer in peers]
            own = self._steps_sent + len(self.outbox)
        return max([own, *counts]) - own

    def peek_steps(self) -> list[list[Message]]:
        """Each neighbor's step messages that wait to be received."""
        with self._fabric.monitor:
            queues = (peer.queue(self._epoch, Kind.STEP) for peer in self.peers.values())
            return [[message for message, _ in queue] for queue in queues]

    def stay_alive(self) -> None:
        """Note that this rank is not in the user's code."""
        self._presence.last_active = self._fabric.now()

    def note_progress(self) -> None:
        self._presence.last_progress = self._fabric.now()

    def _beat(self) -> None:
        with self._fabric.monitor:
            idle_since = self._fabric.now() - self._watch.beat_seconds / 2
            due = [peer for peer in self._linked() if peer.last_sent <= idle_since]
            if due and self.supervisor.failure is None and not self.has_left:
                holdup = self._presence.holdup(self._fabric)
                self.send_to(due, Kind.ALIVE, b"" if holdup is None else holdup.pack())

    def find_fault(self, missing: list[Peer]) -> Chore | None:
        for peer in missing:
            if fault := peer.fault or self._watch.judge(peer):
                return functools.partial(self.supervisor.lose, peer.rank, fault)
        return None

    def begin_epoch(self, epoch: Hashable) -> None:
        """The outbox must be empty."""
        self._epoch, self._steps_sent = epoch, 0
        self._send_times.clear()
        for peer in self.peers.values():
            peer.forget_epochs_but(epoch)
            peer.vectors_unconfirmed = 0

    def forget_leftovers(self) -> None:
        for peer in self.peers.values():
            peer.leftovers.clear()

    def drop(self, rank: int) -> None:
        self.peers.pop(rank).close()

    @contextlib.contextmanager
    def blaming(self, rank: int) -> Iterator[None]:
        """Treat a message that turns out to be malformed like any other loss of its sender."""
        try:
            yield
        except FrameError as error:
            self.blame(rank, error)

    def blame(self, rank: int, error: ValueError) -> NoReturn:
        self.supervisor.lose(rank, f"sent a bad frame ({error})")

    def cause_of_isolation(self) -> str | None:
        """A rank that was away wakes to closed links, and must not take all others for dead."""
        peers = self.peers.values()
        causes = [peer.cause_to_drop for peer in peers if peer.closed and peer.cause_to_drop]
        deadline = self._fabric.now() + 2 * self._watch.beat_seconds
        with self._fabric.monitor:
            while causes and not all(p.closed for p in peers) and self._fabric.now() < deadline:
                self._fabric.monitor.wait(self._watch.beat_seconds / 2)
        return causes[0] if causes and all(p.closed and not p.said_bye for p in peers) else None

    def say_bye(self, reason: str = "") -> None:
        """Each neighbor answers in kind and closes the link, once it has all that came before."""
        with self._fabric.monitor:
            if not self.has_left:
                self.has_left = True
                self.send_to(self._linked(), Kind.BYE, reason.encode()[:ABORT_BYTES])
            if self._heart is not None:
                self._heart.cancel()

    def leave(self, seconds: float) -> None:
        """Close the links, after waiting for as long as frames still get through."""
        open_links = [(peer, peer.link) for peer in self._linked() if peer.link is not None]
        try:
            with contextlib.suppress(
                Exception
            ):  # a failed device must not keep a rank from leaving
                self.outbox.flush()
            self.say_bye()
            with self._fabric.monitor:
                progress, deadline = -1, 0.0
                while not (self._fabric.delivers_at_once or all(p.closed for p, _ in open_links)):
                    delivered = sum(link.frames_delivered for _, link in open_links)
                    if delivered != progress:
                        progress, deadline = delivered, self._fabric.now() + seconds
                    if self._fabric.now() >= deadline:
                        break
                    self._fabric.monitor.wait(min(seconds, 0.1))
        finally:
            for _, link in open_links:
                link.close()
        for threaded in [link for _, link in open_links] + [self._heart]:
            if threaded is not None:
                threaded.join(_JOIN_SECONDS)

    def _leave_at_exit(self) -> None:
        crashed = hasattr(sys, "last_value")
        self.leave(HASTY_EXIT_SECONDS if crashed else min(self._watch.timeout, _CALM_EXIT_SECONDS))

    def _on_frame(self, peer: Peer, frame: memoryview) -> None:
        if peer.fault is not None:
            return
        try:
            message = peer.reader.feed(frame)
            with self._fabric.monitor:
                peer.last_heard = self._fabric.now()
                if message is None or message.kind is not Kind.ALIVE:
                    peer.wait = None
                if message is not None:
                    self._deliver(peer, message)
        except FrameError as error:
            with self._fabric.monitor:
                peer.fault = f"sent a bad frame ({error})"
                self._fabric.monitor.notify_all()

    def _deliver(self, peer: Peer, message: Message) -> None:
        if message.kind is Kind.ALIVE:
            holdup = Holdup.parse(message.payload)
            if peer.wait is not None:
                peer.wait.hear(holdup, self._fabric.now())
            return
        if message.kind is Kind.MARK:
            peer.gauge.hear_mark(message.payload, self._fabric.now())
            self.meter.count_received(peer.rank, message.wire_bytes, None)
            return
        if message.kind in (Kind.VIEW, Kind.NEWS, Kind.ABORT):
            self.supervisor.on_control(peer, message)
        elif message.kind is Kind.BYE:
            reason = bytes(message.payload).decode(errors="replace")
            peer.said_bye, peer.fault = True, f"left the run ({reason or _USUAL_FAREWELL})"
            if not self.has_left and peer in (*self.peers.values(), *self.visitors.values()):
                self.send_to([peer], Kind.BYE)  # the end of the stream alone may never show
            peer.close()
        elif Kind.HELLO <= message.kind <= Kind.READY:
            if peer.on_visit is None:
                raise FrameError(f"a {message.kind.name} message has no place on this link")
            self.meter.count_received(peer.rank, message.wire_bytes, None)
            peer.on_visit(message)
        else:
            peer.store(message, self._fabric.now(), self.limits.queues)
        self._fabric.monitor.notify_all()

    def _on_close(self, peer: Peer) -> None:
        with self._fabric.monitor:
            if not peer.closed and peer.link is not None:
                peer.cause_to_drop = self._watch.cause_to_drop(
                    peer, self._presence.holdup(self._fabric)
                )
            peer.closed = True
            peer.fault = peer.fault or "closed its connection (it died, or dropped the link)"
            self._fabric.monitor.notify_all()


def _greatest(values: list[float | None]) -> float | None:
    return max((value for value in values if value is not None), default=None)
