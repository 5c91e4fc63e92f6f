"""The settings that listening and dialing sockets share."""

from ..send_buffer import send_buffer_request
from .envelope import MOST_WIRE_BYTES
from .library import ZmqSocket
from .loop import Loop

HANDSHAKE_SECONDS = 10.0
LAST_WORD_MS = 100  # for a socket that closes to send its CLOSE


def link_socket(loop: Loop, kind: int) -> ZmqSocket:
    zmq = loop.zmq
    made = loop.context.socket(kind)
    made.set(zmq.LINGER, 0)
    made.set(zmq.MAXMSGSIZE, MOST_WIRE_BYTES)
    # The protocol above bounds what is in flight. A limit here would drop frames.
    made.set(zmq.SNDHWM, 0)
    made.set(zmq.RCVHWM, 0)
    if request := send_buffer_request():
        made.set(zmq.SNDBUF, request)
    # A listener cannot hang up on one connection, so the kernel must clear away the dead ones.
    made.set(zmq.TCP_KEEPALIVE, 1)
    made.set(zmq.TCP_KEEPALIVE_IDLE, 300)
    return made
