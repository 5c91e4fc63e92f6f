"""The Trainer and its subclasses gather counts and metrics in every step. This keeps them local."""

from collections.abc import Callable
from typing import Any

from accelerate.utils import recursively_apply
from torch import Tensor

from ..logs import warn


class StepGathers:
    """While `is_local()`, a gather answers as if every rank held this rank's batch.

    Means are then this rank's own, and sums are estimates. A loss that is divided by a gathered
    count of tokens and multiplied by the number of ranks comes out as this rank's mean.
    """

    def __init__(self, accelerator: Any, is_local: Callable[[], bool]) -> None:
        self._accelerator, self._is_local, self._has_warned = accelerator, is_local, False
        self._ranks = accelerator.num_processes
        self._gather: Callable[..., Any] = accelerator.gather
        self._gather_for_metrics: Callable[..., Any] = accelerator.gather_for_metrics

    def __enter__(self) -> None:
        self._accelerator.gather = self.gather
        self._accelerator.gather_for_metrics = self.gather_for_metrics

    def __exit__(self, *_: object) -> None:
        del self._accelerator.gather, self._accelerator.gather_for_metrics

    def gather(self, tensor: Any) -> Any:
        if self._is_local() and isinstance(tensor, Tensor) and tensor.numel() == 1:
            return self._repeated(tensor)
        # Anything larger may feed the loss, as other ranks' embeddings do in a contrastive one.
        if self._is_local() and not self._has_warned:
            self._has_warned = True
            warn(
                "This Trainer gathers tensors from all ranks in its training step, so every step "
                "waits for all of them. If they are only logged, use gather_for_metrics, which "
                "DCDGDTrainer keeps local."
            )
        return self._gather(tensor)

    def gather_for_metrics(self, input_data: Any, use_gather_object: bool = False) -> Any:
        if not self._is_local():
            return self._gather_for_metrics(input_data, use_gather_object=use_gather_object)
        try:
            if not use_gather_object:
                return recursively_apply(self._repeated, input_data, error_on_other_type=True)
        except TypeError:
            pass  # not tensors, so Accelerate too would join the ranks' lists
        return list(input_data) * self._ranks

    def _repeated(self, tensor: Tensor) -> Tensor:
        return tensor.detach().repeat(self._ranks, *[1] * (tensor.dim() - 1))
