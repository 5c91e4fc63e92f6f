"""DDP within each host and gossip between hosts, on two hosts of two real ranks."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from .support import (
    CLIP,
    OPTIONS,
    FabricRun,
    Regressor,
    TwoOptimizers,
    collectives,
    fit,
    of_all_ranks,
    pl,
    runtime_warnings,
    same,
)

HOSTS = {**OPTIONS, "local_group": "host"}


def equal_ranks(model):
    """For each rank, the lowest one with the same parameters."""
    weights = of_all_ranks(torch.nn.utils.parameters_to_vector(model.parameters()).detach())
    return [[torch.equal(own, other) for other in weights].index(True) for own in weights]


def the_trainer_resumes_bit_for_bit(rank, folder):
    class Watch(pl.Callback):
        def on_train_batch_end(self, trainer, *_):
            assert isinstance(ddp := trainer.strategy.model, DistributedDataParallel)
            assert dist.get_process_group_ranks(ddp.process_group) == [[0, 1], [2, 3]][rank // 2]
            counts.append(collectives())

        def on_train_end(self, trainer, model):
            assert equal_ranks(model) == [0, 0, 2, 2]

    counts, whole, resumed = [], Regressor(seed=rank), Regressor(seed=5)
    saver = pl.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    settings = {"options": HOSTS, "num_nodes": 2, "accumulate_grad_batches": 2}
    assert not fit(whole, callbacks=[saver, Watch()], **settings).warned
    assert counts[0] == counts[1]
    assert all(same(whole, state) for state in of_all_ranks(whole.state_dict()))
    assert not fit(resumed, resume=folder / "epoch=0.ckpt", **settings).warned
    assert same(whole, resumed)


def toggled_optimizers_take_ddp_options(rank, folder):
    options = {**HOSTS, "ddp_options": {"find_unused_parameters": True}}
    trainer = fit(model := TwoOptimizers(), epochs=1, options=options, num_nodes=2)
    assert [optimizer.stats.steps for optimizer in trainer.optimizers] == [2, 2]
    assert equal_ranks(model) == [0, 0, 0, 0]


def fabric_resumes_and_a_host_falls_back_as_one(rank, folder):
    def start(seed):
        return FabricRun(HOSTS, seed=seed, num_nodes=2)

    whole = start(rank)
    before = collectives()
    whole.train(2, clip=CLIP)
    assert collectives() == before
    assert equal_ranks(whole.model) == [0, 0, 2, 2]
    whole.fabric.save(folder / "run.ckpt", whole.state)
    whole.train(3, accumulate=2)
    whole.finish()
    for is_complete in (True, False):
        if rank == 3 and not is_complete:
            (folder / "run.ckpt.rank3").unlink()
        resumed = start(5)
        with runtime_warnings() as warned:
            resumed.fabric.load(folder / "run.ckpt", resumed.state)
            assert equal_ranks(resumed.model) == ([0, 0, 2, 2] if is_complete else [0, 0, 0, 0])
            resumed.train(3, accumulate=2)
        assert same(whole.model, resumed.finish()) == is_complete
        assert any(of_all_ranks(warned)) != is_complete


@pytest.mark.parametrize(
    "scenario",
    [
        the_trainer_resumes_bit_for_bit,
        toggled_optimizers_take_ddp_options,
        fabric_resumes_and_a_host_falls_back_as_one,
    ],
)
def test_on_two_hosts(launch, scenario, tmp_path):
    launch(scenario, tmp_path, hosts=2)


def one_host_runs_ddp_and_skips_it_on_request(rank):
    run = FabricRun({"local_group": dist.new_group([0, 1])})
    with mock.patch.object(DistributedDataParallel, "no_sync") as no_sync:
        run.train(1, accumulate=2)
    assert no_sync.call_count == 2
    assert equal_ranks(run.model) == [0, 0] and run.optimizer.stats.bytes_sent == 0


def test_on_one_host(launch):
    launch(one_host_runs_ddp_and_skips_it_on_request)
