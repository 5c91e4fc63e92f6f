"""A run of parameter values that is compressed as one vector, and the passes over it."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from ..devices import Download, is_accelerator
from ..kernels import kernels_for

_SMALL_VALUES = 1 << 14  # below this, a tensor costs less in a batch than in its own operations


class Piece(NamedTuple):
    values: Tensor
    owner: int  # index into Layout.trainable
    group: int
    offset: int = 0  # into its owner's values

    @property
    def home(self) -> tuple[torch.device, torch.dtype]:
        """Where its gossip state lives, which is never narrower than float32."""
        return self.values.device, torch.promote_types(self.values.dtype, torch.float32)


class Block:
    def __init__(self, index: int, pieces: list[Piece]) -> None:
        self.index = index
        self.device, self.dtype = pieces[0].home
        self.origin = self.device  # of the parameters, wherever a subclass keeps its state
        self.is_changed = False  # by gossip, since the other ranks of this host were told
        self.owners = {piece.owner for piece in pieces}
        self._views = [piece.values for piece in pieces]
        self._sizes = [view.numel() for view in self._views]
        self.size = sum(self._sizes)
        self.places = [(piece.owner, piece.offset, piece.values.numel()) for piece in pieces]
        self.group_spans = _spans([piece.group for piece in pieces], self._sizes)
        dtype_spans = _spans([view.dtype for view in self._views], self._sizes)
        self._narrow_spans = [(dtype, span) for dtype, span in dtype_spans if dtype != self.dtype]
        self.is_narrow = bool(self._narrow_spans)
        self.scratch = torch.empty(0)  # set by the layout, and shared among its blocks
        plain = all(type(view) is Tensor and view.data_ptr() % 4 == 0 for view in self._views)
        self._kernels = kernels_for(self._views[0]) if plain and not self.is_narrow else None

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of values in each piece."""
        return tuple(self._sizes)

    @property
    def views(self) -> list[Tensor]:
        return self._views

    def _addresses(self) -> list[tuple[int, int]]:
        """Never kept: another thread can move a storage, as a multiprocessing queue does."""
        return list(zip(map(Tensor.data_ptr, self._views), self._sizes, strict=True))

    def zeros(self) -> Tensor:
        return torch.zeros(self.size, dtype=self.dtype, device=self.device)

    def read(self) -> Tensor:
        """The parameters' values, in scratch memory that the next read of any block reuses."""
        if not self.is_narrow:
            return torch.cat(self._views, out=self.scratch)
        _copy_each(self.scratch.split(self._sizes), self._views)
        return self.scratch

    def gathered(self) -> Tensor:
        """The same in new memory, on the parameters' device."""
        return torch.cat(self._views).to(self.dtype)

    def fetch(self) -> None:
        """Begin any copy that `read` needs. It holds until `forget_fetched`."""

    def forget_fetched(self) -> None: ...

    def minus(self, vector: Tensor, plus: Tensor | None = None) -> Tensor:
        """The parameters' values less `vector`, and then with `plus`, in scratch memory."""
        if self._kernels:
            added = None if plus is None else plus.numpy()
            self._kernels.subtract(self.scratch.numpy(), self._addresses(), vector.numpy(), added)
            return self.scratch
        if plus is not None:
            return self.minus(vector).add_(plus)
        if len(self._views) == 1:
            return torch.sub(self._views[0], vector, out=self.scratch)
        if self.size < _SMALL_VALUES * len(self._views):
            return self.read().sub_(vector)
        parts = zip(vector.split(self._sizes), self.scratch.split(self._sizes), strict=True)
        for view, (part, out) in zip(self._views, parts, strict=True):
            torch.sub(view, part, out=out)
        return self.scratch

    def write(self, vector: Tensor) -> None:
        self.is_changed = True
        if self.is_narrow or len(self._views) == 1:
            _copy_each(self._views, self._split(vector))
        else:  # makes no Python object for each tensor
            torch.split_with_sizes_copy(vector, self._sizes, out=self._views)

    def advance(self, public: Tensor, pull: Tensor, change: Tensor, weight: float) -> None:
        """p += c;  x = p;  s -= weight * c"""
        if self._kernels:
            self._kernels.advance(
                self._addresses(), public.numpy(), pull.numpy(), change.numpy(), weight
            )
            self.is_changed = True
            increment_version(self._views)  # so that autograd still refuses a stale graph
        else:
            self.write(public.add_(change))
            pull.sub_(change, alpha=weight)

    def add(self, vector: Tensor) -> None:
        self.is_changed = True
        torch._foreach_add_(self._views, self._split(vector))

    def _split(self, vector: Tensor) -> tuple[Tensor, ...]:
        return (vector,) if len(self._sizes) == 1 else vector.split_with_sizes(self._sizes)

    def rounded(self, vector: Tensor) -> Tensor:
        """What `read` would give after `write(vector)`."""
        result = vector.clone()
        for dtype, span in self._narrow_spans:
            result[span] = vector[span].to(dtype)
        return result

    def begin_check(self) -> Callable[[], bool]:
        """Returns the function that says whether a value may be NaN or infinite."""
        if not is_accelerator(self.origin):
            return self._may_be_non_finite
        total = Download(self.gathered().sum())
        return lambda: not math.isfinite(total.get())

    def _may_be_non_finite(self) -> bool:
        if self._kernels:
            return not self._kernels.all_finite(self._addresses())
        if len(self._views) == 1:
            return not math.isfinite(self._views[0].sum(dtype=self.dtype))
        if self.size < _SMALL_VALUES * len(self._views):
            return not math.isfinite(self.read().sum())
        return not math.isfinite(sum(view.sum(dtype=self.dtype) for view in self._views))


def _copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Between dtypes, `torch._foreach_copy_` gives wrong values on CUDA before about torch 2.11."""
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def _spans(keys: list[Any], sizes: list[int]) -> list[tuple[Any, slice]]:
    """The range of each run of equal keys."""
    spans, start = [], 0
    for key, run in itertools.groupby(zip(keys, sizes, strict=True), key=lambda pair: pair[0]):
        stop = start + sum(size for _, size in run)
        spans.append((key, slice(start, stop)))
        start = stop
    return spans
