"""Settings that would hang, or train wrongly without a sign."""

import inspect
import os
from collections.abc import Mapping
from typing import Any

import torch.distributed as dist

from ..optimizer import DCDGD
from ..transport.gloo.default_group import launcher_sign

_OWN_LOOP = "or use DCDGD in a loop of your own, as train/finetune.py does."


def checked_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(options, Mapping | None):
        raise TypeError(
            f'dcdgd takes a dict of the arguments of DCDGD, as in {{"period": 8}}, not {options!r}.'
        )
    options = {"period": "auto", **(options or {})}
    known = set(inspect.signature(DCDGD).parameters) - {"optimizer"}
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"dcdgd has no option {unknown}; it has {sorted(known)}.")
    if options.get("group") is not None:
        raise ValueError(
            "DCDGDTrainer takes no `group`, be it Hosts or a process group: the Trainer shares out "
            f"its data and evaluates over the default group. Launch with torchrun, {_OWN_LOOP}"
        )
    local_group = options.get("local_group")
    if local_group not in (None, "host") and not isinstance(local_group, dist.ProcessGroup):
        raise ValueError(f'local_group must be "host" or a process group, not {local_group!r}.')
    if options.get("on_peer_loss") == "continue":
        raise ValueError(
            'DCDGDTrainer cannot use on_peer_loss="continue": its evaluations and checkpoints need '
            f"every rank. Use torchrun --max-restarts with resume_from_checkpoint, {_OWN_LOOP}"
        )
    if options.get("catch_up"):
        raise ValueError(
            "DCDGDTrainer cannot use catch_up: every rank takes all of the Trainer's steps. Use "
            f'delay="auto", {_OWN_LOOP}'
        )
    return options


def refuse_sharding(args: Any, state: Any = None) -> None:
    """`state` is the accelerator's, which also knows what `accelerate launch` asked for."""
    config = getattr(state, "parallelism_config", None) or getattr(args, "parallelism_config", None)
    asked = {
        "DeepSpeed": args.deepspeed or getattr(state, "deepspeed_plugin", None),
        "FSDP": args.fsdp or getattr(state, "fsdp_plugin", None),
        "parallelism_config": config and config.total_size > config.dp_replicate_size,
    }
    for name in filter(asked.__getitem__, asked):
        raise ValueError(
            f"DCDGDTrainer cannot use {name}: gossip needs the whole model and optimizer on each "
            "rank. Remove it from the TrainingArguments and from Accelerate's configuration."
        )


def require_all_ranks_in_view(args: Any) -> None:
    """Without a GPU, Accelerate overlooks the other ranks unless it is told to use the CPU."""
    if dist.is_initialized():
        is_overlooking = dist.get_world_size() != args.world_size
    else:
        is_overlooking = bool(launcher_sign()) and os.environ.get("WORLD_SIZE") != "1"
    if is_overlooking:
        raise ValueError(
            "This process is one of several, but its TrainingArguments see only one, so every rank "
            "would train on the same batches. Launch with torchrun, and without a GPU pass "
            "use_cpu=True."
        )


def refuse_arguments(args: Any) -> None:
    """Those that are harmless in one process, but not on several ranks."""
    loading, optimizer = args.accelerator_config, str(getattr(args.optim, "value", args.optim))
    harms = {
        "auto_find_batch_size": args.auto_find_batch_size and "restarts one rank without the rest",
        "enable_jit_checkpoint": getattr(args, "enable_jit_checkpoint", False)
        and "saves whenever a rank gets its signal, and a checkpoint needs all ranks at one step",
        "dispatch_batches=True": loading.dispatch_batches and "sends every batch from rank 0",
        "use_seedable_sampler=False": not loading.use_seedable_sampler
        and "broadcasts random state, and does not resume at the same batch",
        f"optim={optimizer!r}": optimizer.endswith(("lomo", "layerwise"))
        and "updates the weights during the backward pass, where gossip does not see it",
    }
    for name in filter(harms.__getitem__, harms):
        raise ValueError(f"DCDGDTrainer cannot use {name}: it {harms[name]}. Leave it out.")
