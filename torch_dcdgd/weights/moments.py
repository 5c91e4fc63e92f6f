"""The inner optimizer's second moments, found by the place of their parameters in a block."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..devices import upload
from .block import Block
from .layout import Layout
from .tensors import Flat, has_plain_values

_NAMES = ("exp_avg_sq", "square_avg")  # as Adam's family and RMSprop call it


def require_adaptive(optimizer: Optimizer) -> None:
    """State appears only with the first step, but nothing divides by a moment without an `eps`."""
    if not any("eps" in group for group in optimizer.param_groups):
        raise _has_none(optimizer)


def _has_none(optimizer: Optimizer) -> ValueError:
    return ValueError(
        f"share_moments=True needs Adam or a relative, but {type(optimizer).__name__} keeps no "
        f"{' or '.join(_NAMES)} in the shape of its parameters. Leave share_moments out."
    )


class SecondMoments:
    def __init__(self, optimizer: Optimizer, layout: Layout) -> None:
        self._optimizer, self._layout = optimizer, layout

    def rebind(self, layout: Layout) -> None:
        self._layout = layout

    def require_any(self) -> None:
        states = (self._optimizer.state.get(p.tensor) for p in self._layout.trainable)
        owners = range(len(self._layout.trainable))
        if any(states) and all(self._find(owner) is None for owner in owners):
            raise _has_none(self._optimizer)

    def read(self, block: Block, span: slice) -> Tensor:
        """Zeros stand for parameters that have had no gradient yet."""
        values = torch.zeros(span.stop - span.start, dtype=torch.float32, device=block.origin)
        for moments, part in self._runs(block, span):
            values[part] = moments
        return values

    def mix(self, block: Block, span: slice, theirs: list[tuple[float, Tensor]]) -> None:
        """v += sum_j W_ij (v_j - v)"""
        block.is_changed = True
        total = sum(weight for weight, _ in theirs)
        heard = torch.stack([weight * values for weight, values in theirs]).sum(0)
        heard = upload(heard, block.origin)
        for moments, part in self._runs(block, span):
            moments.mul_(1 - total).add_(heard[part].to(moments))

    def views(self, block: Block) -> list[Tensor]:
        return [moments for moments, _ in self._runs(block, slice(0, block.size))]

    def _runs(self, block: Block, span: slice) -> Iterator[tuple[Tensor, slice]]:
        """Views of the moments within the block's `span`, each with its place in that span."""
        start = 0
        for owner, offset, size in block.places:
            low, high = max(start, span.start), min(start + size, span.stop)
            if low < high and (moments := self._find(owner)) is not None:
                run = moments[offset + low - start : offset + high - start]
                yield run, slice(low - span.start, high - span.start)
            start += size

    def _find(self, owner: int) -> Tensor | None:
        """Looked up each time, since `load_state_dict` replaces the state's tensors."""
        parameter = self._layout.trainable[owner].tensor
        state = self._optimizer.state.get(parameter, {})
        for moments in (state[name] for name in _NAMES if name in state):
            fits = isinstance(moments, Tensor) and moments.shape == parameter.shape
            if fits and has_plain_values(moments) and moments.dtype.itemsize > 1:
                if moments.stride() != parameter.stride() and not Flat(parameter).has_gaps:
                    moments.data = torch.empty_like(parameter, dtype=moments.dtype).copy_(moments)
                if not (flat := Flat(moments)).has_gaps:
                    return flat.vector
        return None
