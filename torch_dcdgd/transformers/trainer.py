"""The Trainer's methods that must change when ranks gossip."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
import torch.distributed as dist
from accelerate.optimizer import AcceleratedOptimizer
from torch import Tensor, nn
from torch.optim import Optimizer
from transformers import DefaultFlowCallback, Trainer
from transformers.trainer_callback import ExportableState

from ..environment import default_fabric
from ..logs import warn
from ..optimizer import DCDGD
from ..transport.gloo.default_group import init_process_group, launcher_sign
from . import local, refusals
from .checkpoints import TRAINER_STATE, plain_parts
from .course import LateStop
from .gathers import StepGathers
from .run import Run
from .weights import broadcast_the_rest, load_own_weights, own_weights


class DCDGDTrainer(Trainer):
    """`DCDGDTrainer(model, args, ..., dcdgd={"period": 8})` gossips where Trainer would use DDP.

    When `train` returns, every rank holds the average of the ranks' models. It also serves as a
    mixin: `class GossipSFTTrainer(DCDGDTrainer, SFTTrainer)`.

    Args:
        dcdgd: keyword arguments of `DCDGD`, with `period="auto"` unless given. With
            `local_group="host"`, each machine's ranks run DDP and gossip as one node. All other
            arguments are the Trainer's.

    Attributes:
        gossip: the `DCDGD` of the latest `train`, for its `stats`; None before the first.
    """

    optimizer: Any

    def __init__(self, *args: Any, dcdgd: Mapping[str, Any] | None = None, **kwargs: Any) -> None:
        self._dcdgd_options = refusals.checked_options(dcdgd)
        self.gossip: DCDGD | None = None
        self._run: Run | None = None  # only on several ranks, and only until they have averaged
        super().__init__(*args, **kwargs)
        _require_plain(self.optimizer)

    def create_accelerator_and_postprocess(self) -> None:
        refusals.refuse_sharding(self.args)
        refusals.require_all_ranks_in_view(self.args)
        super().create_accelerator_and_postprocess()
        refusals.refuse_sharding(self.args, self.accelerator.state)
        if not hasattr(self.accelerator, "parallelism_config"):  # before Accelerate 1.10
            self.accelerator.parallelism_config = None  # Transformers 4.56.0 reads it regardless
        if self.args.world_size > 1:
            refusals.refuse_arguments(self.args)

    @contextlib.contextmanager
    def _dispatching(self, choice: bool | None) -> Iterator[None]:
        """Whether rank 0 reads for all and broadcasts each batch. None is yes for a stream."""
        loading = self.accelerator.dataloader_config
        before, loading.dispatch_batches = loading.dispatch_batches, choice
        try:
            yield
        finally:
            loading.dispatch_batches = before

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        """Only dispatch gives ranks equally many batches of a stream, and counts each row once."""
        with self._dispatching(self.args.accelerator_config.dispatch_batches):
            return super().evaluate(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        with self._dispatching(self.args.accelerator_config.dispatch_batches):
            return super().predict(*args, **kwargs)

    def hyperparameter_search(self, *args: Any, **kwargs: Any) -> Any:
        if self.args.world_size > 1:
            raise ValueError(
                "DCDGDTrainer has no hyperparameter_search on several ranks, since only rank 0 "
                "would know of each trial. Call train() on a new trainer for each setting."
            )
        return super().hyperparameter_search(*args, **kwargs)

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        if launcher_sign() and not dist.is_initialized():  # the only rank of a torchrun
            init_process_group()
        fabric = default_fabric()
        with self._gossip_for_ddp():
            if fabric is None or fabric.world_size == 1:
                return super().train(resume_from_checkpoint, *args, **kwargs)
            run = Run(fabric, self.args, self._dcdgd_options, resume_from_checkpoint, self._finish)
            with self._following(run), self._dispatching(False):
                output = super().train(run.source and str(run.source.folder), *args, **kwargs)
            run.follow_rotation(run.opening.share)
            return output

    @contextlib.contextmanager
    def _gossip_for_ddp(self) -> Iterator[None]:
        """Step in where the Trainer has its model and optimizer prepared."""
        self.gossip = None
        accelerator = self.accelerator
        hooks: dict[str, Callable[..., Any]] = {
            "prepare_model": self._prepare_bare,
            "prepare_optimizer": self._prepare_gossip,
        }
        for name, hook in hooks.items():
            setattr(accelerator, name, functools.partial(hook, getattr(accelerator, name)))
        self.model_wrapped = self.model  # Transformers 4 prepares nothing for a wrapped one
        try:
            yield
        finally:
            self.model_wrapped = self.model  # a host's DDP would outlive its purpose
            for name in hooks:
                delattr(accelerator, name)
            if self.gossip is not None:
                self.optimizer = self.gossip.optimizer  # the next `train` wraps it anew
                self.gossip.close()

    @contextlib.contextmanager
    def _following(self, run: Run) -> Iterator[None]:
        callbacks = self.callback_handler.callbacks
        kinds = [isinstance(callback, DefaultFlowCallback) for callback in callbacks]
        callbacks.insert(kinds.index(True) + 1 if any(kinds) else 0, run.course)
        callbacks.append(late_stop := LateStop())
        self._run = run
        try:
            with StepGathers(self.accelerator, lambda: run.course.is_computing):
                yield
        except BaseException as error:
            run.crew.close(error)
            raise
        finally:
            self._run = None
            self.remove_callback(run.course)
            self.remove_callback(late_stop)

    def _prepare_bare(self, prepare: Any, model: nn.Module, *args: Any, **kwargs: Any) -> Any:
        if model is not self.model:  # a subclass's second model keeps its DDP
            return prepare(model, *args, **kwargs)
        # This mode leaves out DDP and nothing else: placement, autocast and compilation remain.
        model = prepare(model, *args, **{**kwargs, "evaluation_mode": True})
        if self._run is None or self._run.local_group is None:
            return model
        return local.within(self._run.local_group, model, self.accelerator)

    def _prepare_gossip(self, prepare: Any, optimizer: Optimizer, *args: Any, **kwargs: Any) -> Any:
        if optimizer is not self.optimizer:
            return prepare(optimizer, *args, **kwargs)
        optimizer, options = _require_plain(optimizer), dict(self._dcdgd_options)
        if self._run is not None and options.get("init", "broadcast") == "broadcast":
            broadcast_the_rest(self.model, optimizer, self._run.opening)
        options["local_group"] = None if self._run is None else self._run.local_group
        self.gossip = DCDGD(optimizer, **options)
        return prepare(self.gossip, device_placement=False)

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        if self._run is None:
            return super().get_batch_samples(*args, **kwargs)
        if self.gossip is None or getattr(self.optimizer, "optimizer", None) is not self.gossip:
            raise RuntimeError(
                "This Trainer's optimizer was replaced, or never prepared by its accelerator, so "
                "the ranks would train apart. Make it in create_optimizer, or pass `optimizers`."
            )
        self._run.course.is_computing = True
        # A resume, or the user, may have added callbacks behind it.
        self.callback_handler.callbacks.sort(key=lambda callback: isinstance(callback, LateStop))
        batches, count = super().get_batch_samples(*args, **kwargs)
        if batches and not self._run.course.may_step(self.state):
            self.control.should_training_stop = True
            return [], None
        # One rank's batches may hold no labelled token, where all ranks' together would.
        return batches, count.clamp(min=1) if isinstance(count, Tensor) else count

    def _maybe_log_save_evaluate(
        self, tr_loss: Tensor, grad_norm: Any, *args: Any, **kwargs: Any
    ) -> None:
        as_usual = functools.partial(
            super()._maybe_log_save_evaluate, tr_loss, grad_norm, *args, **kwargs
        )
        if self._run is None:
            as_usual()
            return
        course = self._run.course
        if self.control.should_log and self.state.global_step > self._globalstep_last_logged:
            with course.computing(True):
                self._log_own_loss(tr_loss, grad_norm, kwargs.get("learning_rate"), args[-1])
        course.align_stop(self.state, self.control)
        as_usual()
        course.align_stop(self.state, self.control)  # early stopping follows an evaluation
        if course.take_last_wishes(self.state, self.control):
            as_usual()

    def _log_own_loss(self, total: Tensor, grad_norm: Any, rate: Any, start_time: float) -> None:
        """The Trainer would gather all ranks' losses. Now it finds this step logged already."""
        steps, loss = self.state.global_step - self._globalstep_last_logged, total.item()
        self._globalstep_last_logged: int = self.state.global_step
        self._total_loss_scalar += loss
        total.zero_()
        self.store_flos()
        logs = {"loss": loss / steps}
        if grad_norm is not None:
            logs["grad_norm"] = float(grad_norm)
        logs["learning_rate"] = self._get_learning_rate() if rate is None else rate
        self.log(logs, start_time)

    def store_flos(self) -> None:
        self.state.total_flos += self.current_flos * self.args.world_size
        self.current_flos: float = 0

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if self.gossip is not None and logs.keys() & {"loss", "train_loss"}:
            stats = self.gossip.stats.as_dict().items()
            logs.update({f"dcdgd/{name}": value for name, value in stats if math.isfinite(value)})
        super().log(logs, *args, **kwargs)

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> Any:
        if self._run is None:
            return super().evaluation_loop(*args, **kwargs)
        self._run.crew.meet("evaluate", self.state.global_step)
        # A loader draws a seed, and a resumed run does not repeat an evaluation after its save.
        with self._run.course.computing(False), torch.random.fork_rng(devices=[]):
            return super().evaluation_loop(*args, **kwargs)

    def _save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        run, step = self._run, self.state.global_step
        if run is None or self.gossip is None:
            super()._save_checkpoint(*args, **kwargs)
            return
        self._save_own_folder(run)
        run.crew.meet("save", step)  # no older checkpoint may go before this one is whole
        prepared, self.optimizer = self.optimizer, self.gossip.optimizer
        try:
            super()._save_checkpoint(*args, **kwargs)
        finally:
            self.optimizer = prepared
        run.follow_rotation(run.sharing("save", step))

    def _save_own_folder(self, run: Run) -> None:
        self.store_flos()
        step, best = self.state.global_step, self.state.best_global_step
        folder = run.checkpoints.begin(step)
        if best and run.checkpoints.at(best).exists():
            self.state.best_model_checkpoint = str(run.checkpoints.at(best))
        everyone = [*self.callback_handler.callbacks, self.control]
        stateful = [callback for callback in everyone if isinstance(callback, ExportableState)]
        progress = dataclasses.replace(self.state, stateful_callbacks=stateful)
        progress.save_to_json(str(folder / TRAINER_STATE))
        state = {"model": own_weights(self.model)}
        if not self.args.save_only_model:
            self._save_rng_state(str(folder))
            state |= {name: part.state_dict() for name, part in self._resumed_parts().items()}
        run.checkpoints.finish(step, run.opening.name, state)

    def _resumed_parts(self) -> dict[str, Any]:
        scaler = self.accelerator.scaler
        parts = {"optimizer": self.optimizer, "scheduler": self.lr_scheduler}
        return parts | ({"scaler": scaler} if scaler else {})

    def _load_from_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        """A rank's own weights wait for the wrapper, which would replace them with rank 0's."""
        if self._run is None or self._run.source is None or self._run.source.own is None:
            super()._load_from_checkpoint(*args, **kwargs)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if self._run is None or (source := self._run.source) is None:
            super()._load_optimizer_and_scheduler(checkpoint)
            return
        if source.own is not None:
            load_own_weights(self.model, source.own["model"])
        saved = source.own or plain_parts(source.folder)
        for name, part in self._resumed_parts().items():
            if name in saved:
                part.load_state_dict(saved[name])
        saved.clear()  # several times the model's size

    def _load_best_model(self) -> None:
        if self._run is None:
            super()._load_best_model()
        self._finish()

    def _finish(self) -> None:
        """Before any callback's `on_train_end`, so that those see the final model."""
        run, self._run = self._run, None
        if run is None or self.gossip is None:
            return
        if self.args.load_best_model_at_end:
            self._load_own_best_model(run)
        run.crew.leave()
        with self.gossip:
            self.gossip.average(self.model)
        run.crew.close()

    def _load_own_best_model(self, run: Run) -> None:
        best = self.state.best_model_checkpoint
        source = run.agree_on_best(best, self.state.global_step)
        if source is not None and source.own is not None:
            load_own_weights(self.model, source.own["model"])
        elif source is not None:
            super()._load_best_model()
        elif best is not None:
            warn(f"Not all ranks can load {best} as their best, so the last model is kept.")


def _require_plain(optimizer: Any) -> Any:
    while isinstance(optimizer, AcceleratedOptimizer):
        optimizer = optimizer.optimizer
    if isinstance(optimizer, DCDGD):
        raise TypeError(
            "DCDGDTrainer wraps the optimizer itself. Pass a plain one, and give the wrapper's "
            "arguments as dcdgd={...}."
        )
    return optimizer
