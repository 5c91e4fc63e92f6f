"""Making one link's two-rank gloo group, or saying quickly why it cannot be made.

gloo cannot be interrupted while it connects, and its listening end waits five timeouts. So the two
ends first try a plain TCP connection, and call gloo only once that has worked. The first failure of
a session goes into the store, where every rank that is still connecting finds it.
"""

import contextlib
import ipaddress
import json
import socket
import time
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from .addresses import Offer, choose_address, own_offer
from .bounded_store import BoundedStore
from .polling import poll, read

_LONGEST_DIAL_SECONDS = 60.0
_GLOO_TRIES = 5
_LEAST_GLOO_SECONDS = 5.0
_FAREWELL_SECONDS = 0.5


class _Unreachable(Exception):
    """The text is the whole cause, and reads the same on any rank."""


def connect_pair(
    store: dist.Store, rank: int, peer: int, session: str, timeout: float
) -> "dist.ProcessGroupGloo":
    """Both ends call this. The lower rank is 0 in the group. A RuntimeError is for the user."""
    handshake = _Handshake(dist.PrefixStore(session, store), rank, peer, timeout)
    try:
        return handshake.connect()
    except _Unreachable as error:
        cause = handshake.publish(str(error))
        if rank == 0:  # the store may live in this process, which is about to end
            time.sleep(min(_FAREWELL_SECONDS, timeout / 4))
        raise RuntimeError(cause) from error.__cause__
    except dist.DistError as error:
        raise RuntimeError(
            "The rendezvous store, usually on the host of rank 0, went away during set-up. Look "
            f"at that rank's output, and start the run again. ({error})"
        ) from error


class _Handshake:
    def __init__(self, store: dist.Store, rank: int, peer: int, timeout: float) -> None:
        self._store = BoundedStore(store, max(timeout, _LEAST_GLOO_SECONDS))
        self._rank, self._peer, self._timeout = rank, peer, timeout
        self._edge = f"{min(rank, peer)}-{max(rank, peer)}"

    def connect(self) -> "dist.ProcessGroupGloo":
        self._store.set(f"awaits/{self._rank}", str(self._peer))
        own = own_offer(self._store.unbounded)
        # Later steps heed only this edge's failure, so that no end is left alone inside gloo.
        address = choose_address(own, [Offer(*self._swap("offer", own, "failure"))])
        device = self._device(own.interface, address)
        ends = self._try_tcp(address)
        options = dist.ProcessGroupGloo._Options()  # type: ignore[attr-defined]
        options._devices = [device]
        # This also bounds gloo's wait for the other end's address, so it cannot be very short.
        seconds = max(self._timeout / _GLOO_TRIES, _LEAST_GLOO_SECONDS)
        options._timeout = timedelta(seconds=seconds)
        store = dist.PrefixStore(f"{self._edge}/gloo", self._store.unbounded)
        try:
            group = dist.ProcessGroupGloo(store, int(self._rank > self._peer), 2, options)
        except RuntimeError as error:
            raise _no_connection(*ends, error) from error
        with contextlib.suppress(dist.DistError):  # the link no longer needs the store
            self._store.set(f"awaits/{self._rank}", "")
            self._store.add("ends connected", 1)
        return group

    def publish(self, cause: str) -> str:
        """Tell the other ranks, and return the session's first cause of failure."""
        with contextlib.suppress(RuntimeError):  # the store may have gone with a rank that failed
            cause = self._store.compare_set("failure", "", cause).decode()
            self._store.set(f"{self._edge}/failure", cause)
        return cause

    def _device(self, interface: str, address: str) -> Any:
        create = dist.ProcessGroupGloo.create_device
        where = {"interface": interface} if interface else {"hostname": address}
        eager = {"lazy_init": False} if "lazy_init" in (create.__doc__ or "") else {}
        try:
            return create(**where, **eager)
        except RuntimeError as error:
            raise _Unreachable(
                f"Rank {self._rank} cannot listen on {interface or address!r}. On its host, set "
                "GLOO_SOCKET_IFNAME to an interface that `ip address` lists with an address. "
                f"gloo said: {error}"
            ) from error

    def _try_tcp(self, address: str) -> tuple[str, str]:
        """Return how messages name the end that dials and the end that listens."""
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        with socket.socket(family) as listener:
            port = 0  # tells the other end that there is nothing to try, and gloo must judge
            with contextlib.suppress(OSError):
                if address:
                    listener.bind((address, 0))
                    listener.listen()
                    port = listener.getsockname()[1]
            other, other_port = self._swap("listener", [address, port], f"{self._edge}/failure")
            # gloo dials from the higher address, and a firewall may pass only that direction.
            dials = (_packed(address), self._rank) > (_packed(other), self._peer)
            here, there = _name(self._rank, address), _name(self._peer, other)
            ends = (here, there) if dials else (there, here)
            if port and other_port:
                if len(_packed(address)) != len(_packed(other)):
                    raise _no_connection(*ends, "one has IPv4 and the other IPv6")
                if dials:
                    self._dial(other, other_port, ends)
                self._swap("tried", True, f"{self._edge}/failure")
        return ends

    def _dial(self, address: str, port: int, ends: tuple[str, str]) -> None:
        # Give up early enough that ranks which wait for these two hear why.
        seconds = min(self._timeout / 2, _LONGEST_DIAL_SECONDS)
        try:
            socket.create_connection((address, port), seconds).close()
        except OSError as error:
            raise _no_connection(*ends, error) from None

    def _swap(self, step: str, value: Any, failure: str) -> Any:
        """The peer may have many links to make first, so the timeout runs from anyone's last."""
        store, theirs = self._store, f"{self._edge}/{step}/{self._peer}"
        store.set(f"{self._edge}/{step}/{self._rank}", json.dumps(value))
        connected = -1

        def has_news() -> bool:
            nonlocal connected
            before, connected = connected, store.add("ends connected", 0)
            return connected != before or store.check([theirs]) or store.check([failure])

        while not store.check([theirs]):
            if cause := read(store, failure):
                raise _Unreachable(cause)
            if not poll(has_news, time.monotonic() + self._timeout):
                raise _Unreachable(
                    f"Rank {self._last_awaited()} did not answer for {self._timeout:g} s while "
                    "links were being made. Check that it runs; if it is slow, raise `timeout`."
                )
        return json.loads(store.get(theirs))

    def _last_awaited(self) -> int:
        """The peer may be healthy, and itself be waiting for another rank."""
        chain = [self._rank, self._peer]
        while (awaited := read(self._store, f"awaits/{chain[-1]}")) and int(awaited) not in chain:
            chain.append(int(awaited))
        return chain[-1]


def _packed(address: str) -> bytes:
    return ipaddress.ip_address(address).packed if address else b""


def _name(rank: int, address: str) -> str:
    return f"rank {rank}" + (f" at {address}" if address else "")


def _no_connection(dialer: str, listener: str, reason: object) -> _Unreachable:
    return _Unreachable(
        f"No TCP connection could be made from {dialer} to {listener} ({reason}). The firewall "
        "must pass TCP on all ports between the two. If either address is not one that the other "
        "host can reach, set GLOO_SOCKET_IFNAME on its host to the right interface."
    )
