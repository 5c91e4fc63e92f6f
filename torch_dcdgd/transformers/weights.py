"""The model's tensors that the wrapper does not look after."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer

from ..checkpoint.meeting import Meeting
from ..errors import GossipError
from ..weights.tensors import Flat, checksum, has_plain_values


def broadcast_the_rest(model: nn.Module, optimizer: Optimizer, meeting: Meeting) -> None:
    """Rank 0's buffers and frozen weights for all, as under DDP. Only those that differ travel."""
    held = {id(tensor) for group in optimizer.param_groups for tensor in group["params"]}
    rest = [tensor for tensor in (*model.parameters(), *model.buffers()) if id(tensor) not in held]
    flats = [Flat(tensor) for tensor in rest if has_plain_values(tensor) and tensor.numel()]
    ranks = meeting.share(lambda: [[flat.description, checksum([flat.vector])] for flat in flats])
    if len({tuple(shape for shape, _ in rank) for rank in ranks}) > 1:
        raise GossipError(
            "The ranks' models differ in the shapes of their buffers or frozen parameters. Build "
            "the same model on every rank."
        )
    for flat, *notes in zip(flats, *ranks, strict=True):
        if any(note != notes[0] for note in notes):
            dist.broadcast(flat.vector.view(torch.uint8), src=0)
            flat.store()


def own_weights(model: Any) -> dict[str, Tensor]:
    """All of the model's state but, as in the Trainer's own files, the base model under PEFT."""
    state: dict[str, Tensor] = model.state_dict()
    if not (adapters := set(getattr(model, "peft_config", ()))):
        return state
    changing = {name for name, tensor in model.named_parameters() if tensor.requires_grad}
    changing |= {name for name, _ in model.named_buffers()}
    return {k: v for k, v in state.items() if k in changing or adapters & set(k.split("."))}


def load_own_weights(model: nn.Module, saved: dict[str, Tensor]) -> None:
    if differing := sorted(set(saved) ^ set(own_weights(model))):
        raise ValueError(
            f"The checkpoint and the model differ in {differing[:4]}. Build the model, and its "
            "adapters, as in the run that wrote the checkpoint."
        )
    model.load_state_dict(saved, strict=False)
