"""Single tensors: which ones can be gossiped, their flat views, and their names."""

import gc
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .transport.collectives import chunks, host_bytes


class Flat:
    """A tensor's values as a real vector in memory order, sharing its storage where possible."""

    def __init__(self, tensor: Tensor) -> None:
        order = sorted(range(tensor.dim()), key=lambda dim: -tensor.stride(dim))
        self._ordered = tensor.detach().permute(order)
        self.has_gaps = not self._ordered.is_contiguous()
        self._dense = self._ordered.contiguous()
        real = torch.view_as_real(self._dense) if tensor.is_complex() else self._dense
        self.vector = real.view(-1)
        self.description = f"{str(tensor.dtype).removeprefix('torch.')} {tuple(tensor.shape)}"
        order = [dim for dim in order if tensor.shape[dim] > 1]
        if order != sorted(order):
            self.description += f" in memory order {tuple(order)}"

    def load(self) -> None:
        """A tensor with gaps has no flat view, so `vector` is a copy that must be kept in step."""
        if self.has_gaps:
            self._dense.copy_(self._ordered)

    def store(self) -> None:
        if self.has_gaps:
            self._ordered.copy_(self._dense)


class Parameter(NamedTuple):
    tensor: Tensor
    group: int
    index_in_group: int


def identity(tensor: Tensor) -> tuple[Any, ...]:
    """Equal for tied weights, whether they are one object or share storage."""
    return tensor.device, tensor.data_ptr(), tensor.shape, tensor.stride()


def list_parameters(groups: list[dict[str, Any]]) -> list[Parameter]:
    """The optimizer's parameters, with tied ones once."""
    found: dict[tuple[Any, ...], Parameter] = {}
    for number, group in enumerate(groups):
        for index, tensor in enumerate(group["params"]):
            if reason := _refusal(tensor):
                raise TypeError(f"param_groups[{number}]['params'][{index}] {reason}")
            known = found.get(identity(tensor))
            if known is None or (tensor.requires_grad and not known.tensor.requires_grad):
                found[identity(tensor)] = Parameter(tensor, number, index)
    return [parameter for parameter in found.values() if parameter.tensor.numel()]


def _refusal(tensor: Tensor) -> str | None:
    kinds = {kind.__name__ for kind in type(tensor).__mro__}
    flattened = any(getattr(tensor, mark, False) for mark in ("_is_flat_param", "_fsdp_flattened"))
    if flattened or kinds & {"DTensor", "ShardedTensor", "FlatParameter"}:
        return (
            "is sharded (FSDP or DTensor). Gossip needs a whole copy of the model on each rank: "
            "pass the unsharded model's parameters."
        )
    if nn.parameter.is_lazy(tensor):
        return "is uninitialized. Run one forward pass before you create the optimizer."
    if tensor.is_meta:
        return "is on the meta device. Give the model real weights before you wrap its optimizer."
    if tensor.layout != torch.strided:
        return f"has layout {tensor.layout}. Parameters must be dense; gradients may be sparse."
    return None


def name_of(parameter: Parameter, groups: list[dict[str, Any]]) -> str:
    """For error messages only: it may search all objects for the module that owns the tensor."""
    tensor, group, index = parameter
    place = f"param_groups[{group}]['params'][{index}], shape {tuple(tensor.shape)}"
    if "param_names" in groups[group]:
        return f"{groups[group]['param_names'][index]} ({place})"
    modules = (found for found in gc.get_objects() if issubclass(type(found), nn.Module))
    names = (
        name
        for module in modules
        if "_modules" in vars(module)  # its constructor has run
        for name, owned in module.named_parameters()
        if owned is tensor
    )
    return f"{max(names, key=len, default='a parameter')} ({place})"


def checksum(vectors: Iterable[Tensor]) -> int:
    total = 0
    for chunk in chunks(vectors):
        total = zlib.crc32(host_bytes(chunk), total)
    return total
