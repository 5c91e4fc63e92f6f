"""DDP's first act: rank 0's state for all, even what no optimizer holds."""

import torch
import torch.distributed as dist
from torch import nn

from ..checkpoint.objects import require_safe_broadcast
from ..errors import GossipError
from ..membership.average import shapes_checksum
from ..weights.tensors import Flat, checksum, has_plain_values


def share_first_state(model: nn.Module) -> None:
    """It sends only checksums if the ranks agree already, as they do after seeding alike."""
    require_safe_broadcast([{"params": list(model.parameters())}], "broadcast")
    tensors = [*model.parameters(), *model.buffers()]
    flats = [Flat(tensor) for tensor in tensors if has_plain_values(tensor) and tensor.numel()]
    own = shapes_checksum(flats), checksum(flat.vector for flat in flats)
    everyone = [own] * dist.get_world_size()
    dist.all_gather_object(everyone, own)
    if any(shapes != own[0] for shapes, _ in everyone):  # gloo would abort the process
        raise GossipError(
            "The ranks' models differ in the shapes or types of their parameters or buffers. "
            "Build the same model on every rank."
        )
    if len(set(everyone)) > 1:
        for flat in flats:
            dist.broadcast(flat.vector.view(torch.uint8), src=0)
            flat.store()
