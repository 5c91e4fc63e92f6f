"""The average of all ranks' models, which is written only once every rank holds it."""

import zlib
from collections.abc import Callable

import torch
from torch import nn

from ..gossip.replica import Replica
from ..logs import warn
from ..weights.layout import Layout
from ..weights.tensors import Flat, checksum, has_plain_values, identity, is_sharded
from .tree import Tree

_CHECKSUM_BITS = 32


def outside_gossip(layout: Layout, model: nn.Module | None) -> list[Flat]:
    """The frozen parameters, and the model's buffers and other parameters."""
    tensors = [*layout.frozen, *([] if model is None else [*model.parameters(), *model.buffers()])]
    if any(map(is_sharded, tensors)):
        raise TypeError(
            "The model given to average() is sharded (FSDP or DTensor). Pass a module that is "
            "whole on each rank, or none."
        )
    unique = {identity(tensor): tensor for tensor in tensors if has_plain_values(tensor)}
    for parameter in layout.trainable:
        unique.pop(identity(parameter.tensor), None)
    return [Flat(tensor) for tensor in unique.values() if tensor.numel()]


def shapes_checksum(flats: list[Flat]) -> int:
    return zlib.crc32(repr([flat.description for flat in flats]).encode())


def _fingerprint(flat: Flat) -> int:
    """A checksum of the values, and above it one of the places that are not finite.

    A mask's infinities are in the same places on every rank, and a bad batch's are not.
    """
    vector, places = flat.vector, 0
    can_tell = vector.is_floating_point() and vector.element_size() > 1
    if can_tell and not (finite := vector.isfinite()).all():
        places = checksum([finite]) // 4 + 1
    return places << _CHECKSUM_BITS | checksum([vector])


def compute_average(tree: Tree, replica: Replica, extras: list[Flat]) -> Callable[[], None]:
    """Average into copies, and return a function that updates the model.

    A lost peer thus cannot leave the model torn.
    """
    vectors, finish = replica.begin_average()
    gaps = replica.gaps()
    kinds, *ranges = tree.extremes([gaps.kinds, *map(_fingerprint, extras)])
    if kinds[0] == kinds[1]:  # else some rank's optimizer has yet to make a copy
        vectors += gaps.vectors
    pairs = zip(extras, ranges, strict=True)
    unequal = [(flat, (low ^ high) >> _CHECKSUM_BITS) for flat, (low, high) in pairs if low != high]
    differing = [flat for flat, is_spoilt in unequal if not is_spoilt]
    if spoilt := [flat.description for flat, is_spoilt in unequal if is_spoilt]:
        warn(
            f"Some rank holds NaN or infinity in {len(spoilt)} buffer(s) or frozen parameter(s), "
            f"the first being {spoilt[0]}. Each rank keeps its own values of those. Look for a "
            "batch that was not finite, and reset or reload them."
        )
    copies = [flat.vector.clone() for flat in differing]
    tree.average([*vectors, *(copy for copy in copies if copy.is_floating_point())])
    tree.broadcast([copy for copy in copies if not copy.is_floating_point()], "Copying buffers")

    def commit() -> None:
        with torch.inference_mode():  # a buffer made during evaluation allows no other write
            for flat, copy in zip(differing, copies, strict=True):
                flat.vector.copy_(copy)
                flat.store()
        replica.when_whole(gaps.restore)
        finish()

    return commit
