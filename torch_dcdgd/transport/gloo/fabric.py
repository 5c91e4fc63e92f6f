"""A process's way to the other ranks: one two-rank gloo group an edge.

A gloo timeout closes every connection of its group, so edges must not share one.
"""

import copy
import time
from collections.abc import Callable

import torch.distributed as dist

from ..fabric import OnClose, OnFrame
from ..process import this_process
from ..send_buffer import widen_send_buffer
from ..threads import ThreadTimer, collective_of, new_threads_do_not_preempt
from .bounded_store import BoundedStore
from .connect import connect_pair
from .forks import new_connections_stay_private
from .link import GlooLink, frame_bytes


def store_of(group: "dist.ProcessGroup") -> "dist.Store":
    if hasattr(group, "get_group_store"):
        return group.get_group_store()
    return dist.distributed_c10d._get_process_group_store(group)  # older torch has only this


class GlooFabric:
    """Uses the user's group only for its ranks and its store, so that group may be NCCL."""

    delivers_at_once = False
    collective_of = staticmethod(collective_of)

    def __init__(self, group: "dist.ProcessGroup") -> None:
        self.rank = group.rank()
        self.world_size = group.size()
        self.frame_bytes = frame_bytes()
        self.store = BoundedStore(dist.PrefixStore("torch_dcdgd", store_of(group)))
        self.global_ranks = dist.get_process_group_ranks(group)
        self._process = this_process()
        self.monitor = self._process.monitor

    def part(self, ranks: range, name: str) -> "GlooFabric":
        """The fabric of just these ranks, which must include this one."""
        part = copy.copy(self)
        part.rank, part.world_size = ranks.index(self.rank), len(ranks)
        part.store = BoundedStore(dist.PrefixStore(name, self.store.unbounded))
        part.global_ranks = [self.global_ranks[rank] for rank in ranks]
        return part

    def now(self) -> float:
        return time.monotonic()

    def label(self, rank: int) -> str:
        global_rank = self.global_ranks[rank]
        return f"rank {rank}" + ("" if global_rank == rank else f" (global rank {global_rank})")

    def connect(
        self, peer: int, session: str, timeout: float, on_frame: OnFrame, on_close: OnClose
    ) -> GlooLink:
        with new_threads_do_not_preempt(), new_connections_stay_private() as descriptors:
            group = connect_pair(self.store.unbounded, self.rank, peer, session, timeout)
            link = GlooLink(group, self._process.lock, on_frame, on_close)
        for descriptor in descriptors:
            widen_send_buffer(descriptor)
        self._process.end_at_exit(link)
        return link

    def every(self, seconds: float, job: Callable[[], None]) -> ThreadTimer:
        return ThreadTimer(seconds, job)

    def at_exit(self, leave: Callable[[], None]) -> None:
        self._process.at_exit(leave)
