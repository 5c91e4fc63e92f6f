"""`Hosts` for the simulator: links that form when both ends seek, with latency and slow uplinks."""

import contextlib
import math

from tests.faults import Killed
from torch_dcdgd.membership import team
from torch_dcdgd.simulation.world import Host, current_host
from torch_dcdgd.transport.fabric import edge, simulated_fabric


class Net:
    def __init__(self, latency=0.005, bytes_a_second=math.inf):
        self.latency, self.bytes_a_second = latency, bytes_a_second
        self.sessions, self.links = {}, {}

    def later(self, seconds, job):
        def once():
            alarm.cancel()
            job()

        alarm = self.scheduler.repeat(seconds, once)

    def now(self):
        return self.scheduler.now if self.sessions else current_host().now()

    @contextlib.contextmanager
    def host(self, dies_at=math.inf, how="kill"):
        """A new process in the calling rank's slot. "power" is a death that closes no link."""
        plain = current_host()
        self.scheduler = plain.world.scheduler
        fabric = OpenHost(self, plain)
        fabric.monitor = Mortal(fabric, dies_at, how)
        simulated_fabric.set(fabric)
        try:
            with contextlib.suppress(Killed):
                yield fabric
        finally:
            for link in fabric.links:
                link.close()
            fabric.is_dead = True
            for timer in fabric.timers:
                timer.cancel()
            simulated_fabric.set(plain)
            vars(team._thread).clear()

    def connect(self, a, b):
        first, second = self.sessions.get(a), self.sessions.get(b)
        if not (first and second and first.is_live and second.is_live):
            return
        for link in self.links.get(edge(a, b), ()):
            if link.other.session not in (first, second):
                link.close()  # a new process has taken the other end's slot
        is_free = all(
            link.closed or link.session not in (first, second)
            for link in self.links.get(edge(a, b), ())
        )
        if is_free and b in first.sought and a in second.sought:
            one, other = self.links[edge(a, b)] = Link(self, first), Link(self, second)
            one.other, other.other = other, one
            one.handlers, other.handlers = first.on_link(b, one), second.on_link(a, other)


class Mortal:
    """A simulated rank's monitor. The rank dies in the first wait that reaches its hour."""

    def __init__(self, fabric, dies_at, how):
        self._fabric, self._task, self.dies_at, self._how = fabric, fabric.monitor, dies_at, how
        self.notify_all = self._task.notify_all

    def __enter__(self): ...

    def __exit__(self, *exception): ...

    def wait(self, seconds, pause="wait"):
        fabric = self._fabric
        if not fabric.is_dead:
            getattr(self._task, pause)(max(min(seconds, self.dies_at - fabric.now()), 0))
        if fabric.now() >= self.dies_at - 1e-9:
            for link in fabric.links if self._how == "kill" else []:
                link.close()
            fabric.is_dead = True
            raise Killed

    def sleep(self, seconds):
        self.wait(seconds, "sleep")


class OpenHost(Host):
    delivers_at_once = False

    def __init__(self, net, plain):
        super().__init__(plain.world, plain.rank, plain.world_size)
        self.net, self.timers, self.is_dead, self.busy_until = net, [], False, 0.0

    def every(self, seconds, job):
        self.timers.append(super().every(seconds, job))
        return self.timers[-1]

    def open_session(self, on_link):
        self.net.sessions[self.rank] = Session(self, on_link)
        return self.net.sessions[self.rank]

    def discount(self, session):
        pass

    complete = discount


class Session:
    def __init__(self, host, on_link):
        self.host, self.on_link, self.sought, self.closed = host, on_link, set(), False

    @property
    def is_live(self):
        return not (self.closed or self.host.is_dead)

    def seek(self, ranks):
        net, self.sought = self.host.net, set(ranks)
        if self.sought:
            net.later(net.latency, lambda: [net.connect(self.host.rank, r) for r in sorted(ranks)])

    def diagnosis(self, rank):
        return "does not answer"

    def refuses(self, rank):
        return False

    def close(self):
        for link in self.host.links:
            link.close()
        self.closed = True


class Link:
    frames_delivered = 0

    def __init__(self, net, session):
        self.net, self.session, self.host, self.closed = net, session, session.host, False
        self.host.links.append(self)

    def send(self, header, body):
        frame = memoryview(bytes(header) + bytes(body))
        if not self.closed:
            self._carry(len(frame), lambda: self.other.receive(frame))

    def _carry(self, size, arrive):
        host, now = self.host, self.host.now()
        if not host.is_dead:
            # The nanosecond keeps the order, whatever the rounding.
            host.busy_until = max(host.busy_until, now) + size / self.net.bytes_a_second + 1e-9
            self.net.later(host.busy_until - now + self.net.latency, arrive)

    def receive(self, frame):
        if not (self.closed or self.host.is_dead):
            self.other.frames_delivered += 1
            self.handlers[0](frame)

    def close(self):
        if not self.closed:
            self.closed = True
            self._carry(0, self.other.close)
            self.net.later(0, lambda: self.host.is_dead or self.handlers[1]())

    def join(self, seconds):
        pass
