"""Measures a host's links, together with the hosts at their other ends.

All links send at once, because they share the uplink. Receivers time each burst and report back.
"""

import functools
import math
import struct
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from ..transport.fabric import Link, OnClose, OnFrame
from ..transport.hosts.fabric import HostsFabric

PING, PONG, READY, START, DATA, END, TIME, DONE = (bytes([code]) for code in b"ponsdetx")
_SECONDS = struct.Struct("<d")
_PINGS = 3
_CHUNK = memoryview(bytes(16 << 10))
_FIRST_CHUNKS = 4
_MOST_CHUNKS = 2048  # over all links, since a burst waits in memory
_MOST_GROWTH = 8
_BURST_SECONDS = 1.0
_REPLY_SECONDS = 30.0


@dataclass
class Measurement:
    problem: str | None = None  # as a clause about the other host
    round_trip: float = math.inf
    bits_a_second: float = 0.0


@dataclass
class Partner:
    link: Link
    now: Callable[[], float]
    result: Measurement = field(default_factory=Measurement)
    heard: set[bytes] = field(default_factory=set)
    pinged_at: float = 0.0
    burst_began: float = 0.0  # the incoming one
    burst_seconds: float = math.inf  # the outgoing one
    has_ended: bool = False

    def send(self, kind: bytes, body: bytes | memoryview = b"") -> None:
        self.link.send(kind, memoryview(body))

    def receive(self, frame: memoryview) -> None:
        kind, body = bytes(frame[:1]), frame[1:]
        if kind == PING:
            self.send(PONG)
        elif kind == PONG:
            self.result.round_trip = min(self.result.round_trip, self.now() - self.pinged_at)
        elif kind == START:
            self.burst_began = self.now()
        elif kind == END:
            self.send(TIME, _SECONDS.pack(self.now() - self.burst_began))
        elif kind == TIME and len(body) == _SECONDS.size and 0 <= _seconds(body) < math.inf:
            self.burst_seconds = max(_seconds(body), 1e-6)
        elif kind not in (READY, DATA, DONE):
            self.fail("sent a bad frame; install the same torch_dcdgd on every host")
            return
        self.heard.add(kind)

    def fail(self, problem: str) -> None:
        self.result.problem = self.result.problem or problem
        self.link.close()


def _seconds(body: memoryview) -> float:
    return _SECONDS.unpack(body)[0]


class LinkMeter:
    def __init__(self, fabric: HostsFabric, ranks: Collection[int], timeout: float) -> None:
        self._fabric, self._ranks, self._timeout = fabric, set(ranks), timeout
        self._partners: dict[int, Partner] = {}
        self._session = fabric.open_session(self._on_link)
        self.uplink = 0.0  # bits a second

    def measure(self) -> dict[int, Measurement]:
        with self._fabric.monitor:
            self._session.seek(self._ranks)
            self._wait(lambda: self._partners.keys() >= self._ranks, self._timeout)
            missing = self._ranks - self._partners.keys()
            results = {rank: Measurement(self._session.diagnosis(rank)) for rank in missing}
            self._ranks = set(self._partners)
            self._session.seek([])
            for _ in range(_PINGS):
                self._ping()
            # A burst would hold up a neighbor's pings, and it may still wait for another link.
            self._swap(READY, self._timeout + _REPLY_SECONDS)
            self._measure_rates()
            self._swap(DONE, 4 * _REPLY_SECONDS)
        self._session.close()
        results.update((rank, partner.result) for rank, partner in self._partners.items())
        return dict(sorted(results.items()))

    def _on_link(self, rank: int, link: Link) -> tuple[OnFrame, OnClose]:
        partner = Partner(link, self._fabric.now)
        with self._fabric.monitor:
            if rank in self._ranks and rank not in self._partners:
                self._partners[rank] = partner
            else:
                link.close()
            self._session.seek(self._ranks - self._partners.keys())
            self._fabric.monitor.notify_all()
        return functools.partial(self._on_frame, partner), functools.partial(self._on_end, partner)

    def _on_frame(self, partner: Partner, frame: memoryview) -> None:
        with self._fabric.monitor:
            partner.receive(frame)
            if frame[:1] != DATA:
                self._fabric.monitor.notify_all()

    def _on_end(self, partner: Partner) -> None:
        with self._fabric.monitor:
            partner.has_ended = True
            self._fabric.monitor.notify_all()

    def _working(self) -> list[Partner]:
        return [partner for partner in self._partners.values() if not partner.result.problem]

    def _wait(self, is_done: Callable[[], bool], seconds: float) -> None:
        self._fabric.monitor.wait_for(is_done, seconds)

    def _expect(self, kind: bytes, seconds: float) -> None:
        self._wait(lambda: all(kind in p.heard or p.has_ended for p in self._working()), seconds)
        for partner in self._working():
            if kind in partner.heard:
                partner.heard.remove(kind)
            elif partner.has_ended:
                partner.fail("closed the link during the check; see its own output")
            else:
                partner.fail("linked, then fell silent; look for lost packets or too large an MTU")

    def _swap(self, kind: bytes, seconds: float) -> None:
        for partner in self._working():
            partner.send(kind)
        self._expect(kind, seconds)

    def _ping(self) -> None:
        for partner in self._working():
            partner.pinged_at = self._fabric.now()
            partner.send(PING)
        self._expect(PONG, _REPLY_SECONDS)

    def _measure_rates(self) -> None:
        chunks, is_first = _FIRST_CHUNKS, True
        while self._working():  # bounded: bursts grow to a limit
            for kind in [START, *[DATA] * chunks, END]:
                for partner in self._working():
                    partner.send(kind, _CHUNK if kind == DATA else b"")
            self._expect(TIME, _REPLY_SECONDS)
            if not (partners := self._working()):
                return
            bits = 8 * chunks * len(_CHUNK)
            for partner in partners:
                partner.result.bits_a_second = bits / partner.burst_seconds
            seconds = max(partner.burst_seconds for partner in partners)
            self.uplink = len(partners) * bits / seconds
            most = _MOST_CHUNKS // len(partners)
            # The first burst is so short that one hiccup would pass for a slow link.
            if not is_first and (seconds > 0.6 * _BURST_SECONDS or chunks >= most):
                return
            growth = min(_MOST_GROWTH, max(_BURST_SECONDS / seconds, 1))
            chunks, is_first = min(most, math.ceil(chunks * growth)), False
