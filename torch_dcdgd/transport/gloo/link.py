"""One link, on the point-to-point sends of a two-rank gloo group.

When a connection breaks, gloo wakes those who wait for messages that have not begun, but not for
one that is half sent or half read. So nothing here waits for a long message. A long frame's body
goes first, and its header follows as a short message: once that has come, so has the body. Sends
are never awaited, but freed by the other end's receipts.

A long link gets more posted receives. A short and busy one keeps their pages instead. A posted
buffer's pages cannot be given back safely, so once idle it asks for empty bodies to use them up.
"""

import contextlib
import mmap
import sys
import threading
import time
from collections import deque
from datetime import timedelta

import torch
import torch.distributed as dist

from ..buffers import lazy_buffer
from ..fabric import OnClose, OnFrame
from ..frames import FRAME_BYTES, HEADER_BYTES, Buffer, stated_length
from ..window import Window
from .receives import Group, Receives

# Linux's gloo fills a posted buffer with a shorter message. Elsewhere sizes must match exactly,
# so frames are padded, and therefore all short.
PAD_FRAMES = sys.platform != "linux"
_LEAST_POSTED_BYTES, _MOST_POSTED_BYTES = 2 << 20, 16 << 20
# A receipt is due after this many messages, or after both this many bytes and seconds.
_RECEIPT_MESSAGES, _RECEIPT_BYTES, _RECEIPT_SECONDS = 32, 256 << 10, 0.1
_PROMPT_RECEIPTS = 4  # the first ones answer each other at once, which times the round trip
_BUSY_SECONDS = 0.5  # a buffer that was filled within this time keeps its pages
_IDLE_SECONDS = 2.0
_SHORT_TAG, _UNUSED_TAG, _BODY_TAG = 0, 1, 2
# The first byte of a short message:
_FRAME, _HEADER, _RECEIPT, _SWEEP, _EMPTY = b"F", b"H", b"R", b"S", b"E"
_DRAIN_SECONDS = 0.5  # to read what had arrived before the connection broke


def frame_bytes() -> int:
    return _short_bytes() - 1 if PAD_FRAMES else FRAME_BYTES


def _short_bytes() -> int:
    return 4 << 10 if PAD_FRAMES else 1 << 10


class GlooLink:
    def __init__(
        self, group: Group, lock: "threading.RLock", on_frame: OnFrame, on_close: OnClose
    ) -> None:
        self.frames_delivered = 0
        self._group: Group | None = group
        self._other = 1 - group.rank()
        self._lock, self._on_frame, self._on_close = lock, on_frame, on_close
        self._unconfirmed: deque[tuple[float, list[tuple[dist.Work, torch.Tensor]]]] = deque()
        self._broken_since: float | None = None
        self._fewest = _LEAST_POSTED_BYTES // frame_bytes()
        self._window = Window(self._fewest, _MOST_POSTED_BYTES // frame_bytes())
        self._pages_kept_at: float | None = None
        shorts = Receives(group, _SHORT_TAG, lambda: bytearray(_short_bytes()))
        bodies = Receives(group, _BODY_TAG, lambda: lazy_buffer(FRAME_BYTES), HEADER_BYTES)
        self._post(shorts, bodies, time.monotonic())
        self._send([_RECEIPT, b"\0"])
        self.thread = threading.Thread(
            target=self._receive, args=(shorts, bodies), name="dcdgd-link", daemon=True
        )
        self.thread.start()

    def send(self, header: bytes, body: memoryview) -> None:
        if len(header) + len(body) < _short_bytes():
            self._send([_FRAME, header, body])
        else:
            self._send([_HEADER, header], bytearray(body) if body.readonly else body)

    def _send(self, fields: list[Buffer], body: Buffer | None = None) -> None:
        short = bytearray().join(fields).ljust(_short_bytes() * PAD_FRAMES, b"\0")
        messages = [] if body is None else [(body, _BODY_TAG)]
        with self._lock:
            if (group := self._group) is None:
                return
            sends: list[tuple[dist.Work, torch.Tensor]] = []
            self._unconfirmed.append((time.monotonic(), sends))
            try:
                for message, tag in [*messages, (short, _SHORT_TAG)]:
                    tensor = torch.frombuffer(message, dtype=torch.uint8)
                    sends.append((group.send([tensor], self._other, tag), tensor))
            except RuntimeError:
                # The receiving thread reports it, unless the break fell inside a short message.
                self._broken_since = self._broken_since or time.monotonic()
                if time.monotonic() - self._broken_since > _DRAIN_SECONDS:
                    self._on_close()

    def close(self) -> None:
        with self._lock:
            group, self._group = self._group, None
        if group is not None:
            # gloo has no close(), but a timed-out wait drops the connection and wakes all waiters.
            with contextlib.suppress(RuntimeError):
                never = group.recv([torch.empty(1, device="cpu")], self._other, _UNUSED_TAG)
                never.wait(timedelta(milliseconds=1))

    def join(self, seconds: float) -> None:
        self.thread.join(seconds)

    def _post(self, shorts: Receives[bytearray], bodies: Receives[mmap.mmap], now: float) -> None:
        # With bodies posted first, and at least as many, no header can overtake its body.
        bodies.top_up(0 if PAD_FRAMES else self._window.size, now)
        shorts.top_up(self._window.size, now)

    def _receive(self, shorts: Receives[bytearray], bodies: Receives[mmap.mmap]) -> None:
        messages = size = 0  # since the last receipt
        receipts, receipt_at = 0, 0.0
        try:
            while True:  # bounded: ends with the connection
                short, _ = shorts.take()
                now = time.monotonic()
                size += self._read(memoryview(short), bodies, now)
                self._window.note_arrival(now)
                self._post(shorts, bodies, now)
                messages += 1
                if (
                    receipts < _PROMPT_RECEIPTS
                    or messages >= _RECEIPT_MESSAGES
                    or (size >= _RECEIPT_BYTES and now - receipt_at >= _RECEIPT_SECONDS)
                ):
                    self._send([_RECEIPT, bytes([messages])])
                    messages, size, receipts, receipt_at = 0, 0, receipts + 1, now
                if self._pages_kept_at is not None and now - self._pages_kept_at > _IDLE_SECONDS:
                    self._pages_kept_at = None
                    self._send([_SWEEP])
        except RuntimeError:
            pass  # gloo's only word for a closed connection
        finally:
            self.close()
            self._unconfirmed.clear()
            self._on_close()

    def _read(self, short: memoryview, bodies: Receives[mmap.mmap], now: float) -> int:
        """Act on one short message. Returns the length of the body that came with it."""
        letter = short[:1]
        if letter == _HEADER:
            memory, posted_at = bodies.take()
            memory[:HEADER_BYTES] = short[1 : 1 + HEADER_BYTES]
            self._on_frame(memoryview(memory))
            if len(bodies) < self._fewest and now - posted_at < _BUSY_SECONDS:
                self._pages_kept_at = now
            else:
                _free_pages(memory)
            return stated_length(short[1:])
        if letter == _RECEIPT:
            self._confirm(short[1], now)
        elif letter == _SWEEP:
            for _ in range(self._fewest):
                self._send([_EMPTY], bytearray(1))
        elif letter == _EMPTY:
            _free_pages(bodies.take()[0])
        else:
            self._on_frame(short[1:])
        return 0

    def _confirm(self, count: int, now: float) -> None:
        with self._lock:
            for _ in range(min(count, len(self._unconfirmed))):
                sent_at, _ = self._unconfirmed.popleft()
                self._window.note_round_trip(now - sent_at)
            self.frames_delivered += count


def _free_pages(memory: mmap.mmap) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # refused if the process has locked its memory
            memory.madvise(mmap.MADV_DONTNEED)
