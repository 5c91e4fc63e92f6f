"""Messages cut into checked frames, and put together again. See docs/reference/formats.md."""

import struct
import zlib
from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import NamedTuple

from .buffers import free_spares, lazy_buffer, reused_buffer

VERSION = 4
_FIELDS = struct.Struct("<BBHI")  # version, kind, sequence number, body length
_CHECKSUM = struct.Struct("<I")
HEADER_BYTES = _FIELDS.size + _CHECKSUM.size
FRAME_BYTES = 128 << 10
_SEQUENCE_SPAN = 1 << 16
_HEAP_BYTES = 32 << 10  # the heap hands longer messages' pages back, and faults them in again

Buffer = bytes | bytearray | memoryview


class Kind(IntEnum):
    PART = 0  # more of this message follows; its last frame has the real kind
    STEP = 1
    LOSSLESS_STEP = 2
    VECTOR = 3
    CREDIT = 4
    NOTE = 5
    VIEW = 6
    ALIVE = 7
    ABORT = 8
    BYE = 9
    # Between hosts whose edge is not up yet:
    HELLO = 10
    REQUEST = 11
    CARGO = 12
    RECEIPT = 13
    TRACE = 14
    READY = 15
    # For period="auto":
    MARK = 16
    VOTE = 17
    NEWS = 18  # a view that the sender has heard of, and has yet to adopt


_KINDS = {kind.value: kind for kind in Kind}


class FrameError(ValueError):
    """What a peer sent breaks the wire format."""


class Message(NamedTuple):
    kind: Kind
    payload: Buffer
    checksum: int
    wire_bytes: int


def stated_length(frame: memoryview) -> int:
    """Of the body, by the header alone and unchecked."""
    return _FIELDS.unpack_from(frame)[-1]


def chain(checksum: int, history: int) -> int:
    """Fold one more checksum into a running one."""
    return zlib.crc32(_CHECKSUM.pack(checksum), history)


def chain_all(messages: Iterable[Message], history: int) -> int:
    for message in messages:
        history = chain(message.checksum, history)
    return history


class OutgoingMessage:
    """A message that is cut and checksummed once, however many links it goes to."""

    def __init__(self, kind: Kind, payload: Buffer, frame_bytes: int) -> None:
        room = frame_bytes - HEADER_BYTES
        if isinstance(payload, bytes):  # gloo wants writable memory: one copy serves all links
            payload = bytearray(payload)
        whole = memoryview(payload)
        bodies = [whole[start : start + room] for start in range(0, max(len(whole), 1), room)]
        self.parts = [(body, zlib.crc32(body)) for body in bodies]
        checksum = 0
        for _, body_checksum in self.parts:
            checksum = chain(body_checksum, checksum)
        self.message = Message(kind, payload, checksum, len(whole) + HEADER_BYTES * len(bodies))


class FrameWriter:
    """Numbers the frames of one link."""

    def __init__(self) -> None:
        self._sequence = 0

    def frames(self, outgoing: OutgoingMessage) -> list[tuple[bytes, memoryview]]:
        """Each frame's header and body. All links share the bodies."""
        frames = []
        for index, (body, body_checksum) in enumerate(outgoing.parts, start=1):
            kind = outgoing.message.kind if index == len(outgoing.parts) else Kind.PART
            fields = _FIELDS.pack(VERSION, kind, self._sequence, len(body))
            frames.append((fields + _CHECKSUM.pack(zlib.crc32(fields, body_checksum)), body))
            self._sequence = (self._sequence + 1) % _SEQUENCE_SPAN
        return frames


class FrameReader:
    """Checks the frames of one link. `limits` holds the most bytes a message of each kind needs."""

    def __init__(self, limits: Mapping[Kind, int]) -> None:
        self._limits = limits
        self._sequence = 0
        self._start_message()

    def _start_message(self) -> None:
        self._parts: memoryview | None = None
        self._length = self._checksum = self._wire_bytes = 0

    def feed(self, frame: memoryview) -> Message | None:
        """Take one frame, which may be followed by padding. Return the message that it ends."""
        if len(frame) < HEADER_BYTES:
            raise FrameError(f"a frame of {len(frame)} bytes is shorter than a header")
        version, code, sequence, length = _FIELDS.unpack_from(frame)
        if version != VERSION:
            raise FrameError(
                f"wire version {version} is unknown to this release, which speaks {VERSION}; "
                "install the same torch_dcdgd on every host"
            )
        if code not in _KINDS:
            raise FrameError(f"frame kind {code} is unknown")
        kind = _KINDS[code]
        limit = max(self._limits.values()) if kind is Kind.PART else self._limits.get(kind, 0)
        if self._length + length > limit:
            raise FrameError(
                f"a {kind.name} message of {self._length + length} bytes is longer than "
                f"the {limit} that it can need"
            )
        body = frame[HEADER_BYTES : HEADER_BYTES + length]
        body_checksum = zlib.crc32(body)
        (checksum,) = _CHECKSUM.unpack_from(frame, _FIELDS.size)
        if len(body) < length or zlib.crc32(frame[: _FIELDS.size], body_checksum) != checksum:
            raise FrameError("a frame was truncated or altered: its checksum is wrong")
        if sequence != self._sequence:
            raise FrameError(
                f"a frame was repeated or out of order: {sequence} came, {self._sequence} was due"
            )
        self._sequence = (sequence + 1) % _SEQUENCE_SPAN
        self._checksum = chain(body_checksum, self._checksum)
        self._wire_bytes += HEADER_BYTES + length
        if self._parts is None and kind is not Kind.PART and length <= _HEAP_BYTES:
            payload: Buffer = bytearray(body)
        else:
            payload = self._append(body, limit)
        if kind is Kind.PART:
            return None
        if kind in (Kind.ALIVE, Kind.BYE):  # the link is idle
            free_spares()
        message = Message(kind, payload, self._checksum, self._wire_bytes)
        self._start_message()
        return message

    def _append(self, body: memoryview, limit: int) -> memoryview:
        """Returns the message so far."""
        start, self._length = self._length, self._length + len(body)
        parts = reused_buffer() if self._parts is None else self._parts
        if self._length > len(parts):
            shorter, parts = parts, memoryview(lazy_buffer(limit))
            parts[:start] = shorter[:start]
        parts[start : self._length] = body
        self._parts = parts
        return parts[: self._length]
