"""Links on torch.distributed point-to-point sends, with one two-rank gloo group an edge.

A gloo timeout closes every connection of its group, so edges must not share one.
"""

import atexit
import contextlib
import multiprocessing.util
import os
import queue
import sys
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from datetime import timedelta

import torch
import torch.distributed as dist

from .frames import FRAME_BYTES

# Linux's gloo fills a posted buffer with a shorter message. Elsewhere sizes must match exactly,
# so frames are padded, and therefore small.
PAD_FRAMES = sys.platform != "linux"
_POSTED_BYTES = 2 << 20  # a send moves only into a posted receive, so this is the link's window
_FRAME_TAG, _UNUSED_TAG = 0, 1
# Silence is judged by the waiting rank, which then ends these background waits with close().
_UNTIL_CLOSED = timedelta(days=3650)
_JOIN_SECONDS = 5.0


class GlooLink:
    def __init__(
        self,
        group: "dist.ProcessGroupGloo",
        frame_bytes: int,
        on_frame: Callable[[memoryview], None],
        on_close: Callable[[], None],
    ) -> None:
        self.frames_delivered = 0
        self._group: dist.ProcessGroupGloo | None = group
        self._other = 1 - group.rank()
        self._frame_bytes = frame_bytes
        self._sends: queue.SimpleQueue[tuple[dist.Work, torch.Tensor] | None] = queue.SimpleQueue()
        buffers = torch.empty(
            _POSTED_BYTES // frame_bytes, frame_bytes, dtype=torch.uint8, device="cpu"
        )
        posted = deque(
            (group.recv([buffer], self._other, _FRAME_TAG), buffer, buffer.numpy().data)
            for buffer in buffers
        )
        self.threads = [
            threading.Thread(target=job, args=args, name="dcdgd-link", daemon=True)
            for job, args in [
                (self._receive, (group, posted, on_frame, on_close)),
                (self._finish_sends, (group,)),
            ]
        ]
        for thread in self.threads:
            thread.start()

    def send(self, frame: bytearray) -> None:
        group = self._group
        if group is None:
            return
        if PAD_FRAMES:
            frame = frame.ljust(self._frame_bytes, b"\0")
        tensor = torch.frombuffer(frame, dtype=torch.uint8)
        with contextlib.suppress(RuntimeError):  # the receiving thread reports a broken link
            self._sends.put((group.send([tensor], self._other, _FRAME_TAG), tensor))

    def close(self) -> None:
        group, self._group = self._group, None
        if group is None:
            return
        # gloo has no close(), but a timed-out wait drops the connection and wakes every waiter.
        with contextlib.suppress(RuntimeError):
            never = group.recv([torch.empty(1, device="cpu")], self._other, _UNUSED_TAG)
            never.wait(timedelta(milliseconds=1))
        self._sends.put(None)

    def _receive(
        self,
        group: "dist.ProcessGroupGloo",
        posted: "deque[tuple[dist.Work, torch.Tensor, memoryview]]",
        on_frame: Callable[[memoryview], None],
        on_close: Callable[[], None],
    ) -> None:
        try:
            while posted:
                work, buffer, view = posted.popleft()
                work.wait(_UNTIL_CLOSED)
                on_frame(view)
                # After the peer has gone, frames that had already arrived must still be read.
                with contextlib.suppress(RuntimeError):
                    posted.append((group.recv([buffer], self._other, _FRAME_TAG), buffer, view))
        except RuntimeError:
            pass  # gloo's only word for a closed connection
        finally:
            self.close()
            on_close()

    def _finish_sends(self, group: "dist.ProcessGroupGloo") -> None:
        """Keep each tensor, and the group, alive until gloo has let go of it."""
        while (send := self._sends.get()) is not None:
            with contextlib.suppress(RuntimeError):
                send[0].wait(_UNTIL_CLOSED)
                self.frames_delivered += 1


class _Process:
    """What all the wrappers of one process share."""

    def __init__(self) -> None:
        self.pid = os.getpid()
        self.monitor = threading.Condition()
        self.links: list[GlooLink] = []
        self.farewells: list[weakref.WeakMethod[Callable[[], None]]] = []
        atexit.register(self.finish)
        # Children of multiprocessing skip atexit.
        multiprocessing.util.Finalize(None, self.finish, exitpriority=0)

    def finish(self) -> None:
        """A thread that is still inside gloo when the interpreter ends would abort the process."""
        if os.getpid() != self.pid:
            return
        try:
            while self.farewells:
                if (leave := self.farewells.pop()()) is not None:
                    leave()
        finally:
            for link in self.links:
                link.close()
            for link in self.links:
                for thread in link.threads:
                    thread.join(_JOIN_SECONDS)


_processes: dict[int, _Process] = {}


class GlooFabric:
    """Uses the user's group only for its ranks and its store, so that group may be NCCL."""

    def __init__(self, group: "dist.ProcessGroup") -> None:
        self.rank = group.rank()
        self.world_size = group.size()
        self.frame_bytes = 4 << 10 if PAD_FRAMES else FRAME_BYTES
        self.store = dist.PrefixStore("torch_dcdgd", group.get_group_store())
        self._global_ranks = dist.get_process_group_ranks(group)
        if os.getpid() not in _processes:
            _processes[os.getpid()] = _Process()
        self._process = _processes[os.getpid()]
        self.monitor = self._process.monitor

    def now(self) -> float:
        return time.monotonic()

    def label(self, rank: int) -> str:
        global_rank = self._global_ranks[rank]
        return f"rank {rank}" + ("" if global_rank == rank else f" (global rank {global_rank})")

    def connect(
        self,
        peer: int,
        session: str,
        timeout: float,
        on_frame: Callable[[memoryview], None],
        on_close: Callable[[], None],
    ) -> GlooLink:
        low, high = sorted((self.rank, peer))
        store = dist.PrefixStore(f"{session}/{low}-{high}", self.store)
        group = dist.ProcessGroupGloo(store, int(self.rank == high), 2, timedelta(seconds=timeout))
        link = GlooLink(group, self.frame_bytes, on_frame, on_close)
        links = self._process.links
        links[:] = [old for old in links if any(thread.is_alive() for thread in old.threads)]
        links.append(link)
        return link

    def at_exit(self, leave: Callable[[], None]) -> None:
        farewells = self._process.farewells
        farewells[:] = [old for old in farewells if old() is not None]
        farewells.append(weakref.WeakMethod(leave))
