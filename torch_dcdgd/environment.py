"""What surrounds a wrapper: a process group, a simulation, or a launcher."""

import contextlib
import gc
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import torch.distributed as dist
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from .logs import warn
from .transport.fabric import Fabric, StoreFabric, simulated_fabric
from .transport.gloo.default_group import launcher_sign
from .transport.gloo.fabric import GlooFabric
from .transport.hosts import Hosts


def find_fabric(group: "dist.ProcessGroup | Hosts | None") -> Fabric | None:
    """None means that this process trains alone."""
    if group is None:
        return default_fabric()
    if simulated_fabric.get() is not None:
        raise ValueError("simulate() has only the default group; leave `group` unset.")
    if isinstance(group, Hosts):
        return group.fabric()
    if not isinstance(group, dist.ProcessGroup):
        raise ValueError(
            f"group must be a process group that this rank belongs to, or Hosts, not {group!r}. "
            "Create the wrapper only on the group's own ranks."
        )
    return GlooFabric(group)


def default_fabric() -> StoreFabric | None:
    if (host := simulated_fabric.get()) is not None:
        return host
    if dist.is_initialized() and dist.group.WORLD is not None:
        return GlooFabric(dist.group.WORLD)
    if launcher_sign():
        raise RuntimeError(
            "This process was started by a distributed launcher but has no process group. Call "
            "torch_dcdgd.init_process_group() before you create DCDGD."
        )
    return None


def _ignores_its_argument(rule: Callable[[int], float]) -> bool:
    """A rule that counts steps may be flat for long, or look them up in a table."""
    try:
        return all(rule(1 << power) == rule(0) for power in range(25))
    except Exception:
        return False


def warn_of_own_schedules(optimizers: list[Optimizer], clock: int) -> None:
    """A joiner's scheduler starts from zero, while the other hosts' are far along."""
    if not any("step" in vars(optimizer) for optimizer in optimizers):  # a scheduler wraps it
        return
    for found in gc.get_objects():
        if issubclass(type(found), LRScheduler) and vars(found).get("optimizer") in optimizers:
            rules = vars(found).get("lr_lambdas")
            follows_clock = rules is not None and all(map(_ignores_its_argument, rules))
            if found.last_epoch < 1 and not follows_clock:
                warn(
                    f"This host joined at step {clock}, but its {type(found).__name__} counts from "
                    "0, so its learning rate will differ from the others'. Use "
                    "LambdaLR(optimizer, lambda _: factor(optimizer.clock))."
                )
                return


def warn_of_fragile_launcher(on_peer_loss: str) -> None:
    """Under torchrun's c10d backend, no worker outlives the host of the rendezvous endpoint."""
    if on_peer_loss != "continue" or os.environ.get("GROUP_WORLD_SIZE", "1") == "1":
        return
    if simulated_fabric.get() is None and _rendezvous_backend() == "c10d":
        warnings.warn(
            'on_peer_loss="continue" cannot survive the loss of the host of --rdzv-endpoint: with '
            "--rdzv-backend=c10d, torchrun then stops the workers on all other hosts. Launch with "
            "--node-rank, --master-addr and --master-port instead.",
            stacklevel=3,
        )


def _rendezvous_backend() -> str:
    """torchrun does not tell its workers, but Linux shows them their parent's command."""
    command = ""
    with contextlib.suppress(OSError):
        command = Path(f"/proc/{os.getppid()}/cmdline").read_text(errors="replace")
    flag = re.search(r"\0--rdzv[-_]backend[=\0]([^\0]*)", command)
    return flag[1] if flag else os.environ.get("PET_RDZV_BACKEND", "static")
