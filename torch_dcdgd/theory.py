"""The paper's convergence results as functions. They cover SGD at `period=1` and `delay=1`."""

import math

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from .topology import Topology

__all__ = ["CubeRootLR", "dcd_psgd_min_snr", "max_step_size"]


def max_step_size(topology: Topology, snr: float, smoothness: float) -> float:
    """Theorem 1's bound on the step size: (lambda_min + (snr - 1) / (snr + 1)) / smoothness.

    `smoothness` is a Lipschitz constant of every rank's gradient. `snr` is the compressor's
    guarantee, `math.inf` without compression.

    >>> round(max_step_size(Topology.named("ring", 10), snr=3, smoothness=1), 4)
    0.1667
    """
    if not 0 < smoothness < math.inf:
        raise ValueError(f"smoothness must be positive and finite, got {smoothness}")
    if not snr > topology.min_snr or math.isclose(snr, topology.min_snr):
        raise ValueError(
            f"no step size is proved safe at SNR {snr:g}: "
            f"this topology needs an SNR above {topology.min_snr:.4g}"
        )
    return (topology.lambda_min + 1 - 2 / (snr + 1)) / smoothness


def dcd_psgd_min_snr(topology: Topology) -> float:
    """The SNR that DCD-PSGD's analysis needs: 4 (1 - lambda_min)^2 / (1 - |lambda_min|)^2.

    This is the form that the DC-DGD paper quotes. Compare `topology.min_snr`.
    """
    if topology.world_size == 1:
        return 0.0
    return 4 * (1 - topology.lambda_min) ** 2 / (1 - abs(topology.lambda_min)) ** 2


class CubeRootLR(LRScheduler):
    """Corollary 1's schedule: step t = 1, 2, ... has the rate min(max_lr, lr * t^(-1/3)).

    `lr` is the optimizer's initial rate, which stands for the corollary's C_2^(1/3). The
    corollary holds with `max_lr=max_step_size(...)`.
    """

    def __init__(
        self, optimizer: Optimizer, max_lr: float = math.inf, last_epoch: int = -1
    ) -> None:
        if not max_lr > 0:
            raise ValueError(f"max_lr must be positive, got {max_lr}")
        self.max_lr = max_lr
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[float | Tensor]:
        decay = (self.last_epoch + 1) ** (-1 / 3)
        return [min(self.max_lr, float(lr) * decay) for lr in self.base_lrs]
