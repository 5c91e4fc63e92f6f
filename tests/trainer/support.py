"""A tiny language model, its data, and Trainers for them."""

import contextlib
import warnings

import pytest
import torch
import torch.distributed as dist

pytest.importorskip("accelerate")
pytest.importorskip("transformers")
from accelerate import Accelerator
from transformers import (
    GPT2Config,
    GPT2LMHeadModel,
    PrinterCallback,
    Trainer,
    TrainerCallback,
    TrainingArguments,
)

from torch_dcdgd.transformers import DCDGDTrainer

OPTIONS = {"period": 3, "delay": 2, "timeout": 30}
WORDS, LENGTH = 24, 8
SETTINGS = {
    "use_cpu": True,
    "max_steps": 6,
    "per_device_train_batch_size": 2,
    "learning_rate": 0.01,
    "optim": "adamw_torch",
    "save_strategy": "no",
    "report_to": [],
    "disable_tqdm": True,
}
needs_the_plain_trainer = pytest.mark.skipif(
    not hasattr(Accelerator, "parallelism_config"),
    reason=f"the plain {Trainer.__name__} fails with so old an Accelerate",
)


def tiny_model(seed=0, dropout=0.1):
    torch.manual_seed(seed)
    rates = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], dropout)
    shape = {"n_positions": 16, "n_embd": 8, "n_layer": 1, "n_head": 2, "vocab_size": WORDS}
    return GPT2LMHeadModel(GPT2Config(**shape, **rates, bos_token_id=0, eos_token_id=0))


def examples(count=16):
    """With unequal numbers of labels, so that it matters how the loss is scaled."""
    rows = torch.randint(WORDS, (count, LENGTH), generator=torch.Generator().manual_seed(1))
    return [
        {"input_ids": row, "labels": row.masked_fill(torch.arange(LENGTH) <= index % 5, -100)}
        for index, row in enumerate(rows)
    ]


def make(folder, model=None, *, kind=DCDGDTrainer, dcdgd=OPTIONS, parts=None, **settings):
    parts = {"train_dataset": examples(), "eval_dataset": examples(6), **(parts or {})}
    parts["callbacks"] = settings.pop("callbacks", None)
    if issubclass(kind, DCDGDTrainer):
        parts["dcdgd"] = dcdgd
    arguments = TrainingArguments(str(folder), **SETTINGS | settings)
    trainer = kind(model or tiny_model(), arguments, **parts)
    trainer.remove_callback(PrinterCallback)
    return trainer


def trained(*args, resume=None, **kwargs):
    trainer = make(*args, **kwargs)
    trainer.train(resume_from_checkpoint=resume)
    return trainer


def on(event, action):
    """A callback that runs `action(state, control, **the Trainer's objects)`."""

    def handle(self, args, state, control, **objects):
        action(state, control, **objects)

    return type(f"On{id(action)}", (TrainerCallback,), {f"on_{event}": handle})()


def weights(model):
    return torch.cat([parameter.detach().flatten().float() for parameter in model.parameters()])


def same(one, other):
    return torch.equal(weights(one.model), weights(other.model))


def of_all_ranks(value):
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def collectives():
    return dist.group.WORLD._get_sequence_number_for_group()


def logged(trainer, name):
    return [entry[name] for entry in trainer.state.log_history if name in entry]


@contextlib.contextmanager
def our_warnings():
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += [str(warning.message) for warning in caught if "torch_dcdgd" in warning.filename]
