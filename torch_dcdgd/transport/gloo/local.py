"""A process group cut both ways: into hosts, and into rails that hold one rank of each host."""

import torch.distributed as dist
from torch import Tensor

from ..rendezvous import meet
from .fabric import GlooFabric


def is_block_of(local: "dist.ProcessGroup", whole: GlooFabric) -> bool:
    """Whether it is one of equal runs of consecutive ranks, as torchrun numbers a host's."""
    ranks = dist.get_process_group_ranks(local)
    first = whole.rank - whole.rank % len(ranks)
    is_even = whole.world_size % len(ranks) == 0
    return is_even and ranks == whole.global_ranks[first : first + len(ranks)]


class LocalRanks:
    """Every rank of `whole` must make one."""

    def __init__(self, local: "dist.ProcessGroup", whole: GlooFabric, timeout: float) -> None:
        self._group, size = local, local.size()
        fits = is_block_of(local, whole)
        meet(whole, {"ranks in local_group": size, "local_group is in order": fits}, {}, timeout)
        if not fits:
            raise ValueError(
                f"local_group holds the ranks {dist.get_process_group_ranks(local)}, but each host "
                "must have equally many, numbered in a row. Use "
                "torch.distributed.new_subgroups(ranks_a_host)[0]."
            )
        host, place = divmod(whole.rank, size)
        self.fabric = whole.part(range(host * size, (host + 1) * size), f"host{host}")
        self.rail = whole.part(range(place, whole.world_size, size), f"rail{place}")

    def broadcast(self, vector: Tensor, source: int) -> None:
        dist.broadcast(vector, self.fabric.global_ranks[source], group=self._group)
