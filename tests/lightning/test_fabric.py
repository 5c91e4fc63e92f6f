"""Fabric's strategy under the real Lightning, on two real ranks."""

import os
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torch_dcdgd as dcdgd

from .support import (
    BATCH,
    CLIP,
    NEWER_OPTIONS,
    OPTIONS,
    FabricRun,
    Regressor,
    collectives,
    examples,
    lightning,
    of_all_ranks,
    plain_loop,
    runtime_warnings,
    same,
    start_fabric,
)


def training_equals_a_plain_loop(rank, folder):
    expected = plain_loop(accumulate=2, clip=CLIP, options=NEWER_OPTIONS)
    for is_joint in (True, False):
        with runtime_warnings() as warned:
            run = FabricRun(NEWER_OPTIONS, seed=rank, is_joint=is_joint)
            run.train(2, accumulate=2, clip=CLIP)
        assert same(expected, run.finish()) and not warned
    with pytest.raises(RuntimeError, match="is closed"):
        run.optimizer.step()


def steps_use_no_ddp_and_no_collective(rank, folder):
    with mock.patch.object(nn.parallel.DistributedDataParallel, "__init__") as ddp:
        run = FabricRun()
    before = collectives()
    run.train(1, accumulate=2, clip=CLIP)
    assert collectives() == before and not ddp.called
    assert not same(*of_all_ranks(run.model.state_dict()))
    assert collectives() > before
    assert same(*of_all_ranks(run.finish().state_dict()))


def overflow_on_one_rank(rank, folder):
    for fused, clips in [(False, True), (False, False), (True, False)]:
        scaler = torch.amp.GradScaler("cpu", init_scale=1024)
        fabric = start_fabric(
            plugins=lightning.fabric.plugins.MixedPrecision("16-mixed", "cpu", scaler)
        )
        bare = Regressor()
        model, optimizer = fabric.setup(bare, torch.optim.Adam(bare.head.parameters(), fused=fused))
        with optimizer:
            for step in range(4):
                optimizer.zero_grad()
                loss = model(examples().tensors[0]).square().mean()
                fabric.backward(loss * (torch.inf if (rank, step) == (1, 2) else 1))
                if clips:
                    fabric.clip_gradients(model, optimizer, max_norm=CLIP, error_if_nonfinite=False)
                optimizer.step()
        state = optimizer.state[bare.head.weight]
        assert (optimizer.stats.steps, state["step"]) == (4, (4, 3)[rank])
        assert scaler.get_scale() == (1024, 512)[rank]
        assert CLIP / 10 < state["exp_avg"].norm() < (CLIP if clips else 10)  # unscaled


def the_loss_scale_resumes_as_part_of_the_state(rank, folder):
    def start(scale):
        scaler = torch.amp.GradScaler("cpu", init_scale=scale)
        plugin = lightning.fabric.plugins.MixedPrecision("16-mixed", "cpu", scaler)
        run = FabricRun(plugins=plugin)
        run.state["precision"] = run.fabric.strategy.precision
        return run, scaler

    (saved, _), (resumed, scaler) = start(64 * 2**rank), start(8)
    saved.fabric.save(folder / "run.ckpt", saved.state)
    resumed.fabric.load(folder / "run.ckpt", resumed.state)
    assert scaler.get_scale() == 64 * 2**rank
    assert same(saved.finish(), resumed.finish())


def each_rank_resumes_bit_for_bit(rank, folder):
    for precision in ("32-true", "bf16-mixed", "bf16-true", "64-true"):
        whole = FabricRun(NEWER_OPTIONS, precision=precision)
        whole.train(1)
        whole.fabric.save(folder / "run.ckpt", {**whole.state, "rank": rank, "extra": 7})
        whole.train(2)
        resumed = FabricRun(NEWER_OPTIONS, seed=5, precision=precision)
        resumed.state["rank"] = None
        with runtime_warnings() as warned:
            assert resumed.fabric.load(folder / "run.ckpt", resumed.state) == {"extra": 7}
            resumed.train(2)
        assert resumed.state["rank"] == rank and not warned
        assert same(whole.finish(), resumed.finish())


def state_dicts_in_containers_resume_too(rank, folder):
    whole, resumed = FabricRun(), FabricRun(seed=5)
    whole.train(1)
    names = "model", "optimizer", "schedule"
    whole.fabric.save(folder / "run.ckpt", {"all": [whole.state[n].state_dict() for n in names]})
    whole.train(2)
    for name, state in zip(names, resumed.fabric.load(folder / "run.ckpt")["all"], strict=True):
        resumed.state[name].load_state_dict(state)
    resumed.state["epoch"] = 1
    resumed.train(2)
    assert same(whole.finish(), resumed.finish())


def a_missing_stale_or_damaged_rank_file_falls_back(rank, folder):
    for name, seed in [("other", 9), ("run", 0)]:
        run = FabricRun(seed=seed)
        run.train(1)
        run.fabric.save(folder / name, run.state)
        run.finish()
    main = torch.load(folder / "run")
    own, other = folder / "run.rank1", folder / "other.rank1"
    counts = []
    for spoil in (own.unlink, lambda: other.rename(own), lambda: own.write_bytes(b"PK")):
        if rank == 1:
            spoil()
        run = FabricRun(seed=3)
        with runtime_warnings() as warned:
            run.fabric.load(folder / "run", run.state)
            assert same(run.model, main["model"])
            run.train(2)
        run.finish()
        counts.append(len(warned))
    assert counts == ([1, 1, 1], [0, 0, 1])[rank]


def without_set_up_optimizers_all_load_rank_0s_state(rank, folder):
    run = FabricRun()
    run.train(1)
    run.fabric.save(folder / "run.ckpt", run.state)
    first, second = of_all_ranks(run.model.state_dict())
    run.finish()
    fabric, model = start_fabric(), Regressor(seed=5)
    (adam,), _ = model.configure_optimizers()
    with pytest.warns(RuntimeWarning, match="set it up first"):
        fabric.load(folder / "run.ckpt", {"model": model, "optimizer": adam})
    assert same(model, first) and not same(model, second)


def the_average_is_one_plain_file(rank, folder):
    run = FabricRun()
    run.train(1)
    run.fabric.save(folder / "final.ckpt", {"model": run.finish()})
    assert os.listdir(folder) == ["final.ckpt"]
    (state,) = torch.load(folder / "final.ckpt").values()
    assert same(run.model, state)
    run.fabric.barrier()
    if rank == 0:
        torch.save(state, folder / "raw.pt")
    run.fabric.barrier()
    run.fabric.load_raw(folder / "raw.pt", model := Regressor(seed=5))
    assert same(model, state)


def a_slow_rank_catches_up_and_saves(rank, folder):
    run = FabricRun({"period": 4, "catch_up": True, "timeout": 20, "patience": 20})
    batch, optimizer = next(iter(DataLoader(examples(), BATCH))), run.optimizer
    for goal in (20, 40):
        while optimizer.clock < goal:
            if optimizer.clock == (3, 0)[rank]:  # rank 1 starts three steps late
                run.fabric.barrier()
            run.backward(batch)
            optimizer.step()
            optimizer.zero_grad()
        run.fabric.save(folder / "run.ckpt", run.state)
    assert optimizer.clock == 40
    assert of_all_ranks(optimizer.stats.steps)[1] < 40
    assert same(*of_all_ranks(run.finish().state_dict()))


def misuse_is_refused(rank, folder):
    fabric, model = start_fabric(), Regressor()
    wrapped = dcdgd.DCDGD(torch.optim.SGD(model.parameters()))
    with wrapped, pytest.raises(TypeError, match="wraps the optimizers itself"):
        fabric.setup(model, wrapped)
    with pytest.raises(dcdgd.GossipError, match="models differ"):
        fabric.setup_module(nn.Linear(2, 2 + rank))


def init_keep_leaves_each_rank_its_weights(rank, folder):
    run = FabricRun({**OPTIONS, "init": "keep"}, seed=rank)
    assert same(run.model, Regressor(seed=rank))
    run.finish()


SCENARIOS = [
    training_equals_a_plain_loop,
    steps_use_no_ddp_and_no_collective,
    overflow_on_one_rank,
    the_loss_scale_resumes_as_part_of_the_state,
    each_rank_resumes_bit_for_bit,
    state_dicts_in_containers_resume_too,
    a_missing_stale_or_damaged_rank_file_falls_back,
    without_set_up_optimizers_all_load_rank_0s_state,
    the_average_is_one_plain_file,
    a_slow_rank_catches_up_and_saves,
    misuse_is_refused,
    init_keep_leaves_each_rank_its_weights,
]


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_on_two_ranks(launch, scenario, tmp_path):
    launch(scenario, tmp_path)
