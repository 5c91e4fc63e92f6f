"""`GradScaler` support. Left to itself, the scaler would skip gossip on a rank that overflowed."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer


def scaled_step(
    optimizer: Optimizer, step: Callable[[], Any], grad_scale: Tensor | None, found_inf: Tensor
) -> Any:
    """Do for the inner optimizer what the scaler would have done."""
    if getattr(optimizer, "_step_supports_amp_scaling", False):
        vars(optimizer).update(grad_scale=grad_scale, found_inf=found_inf)
        try:
            return step()
        finally:
            del vars(optimizer)["grad_scale"], vars(optimizer)["found_inf"]
    if found_inf:
        return None
    if grad_scale is not None:  # None if the user has already unscaled
        inverse = grad_scale.double().reciprocal().float()
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    parameter.grad.detach().mul_(inverse.to(parameter.device))
    return step()
