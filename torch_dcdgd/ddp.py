"""DistributedDataParallel beneath a wrapper: a host's own ranks may use it, and no others."""

import gc
import warnings

import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .topology import Topology
from .transport.fabric import Fabric, simulated_fabric
from .transport.gloo.fabric import GlooFabric
from .transport.gloo.local import is_block_of


def ddp_group(parameters: list[Tensor]) -> "dist.ProcessGroup | None":
    """The wrapper never sees the model, so look at every DDP instance in the process."""
    if not dist.is_initialized() or simulated_fabric.get() is not None:
        return None
    own = set(map(id, parameters))
    kinds = [DistributedDataParallel, *DistributedDataParallel.__subclasses__()]
    for found in gc.get_referrers(*kinds):
        is_ddp = type(found) in kinds and "reducer" in vars(found)
        if is_ddp and not own.isdisjoint(map(id, found.parameters())):
            return found.process_group
    return None


def find_local_group(
    given: object, ddp: "dist.ProcessGroup | None", fabric: Fabric | None, topology: object
) -> "dist.ProcessGroup | None":
    """The ranks that act as one node with this one: those given, or else DDP's if they fit."""
    if given is None:
        if ddp is None or not isinstance(fabric, GlooFabric):
            return None
        has_every_rank = isinstance(topology, Topology) and topology.world_size == fabric.world_size
        fits = 1 < ddp.size() < fabric.world_size and is_block_of(ddp, fabric)
        return ddp if fits and not has_every_rank else None
    if not isinstance(given, dist.ProcessGroup):
        raise ValueError(
            f"local_group must be the process group of this host's ranks, not {given!r}. Use "
            "torch.distributed.new_subgroups(ranks_a_host)[0]."
        )
    if not isinstance(fabric, GlooFabric):
        raise ValueError("local_group needs torchrun's ranks. Use it without Hosts or simulate().")
    return given if given.size() > 1 else None


def warn_unless_local(
    ddp: "dist.ProcessGroup | None", local: "dist.ProcessGroup | None", *, stacklevel: int
) -> bool:
    """Returns whether it warned."""
    if ddp is None or ddp.size() == 1:
        return False
    if local is not None and dist.get_process_group_ranks(ddp) == dist.get_process_group_ranks(
        local
    ):
        return False
    warnings.warn(
        "The model is also wrapped in DistributedDataParallel (DDP), which all-reduces every "
        "gradient on top of the gossip. Train the bare model instead. If DDP spans just one "
        "host's ranks, pass its process group as local_group.",
        stacklevel=stacklevel,
    )
    return True
