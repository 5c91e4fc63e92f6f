"""The strategy for Lightning Fabric."""

import contextlib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from lightning.fabric.plugins import TorchCheckpointIO
from lightning.fabric.strategies import DDPStrategy
from lightning.fabric.strategies.strategy import _BackwardSyncControl
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from ..checkpoint.state import KEY
from ..optimizer import DCDGD
from .first_state import share_first_state
from .options import Options
from .rank_files import SAVE_ID, Checkpoint, agree_on_save, own_file, with_own_state
from .scaling import gossip_even_if_skipped, leave_unscaling_to_lightning


class DCDGDFabricStrategy(DDPStrategy):
    """With `Fabric(strategy=DCDGDFabricStrategy(period=4))`, `setup` wraps optimizers in `DCDGD`.

    Processes and samplers are set up as for DDP, but the model is not wrapped. Fabric does not
    know when training ends, so call `optimizer.average(model)` then.

    Args:
        process_group_backend: for Fabric's own collectives, as in `DDPStrategy`.
        start_method: how Fabric starts the processes, as in `DDPStrategy`.
        ddp_options: keyword arguments of the DDP within a `local_group`.
        options: keyword arguments of `DCDGD`, except `group` and `on_peer_loss`. With
            `local_group="host"`, the devices of each host run DDP and gossip as one node.
    """

    def __init__(
        self,
        *,
        process_group_backend: str | None = None,
        start_method: Literal["popen", "spawn", "fork", "forkserver"] = "popen",
        ddp_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(process_group_backend=process_group_backend, start_method=start_method)
        self._options = Options(type(self).__name__, options, ddp_options)
        self._backward_sync_control = _LocalSyncControl()
        self._is_training = False

    def setup_environment(self) -> None:
        super().setup_environment()
        self._options.join_local_group(self.num_processes)

    def setup_module(self, module: nn.Module) -> Any:
        if self._options.init == "broadcast":
            share_first_state(module)
        if self._options.local_group is None:
            return module
        self._ddp_kwargs = self._options.for_ddp()
        return super().setup_module(module)

    def setup_optimizer(self, optimizer: Optimizer) -> Optimizer:
        if isinstance(optimizer, DCDGD):
            raise TypeError(
                f"{type(self).__name__} wraps the optimizers itself. Set up plain ones, and give "
                "the options to the strategy."
            )
        wrapper = ProxiedDCDGD(optimizer, **self._options.for_wrapper())
        leave_unscaling_to_lightning(wrapper)
        self._is_training = True
        return wrapper

    def optimizer_step(self, optimizer: Any, **kwargs: Any) -> Any:
        with gossip_even_if_skipped(optimizer):
            return super().optimizer_step(optimizer, **kwargs)

    def save_checkpoint(
        self,
        path: str | Path,
        state: dict[str, Any],
        storage_options: Any = None,
        filter: dict[str, Any] | None = None,
    ) -> None:
        """With a wrapper's state in it, each rank but 0 writes a file of its own beside `path`."""
        checkpoint = self._convert_stateful_objects_in_state(state, filter=filter or {})
        if _holds_gossip(checkpoint):
            path, checkpoint[SAVE_ID] = agree_on_save(path, self.broadcast)
            if not self.is_global_zero:
                path = own_file(path, self.global_rank)
        elif not self.is_global_zero:
            return
        self.checkpoint_io.save_checkpoint(checkpoint, path, storage_options=storage_options)

    def load_checkpoint(
        self, path: str | Path, state: Any = None, *args: Any, **kwargs: Any
    ) -> dict[str, Any]:
        """Each rank's own state once an optimizer is set up; until then, rank 0's for all."""
        load = super().load_checkpoint
        checkpoint = load(path, None, *args, **kwargs)
        if self._is_training:
            checkpoint = with_own_state(
                checkpoint,
                path,
                self.global_rank,
                lambda file: load(file, None, *args, **kwargs),
                self._options.local_group,
            )
        if SAVE_ID in checkpoint:
            del checkpoint[SAVE_ID]
            _warn_of_bare_optimizers(state, checkpoint)
        # Fabric fills `state` only from a file that it reads itself.
        reader, self.checkpoint_io = self.checkpoint_io, _AlreadyRead(checkpoint)
        try:
            return load(path, state, *args, **kwargs)
        finally:
            self.checkpoint_io = reader


class ProxiedDCDGD(DCDGD):
    """Fabric returns a proxy that inherits these methods, and keeps to itself what they assign."""

    def _close(self, *, wait: bool) -> None:
        DCDGD._close(vars(self).get("_optimizer", self), wait=wait)


class _LocalSyncControl(_BackwardSyncControl):
    """A backward pass sends nothing, except within a local group."""

    def no_backward_sync(
        self, module: nn.Module, enabled: bool
    ) -> contextlib.AbstractContextManager[None]:
        if enabled and isinstance(module, DistributedDataParallel):
            return module.no_sync()
        return contextlib.nullcontext()


class _AlreadyRead(TorchCheckpointIO):
    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint

    def load_checkpoint(self, *args: Any, **kwargs: Any) -> Checkpoint:
        return self._checkpoint


def _holds_gossip(value: Any) -> bool:
    if isinstance(value, Mapping):
        return (KEY in value and "param_groups" in value) or any(map(_holds_gossip, value.values()))
    return isinstance(value, list | tuple) and any(map(_holds_gossip, value))


def _warn_of_bare_optimizers(state: Any, checkpoint: Checkpoint) -> None:
    for name, item in state.items() if isinstance(state, Mapping) else ():
        is_bare = isinstance(item, Optimizer) and not isinstance(item, DCDGD)
        if is_bare and _holds_gossip(checkpoint.get(name)):
            warnings.warn(
                f"{name!r} has not been through fabric.setup, so its gossip state is not loaded. "
                "To resume bit for bit, set it up first and load into what `setup` returns.",
                RuntimeWarning,
                stacklevel=4,
            )
