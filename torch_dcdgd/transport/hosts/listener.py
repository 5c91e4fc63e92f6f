"""A host's one port, and the check of who may come in."""

import errno
import socket
from collections.abc import Callable

from ...errors import GossipError
from ..send_buffer import widen_send_buffer
from . import envelope
from .address import Address
from .connection import Connection, Wire
from .loop import Channel, Loop, Parts
from .options import HANDSHAKE_SECONDS, LAST_WORD_MS, link_socket
from .secret import Keys

_ZAP_ENDPOINT = "inproc://zeromq.zap.01"  # where ZeroMQ asks whether to admit a key


def open_port(address: Address) -> socket.socket:
    """Bound here, because ZeroMQ's own errors and its choice of IP versions are less clear."""
    port = _bind(address)
    widen_send_buffer(port.fileno())  # calls inherit it; ZeroMQ sets it only on its own sockets
    return port


def _bind(address: Address) -> socket.socket:
    try:
        if address.is_loopback:
            family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
            host = "127.0.0.1" if address.ip is None else address.host
            return socket.create_server((host, address.port), family=family)
        if socket.has_dualstack_ipv6():
            everywhere = ("::", address.port)
            return socket.create_server(everywhere, family=socket.AF_INET6, dualstack_ipv6=True)
        return socket.create_server(("", address.port))
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            problem = "it is in use. Stop the process that holds it, or list another port"
        else:
            problem = f"{error.strerror}. List another address or port"
        raise GossipError(
            f"Cannot listen on port {address.port} for {address}: {problem} on every host."
        ) from error


class Listener:
    def __init__(
        self,
        loop: Loop,
        port: socket.socket,
        keys: Keys,
        on_greeting: Callable[[Wire, bytes], Connection | None],
    ) -> None:
        zmq = loop.zmq
        self._keys, self._on_greeting = keys, on_greeting
        self.connections: dict[bytes, Connection] = {}
        self._gate = Channel(loop, loop.context.socket(zmq.REP), self._judge_key)
        self._gate.socket.bind(_ZAP_ENDPOINT)
        router = link_socket(loop, zmq.ROUTER)
        router.set(zmq.ROUTER_MANDATORY, 1)  # a send on a broken connection fails
        router.set(zmq.HANDSHAKE_IVL, round(1000 * HANDSHAKE_SECONDS))
        router.set(zmq.ZAP_DOMAIN, b"torch_dcdgd")
        router.set(zmq.CURVE_SERVER, 1)
        router.set(zmq.CURVE_SECRETKEY, keys.listener_private)
        port.setblocking(False)
        router.set(zmq.USE_FD, port.fileno())
        router.bind(f"tcp://127.0.0.1:{port.getsockname()[1]}")  # only a name for the descriptor
        port.detach()
        self.channel = Channel(loop, router, self._route, self._note_broken)

    def _judge_key(self, request: Parts) -> None:
        admitted = len(request) == 7 and request[5] == b"CURVE" and self._keys.admit(request[6])
        self._gate.send([b"1.0", request[1], b"200" if admitted else b"400", b"", b"", b""])

    def _route(self, parts: Parts) -> None:
        route, message = parts[0], parts[1] if len(parts) == 2 else b""
        if (connection := self.connections.get(route)) is not None:
            connection.receive(message)
        elif message[:1] == envelope.HELLO and (
            connection := self._on_greeting(_Accepted(self, route), message)
        ):
            self.connections[route] = connection

    def _note_broken(self, parts: Parts) -> None:
        if (connection := self.connections.get(parts[0])) is not None:
            connection.note_broken()

    def close(self) -> None:
        self.channel.close(LAST_WORD_MS)
        self._gate.close()


class _Accepted:
    def __init__(self, listener: Listener, route: bytes) -> None:
        self._listener, self._route = listener, route

    def write(self, message: bytes) -> None:
        self._listener.channel.send([self._route, message])

    def has_input(self) -> bool:
        return self._listener.channel.has_input()

    def hang_up(self) -> None:
        """Only forgets it. The dialer hangs up when it reads CLOSE."""
        self._listener.connections.pop(self._route, None)
