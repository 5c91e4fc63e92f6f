"""The strategy for Lightning's Trainer."""

import contextlib
import functools
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch import Trainer
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.states import TrainerFn
from torch.optim import Optimizer

from ..optimizer import DCDGD
from .first_state import share_first_state
from .options import Options
from .rank_files import SAVE_ID, agree_on_save, own_file, with_own_state
from .scaling import gossip_even_if_skipped, leave_unscaling_to_lightning

# Ranks that disagreed on these would call Lightning's collectives at different times.
_FROM_RANK_0 = ("epoch", "global_step", "loops", "callbacks")


class DCDGDStrategy(DDPStrategy):
    """`Trainer(strategy=DCDGDStrategy(period=4))` wraps each optimizer in `DCDGD`.

    Processes and samplers are set up as for DDP, but the model is not wrapped. When `fit` ends,
    every rank holds the average of the ranks' models.

    Args:
        process_group_backend: for Lightning's own collectives, as in `DDPStrategy`.
        start_method: how Lightning starts the processes, as in `DDPStrategy`.
        ddp_options: keyword arguments of the DDP within a `local_group`.
        options: keyword arguments of `DCDGD`, except `group`, `on_peer_loss` and `catch_up`. With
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
        if options.get("catch_up"):
            raise TypeError(
                "DCDGDStrategy takes no `catch_up`: the Trainer gives every rank the same number "
                "of batches, so a rank that skipped ahead would wait for steps that the others "
                'never take. Use delay="auto", or Fabric with a loop on `optimizer.clock`.'
            )
        self._options = Options(type(self).__name__, options, ddp_options)
        self._open: list[DCDGD] = []
        self._own_files: dict[str, str] = {}

    @property
    def _trainer(self) -> Trainer:
        if self.lightning_module is None:
            raise RuntimeError("DCDGDStrategy has no model yet. Pass it to a Trainer.")
        return self.lightning_module.trainer

    def setup_environment(self) -> None:
        super().setup_environment()
        self._options.join_local_group(self.num_processes)

    def setup(self, trainer: Trainer) -> None:
        super().setup(trainer)
        if trainer.state.fn != TrainerFn.FITTING:
            return
        _keep_sigterm_local(trainer)
        if isinstance(self.precision_plugin, MixedPrecision):
            for wrapper, proxy in zip(self.optimizers, self._lightning_optimizers, strict=True):
                if isinstance(wrapper, DCDGD):
                    leave_unscaling_to_lightning(wrapper, proxy)

    def configure_ddp(self) -> None:
        if self._init() == "broadcast":
            share_first_state(self._trainer.lightning_module)
        if self._options.local_group is not None:
            self._ddp_kwargs = self._options.for_ddp()
            super().configure_ddp()

    def _init(self) -> str:
        """Lightning restores each rank's weights before it makes the optimizers."""
        return "keep" if self._trainer.ckpt_path else self._options.init

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        self.optimizers = [self._wrap(optimizer) for optimizer in self.optimizers]

    def _wrap(self, optimizer: Optimizer) -> Optimizer:
        if isinstance(optimizer, DCDGD):
            raise TypeError(
                "DCDGDStrategy wraps the optimizers itself. Return plain ones from "
                "configure_optimizers, and give the options to the strategy."
            )
        if not optimizer.param_groups:  # Lightning's stand-in for no optimizer
            return optimizer
        self._open.append(DCDGD(optimizer, **{**self._options.for_wrapper(), "init": self._init()}))
        return self._open[-1]

    def optimizer_step(self, optimizer: Optimizer, *args: Any, **kwargs: Any) -> Any:
        with gossip_even_if_skipped(optimizer):
            return super().optimizer_step(optimizer, *args, **kwargs)

    def on_exception(self, exception: BaseException) -> None:
        while self._open:
            self._open.pop().close()  # at once, since an exception is being handled
        super().on_exception(exception)

    def teardown(self) -> None:
        """Average here, since `on_train_end` is skipped when a resumed run has no steps left."""
        wrappers, self._open = self._open, []
        with contextlib.ExitStack() as closing:
            for wrapper in wrappers:
                closing.enter_context(wrapper)
            for wrapper in wrappers:
                wrapper.average(self.lightning_module if wrapper is wrappers[-1] else None)
        super().teardown()

    def save_checkpoint(
        self, checkpoint: dict[str, Any], filepath: str | Path, storage_options: Any = None
    ) -> None:
        if "optimizer_states" in checkpoint and not self._trainer.interrupted:
            path, save_id = agree_on_save(filepath, self.broadcast)
            checkpoint = {**checkpoint, SAVE_ID: save_id}
            if not self.is_global_zero:
                own = {key: value for key, value in checkpoint.items() if key not in _FROM_RANK_0}
                self._own_files[str(filepath)] = file = own_file(path, self.global_rank)
                self.checkpoint_io.save_checkpoint(own, file, storage_options=storage_options)
        super().save_checkpoint(checkpoint, filepath, storage_options)

    def remove_checkpoint(self, filepath: str | Path) -> None:
        super().remove_checkpoint(filepath)
        if not self.is_global_zero:
            file = self._own_files.pop(str(filepath), own_file(filepath, self.global_rank))
            self.checkpoint_io.remove_checkpoint(file)

    def load_checkpoint(
        self, checkpoint_path: str | Path, *args: Any, **kwargs: Any
    ) -> dict[str, Any]:
        load = super().load_checkpoint
        checkpoint = load(checkpoint_path, *args, **kwargs)
        if self._trainer.state.fn != TrainerFn.FITTING:
            return checkpoint
        return with_own_state(
            checkpoint,
            checkpoint_path,
            self.global_rank,
            lambda file: load(file, *args, **kwargs),
            self._options.local_group,
        )


def _keep_sigterm_local(trainer: Trainer) -> None:
    """Stop Lightning's broadcast before each batch, which tells whether rank 0 had a SIGTERM.

    It would make every step wait for a round trip to rank 0. A rank now stops on its own signal,
    and the others learn of it as a lost peer.
    """
    vars(trainer.fit_loop.epoch_loop)["_broadcast_sigterm_tensor"] = _do_nothing
    notify = functools.partial(_note_sigterm, trainer)
    vars(trainer._signal_connector)["_sigterm_notifier_fn"] = notify


def _do_nothing() -> None:
    pass


def _note_sigterm(trainer: Trainer, signal_number: int, frame: object) -> None:
    if not trainer.received_sigterm and trainer.strategy.launcher is not None:
        trainer.strategy.launcher.kill(signal_number)  # the ranks that this process started
    trainer._signal_connector.received_sigterm = True
