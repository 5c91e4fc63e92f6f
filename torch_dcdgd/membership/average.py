"""The average of all ranks' models, which is written only once every rank holds it."""

import itertools
import zlib
from collections.abc import Callable, Iterable

import torch
from torch import nn

from ..gossip.replica import Replica
from ..logs import warn
from ..transport.payloads import chunks
from ..weights.layout import Layout
from ..weights.tensors import Flat, checksum, has_plain_values, identity, is_sharded
from .tree import Tree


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


def _places_not_finite(flat: Flat) -> int:
    """As a checksum. A mask's infinities lie alike on every rank, and a bad batch's do not."""
    vector = flat.vector
    if not vector.is_floating_point() or vector.element_size() == 1:
        return 0
    return checksum(chunk.isfinite() for chunk in chunks([vector]))


def _differ(tree: Tree, numbers: Iterable[int]) -> list[bool]:
    return [least != most for least, most in tree.extremes(list(numbers))]


def compute_average(tree: Tree, replica: Replica, extras: list[Flat]) -> Callable[[], None]:
    """Average into copies, and return a function that updates the model.

    A lost peer thus cannot leave the model torn.
    """
    vectors, finish = replica.begin_average()
    gaps = replica.gaps()
    sums = (checksum([flat.vector]) for flat in extras)
    kinds_differ, *values_differ = _differ(tree, [gaps.kinds, *sums])
    if not kinds_differ:  # else some rank's optimizer has yet to make a copy
        vectors += gaps.vectors
    unequal = list(itertools.compress(extras, values_differ))
    are_spoilt = _differ(tree, map(_places_not_finite, unequal)) if unequal else []
    differing = [flat for flat, is_spoilt in zip(unequal, are_spoilt, strict=True) if not is_spoilt]
    if spoilt := [flat.description for flat in itertools.compress(unequal, are_spoilt)]:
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
