"""One neighbor: its link, and the messages from it that wait to be used."""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Mapping

from .fabric import Link
from .frames import FrameError, FrameReader, FrameWriter, Kind, Message, OutgoingMessage
from .gauge import LinkGauge
from .heartbeat import Holdup

Arrival = tuple[Message, float]


class Inbox:
    """The messages that a neighbor sent in one epoch."""

    def __init__(self) -> None:
        self.queues: defaultdict[Kind, deque[Arrival]] = defaultdict(deque)
        self.steps_received = 0


class Wait:
    """The clocks of one wait for a neighbor."""

    def __init__(self, now: float) -> None:
        self.began = self.looked = now
        self.heard = now  # the last heartbeat
        self.explained = now  # the last heartbeat that named a holdup
        self.holdup: Holdup | None = None
        self.logged_after = 0.0

    def hear(self, holdup: Holdup | None, now: float) -> None:
        self.heard, self.holdup = now, holdup
        if holdup is not None:
            self.explained = now


class Peer:
    def __init__(self, rank: int, size_limits: Mapping[Kind, int], epoch: Hashable) -> None:
        self.rank = rank
        self.link: Link | None = None
        self.reader = FrameReader(size_limits)
        self.epoch = epoch  # of the messages that come now
        self.inboxes: defaultdict[Hashable, Inbox] = defaultdict(Inbox)
        self.fault: str | None = None  # why nothing more will come, as a clause about the peer
        self.said_bye = False
        self.closed = False
        self.wait: Wait | None = None  # set from when this rank misses it until its next message
        self.cause_to_drop: str | None = None  # why it may have closed the link on this rank
        self.last_sent = self.last_heard = 0.0
        self.leftovers: list[Message] = []  # step messages of epochs that ended before their use
        self.on_visit: Callable[[Message], None] | None = None  # takes HELLO and what follows it
        self.long_silence: tuple[float, float] | None = None  # of this rank: its end, its length
        self.vectors_unconfirmed = 0
        self.gauge = LinkGauge()
        self._writer = FrameWriter()

    def send(self, outgoing: OutgoingMessage, now: float) -> None:
        self.last_sent = now
        if self.link is not None:
            for header, body in self._writer.frames(outgoing):
                self.link.send(header, body)

    def close(self) -> None:
        if self.link is not None:
            self.link.close()

    def store(self, message: Message, now: float, queue_limits: Mapping[Kind, int]) -> None:
        kind = Kind.STEP if message.kind is Kind.LOSSLESS_STEP else message.kind
        inbox = self.inboxes[self.epoch]
        if len(inbox.queues[kind]) >= queue_limits[kind]:
            raise FrameError(f"more {kind.name} messages came than the protocol can have in flight")
        inbox.queues[kind].append((message, now))
        if kind is Kind.STEP:
            inbox.steps_received += 1
            self.gauge.hear(message, now)

    def queue(self, epoch: Hashable, kind: Kind) -> deque[Arrival]:
        return self.inboxes[epoch].queues[kind]

    def steps_received(self, epoch: Hashable) -> int:
        return self.inboxes[epoch].steps_received

    def forget_epochs_but(self, current: Hashable) -> None:
        for epoch in self.inboxes.keys() - {current, self.epoch}:
            self.leftovers += (message for message, _ in self.inboxes.pop(epoch).queues[Kind.STEP])
