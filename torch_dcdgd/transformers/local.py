"""DDP among the ranks of one host, which then gossip as one node."""

import functools
from collections import Counter
from typing import Any

import torch.distributed as dist
from torch import nn

from ..checkpoint.meeting import Meeting


def host_group(args: Any, meeting: Meeting) -> "dist.ProcessGroup":
    """Of the ranks that torchrun started on this machine. Every rank must call it."""
    first_ranks = meeting.share(lambda: args.process_index - args.local_process_index)
    sizes = list(Counter(first_ranks).values())
    if len(set(sizes)) > 1:
        raise ValueError(
            f'local_group="host" needs the same number of ranks on each machine, not {sizes[:16]}. '
            "Give each torchrun the same --nproc_per_node, or leave local_group out."
        )
    return _blocks_of(sizes[0], dist.group.WORLD)


@functools.lru_cache(maxsize=1)  # each group holds connections, and `train` may run many times
def _blocks_of(size: int, world: object) -> Any:
    return dist.new_subgroups(size)[0]


def within(group: "dist.ProcessGroup", model: nn.Module, accelerator: Any) -> nn.Module:
    if group.size() == 1:
        return model
    options = accelerator.ddp_handler.to_kwargs() if accelerator.ddp_handler else {}
    return nn.parallel.DistributedDataParallel(model, process_group=group, **options)
