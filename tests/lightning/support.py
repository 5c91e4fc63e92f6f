"""Small models, the loops that train them, and ranks that start with Lightning imported."""

import multiprocessing
import os
import warnings
from contextlib import contextmanager

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torch_dcdgd as dcdgd
from tests import ranks

lightning, pl = pytest.importorskip("lightning"), pytest.importorskip("lightning.pytorch")
from torch_dcdgd.lightning import DCDGDFabricStrategy, DCDGDStrategy  # noqa: E402

OPTIONS = {"period": 3, "delay": 2, "timeout": 60}
NEWER_OPTIONS = {**OPTIONS, "momentum": 0.5, "share_moments": True, "exact": True, "patience": 90}
CLIP, BATCH, STEPS_PER_EPOCH = 0.05, 4, 4


def examples():
    generator = torch.Generator().manual_seed(1)
    inputs = torch.randn(2 * BATCH * STEPS_PER_EPOCH, 6, generator=generator)
    return TensorDataset(inputs, inputs[:, :2].sin())


class Regressor(pl.LightningModule):
    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.fixed = nn.Linear(6, 6).requires_grad_(False)  # in no optimizer
        self.body = nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Tanh())
        self.head = nn.Linear(8, 2)

    def forward(self, inputs):
        return self.head(self.body(self.fixed(inputs)))

    def loss(self, batch):
        return (self(batch[0]) - batch[1]).square().mean()

    def training_step(self, batch):
        return self.loss(batch)

    def validation_step(self, batch):
        self.log("error", self.loss(batch))

    def configure_optimizers(self):
        adam = torch.optim.Adam([*self.body.parameters(), *self.head.parameters()], lr=0.02)
        schedule = torch.optim.lr_scheduler.ExponentialLR(adam, 0.9)
        return [adam], [{"scheduler": schedule, "interval": "step"}]


class TwoOptimizers(Regressor):
    automatic_optimization = False

    def training_step(self, batch):
        for optimizer in self.optimizers():
            self.toggle_optimizer(optimizer)
            optimizer.zero_grad()
            self.manual_backward(self.loss(batch))
            self.clip_gradients(optimizer, CLIP, "norm")
            optimizer.step()
            self.untoggle_optimizer(optimizer)

    def configure_optimizers(self):
        return [torch.optim.Adam(part.parameters(), lr=0.02) for part in (self.body, self.head)]


def fit(model, epochs=2, resume=None, callbacks=(), options=OPTIONS, **settings):
    trainer = pl.Trainer(
        strategy=DCDGDStrategy(**options),
        accelerator="cpu",
        devices=2,
        max_epochs=epochs,
        callbacks=list(callbacks),
        enable_checkpointing=any(isinstance(c, pl.callbacks.ModelCheckpoint) for c in callbacks),
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **settings,
    )
    loader = DataLoader(examples(), BATCH)
    with runtime_warnings() as trainer.warned:
        trainer.fit(model, loader, loader, ckpt_path=resume)
    return trainer


def same(one, other):
    one, other = (m.state_dict() if isinstance(m, nn.Module) else m for m in (one, other))
    return all(torch.equal(one[name], other[name]) for name in one)


def plain_loop(accumulate=1, clip=torch.inf, checkpoint=None, options=OPTIONS):
    """Two epochs without Lightning, or the second alone from its checkpoint of the first."""
    model = Regressor()
    (adam,), (config,) = model.configure_optimizers()
    sampler = DistributedSampler(examples())
    with dcdgd.DCDGD(adam, **options) as optimizer:
        if checkpoint:
            model.load_state_dict(checkpoint["state_dict"])
            optimizer.load_state_dict(checkpoint["optimizer_states"][0])
        for epoch in range(1 if checkpoint else 0, 2):
            sampler.set_epoch(epoch)
            for count, batch in enumerate(DataLoader(examples(), BATCH, sampler=sampler), 1):
                (model.loss(batch) / accumulate).backward()
                if count % accumulate == 0:
                    nn.utils.clip_grad_norm_(adam.param_groups[0]["params"], clip)
                    optimizer.step()
                    optimizer.zero_grad()
                    config["scheduler"].step()
        optimizer.average(model)
    return model


def start_fabric(options=OPTIONS, **settings):
    strategy = DCDGDFabricStrategy(**options)
    fabric = lightning.Fabric(accelerator="cpu", devices=2, strategy=strategy, **settings)
    fabric.launch()
    return fabric


class FabricRun:
    """The usual loop of a Fabric script."""

    def __init__(self, options=OPTIONS, seed=0, is_joint=True, **settings):
        fabric = self.fabric = start_fabric(options, **settings)
        bare = Regressor(seed)
        (adam,), (config,) = bare.configure_optimizers()
        if is_joint:
            model, optimizer = fabric.setup(bare, adam)
            schedule = config["scheduler"]
        else:
            model, optimizer = fabric.setup_module(bare), fabric.setup_optimizers(adam)
            schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
        self.model, self.optimizer = model, optimizer
        self.state = {"model": model, "optimizer": optimizer, "schedule": schedule, "epoch": 0}

    def backward(self, batch, accumulate=1):
        self.fabric.backward((self.model(batch[0]) - batch[1]).square().mean() / accumulate)

    def train(self, epochs, accumulate=1, clip=None):
        sampler = DistributedSampler(examples())
        for epoch in range(self.state["epoch"], epochs):
            sampler.set_epoch(epoch)
            for count, batch in enumerate(DataLoader(examples(), BATCH, sampler=sampler), 1):
                with self.fabric.no_backward_sync(self.model, enabled=count % accumulate != 0):
                    self.backward(batch, accumulate)
                if count % accumulate == 0:
                    if clip:
                        self.fabric.clip_gradients(self.model, self.optimizer, max_norm=clip)
                    self.optimizer.step()
                    self.optimizer.zero_grad()
                    self.state["schedule"].step()
        self.state["epoch"] = epochs

    def finish(self):
        self.optimizer.average(self.model)
        self.optimizer.close()
        return self.model


def fork_ranks(scenario, world_size, ranks_per_host, *args):
    ranks.CONTEXT = multiprocessing.get_context("fork")
    return ranks.run_ranks(_as_launched, world_size, scenario, ranks_per_host, *args)


def _as_launched(rank, scenario, ranks_per_host, *args):
    # These tell Lightning that the processes exist already.
    os.environ.update(LOCAL_RANK=str(rank % ranks_per_host), NODE_RANK=str(rank // ranks_per_host))
    return scenario(rank, *args)


@contextmanager
def runtime_warnings():
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += [str(w.message) for w in caught if w.category is RuntimeWarning]


def collectives():
    return dist.group.WORLD._get_sequence_number_for_group()


def of_all_ranks(value):
    everyone = [None] * dist.get_world_size()
    dist.all_gather_object(everyone, value)
    return everyone
