"""The Trainer's strategy under the real Lightning, on two real ranks."""

import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader

import torch_dcdgd as dcdgd

from .support import (
    BATCH,
    CLIP,
    NEWER_OPTIONS,
    OPTIONS,
    STEPS_PER_EPOCH,
    Regressor,
    TwoOptimizers,
    collectives,
    examples,
    fit,
    of_all_ranks,
    pl,
    plain_loop,
    same,
)


def fit_equals_a_plain_loop(rank, folder):
    model = Regressor(seed=rank)
    trainer = fit(model, gradient_clip_val=CLIP, accumulate_grad_batches=2)
    assert same(model, plain_loop(accumulate=2, clip=CLIP))
    with pytest.raises(RuntimeError, match="closed"):
        trainer.optimizers[0].step()


def steps_use_no_ddp_and_no_collective(rank, folder):
    class Watch(pl.Callback):
        def __init__(self):
            self.counts, self.gradients = [], []

        def on_train_batch_end(self, trainer, model, *_):
            assert trainer.strategy.model is model
            self.counts.append(collectives())
            self.gradients.append(model.head.weight.grad.clone())

    watch = Watch()
    with mock.patch.object(nn.parallel.DistributedDataParallel, "__init__") as ddp:
        fit(Regressor(), epochs=1, callbacks=[watch])
    assert not ddp.called
    assert watch.counts == [watch.counts[0]] * STEPS_PER_EPOCH
    both = [torch.empty_like(watch.gradients[0]) for _ in range(2)]
    dist.all_gather(both, watch.gradients[0])
    assert collectives() > watch.counts[0]
    assert not torch.allclose(*both)


def overflow_on_one_rank_with_clipping(rank, folder):
    class Overflowing(Regressor):
        def training_step(self, batch):
            return self.loss(batch) * (torch.inf if (rank, self.global_step) == (1, 2) else 1)

        def configure_gradient_clipping(self, optimizer, *args, **kwargs):
            unclipped.append(self.head.weight.grad.norm())
            super().configure_gradient_clipping(optimizer, *args, **kwargs)

    unclipped, model = [], Overflowing()
    scaler = torch.amp.GradScaler("cpu", init_scale=1024)
    precision = pl.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    (optimizer,) = fit(model, plugins=precision, gradient_clip_val=CLIP).optimizers
    assert CLIP < unclipped[0] < 10  # unscaled before clipping
    assert scaler.get_scale() == (1024, 512)[rank]
    assert optimizer.stats.steps == 8
    assert optimizer.state[model.head.weight]["step"] == (8, 7)[rank]
    assert optimizer.state[model.head.weight]["exp_avg"].norm() <= CLIP


def toggled_optimizers_resume_bit_for_bit(rank, folder):
    whole, resumed = TwoOptimizers(), TwoOptimizers(seed=5)
    saver = pl.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    trainer = fit(whole, callbacks=[saver], precision="bf16-mixed")
    assert [optimizer.stats.steps for optimizer in trainer.optimizers] == [8, 8]
    assert not fit(resumed, resume=folder / "epoch=0.ckpt", precision="bf16-mixed").warned
    assert same(whole, resumed)


def rank_files_follow_names_links_and_removals(rank, folder):
    whole, resumed, finished = Regressor(), Regressor(), Regressor()
    fit(whole, epochs=3)
    # The metric is not synchronized, so the ranks disagree on the file's name.
    saver = pl.callbacks.ModelCheckpoint(folder, "{epoch}-{error:.6f}", save_last="link")
    fit(Regressor(), callbacks=[saver])
    dist.barrier()
    kept = (folder / "last.ckpt").resolve().name
    assert sorted(os.listdir(folder)) == [kept, f"{kept}.rank1", "last.ckpt"]
    assert not fit(resumed, epochs=3, resume=folder / "last.ckpt").warned
    assert same(whole, resumed)
    fit(whole := Regressor(), epochs=2)
    fit(finished, epochs=2, resume=folder / "last.ckpt")
    assert same(whole, finished)


def a_missing_stale_or_damaged_rank_file_falls_back(rank, folder):
    whole = Regressor()
    for name, model in [("other", Regressor(seed=9)), ("run", whole)]:
        saver = pl.callbacks.ModelCheckpoint(folder / name, "{epoch}", save_top_k=-1)
        fit(model, callbacks=[saver])
    own, other = (folder / name / "epoch=0.ckpt.rank1" for name in ("run", "other"))
    results, warned = [], []
    for spoil in (own.unlink, lambda: other.rename(own), lambda: own.write_bytes(b"PK")):
        if rank == 1:
            spoil()
        results.append(Regressor(seed=3))
        warned.append(fit(results[-1], resume=folder / "run" / "epoch=0.ckpt").warned)
    from_rank_0 = plain_loop(checkpoint=torch.load(folder / "run" / "epoch=0.ckpt"))
    assert all(same(result, from_rank_0) and not same(result, whole) for result in results)
    assert [len(messages) for messages in warned] == ([1, 1, 1], [0, 0, 1])[rank]
    assert ("key frames", "cannot be read")[rank] in warned[2][0]


def a_checkpoint_after_fit_holds_the_average(rank, folder):
    model = Regressor()
    trainer = fit(model)
    trainer.save_checkpoint(folder / "final.ckpt")
    assert same(model, Regressor.load_from_checkpoint(folder / "final.ckpt"))
    trainer.validate(model, DataLoader(examples(), BATCH), folder / "final.ckpt", verbose=False)
    assert not fit(Regressor(), epochs=3, resume=folder / "final.ckpt").warned


def one_ranks_sigterm_stops_both(rank, folder):
    class Terminate(pl.Callback):
        def on_train_batch_start(self, trainer, model, batch, index):
            if rank == 1:
                signal.raise_signal(signal.SIGTERM)

    with pytest.raises((dcdgd.PeerLostError, SystemExit)[rank]):
        fit(Regressor(), callbacks=[Terminate()])


def a_wrapped_optimizer_is_refused(rank, folder):
    model = Regressor()
    model.configure_optimizers = lambda: dcdgd.DCDGD(torch.optim.SGD(model.parameters()))
    with pytest.raises(TypeError, match="wraps the optimizers itself"):
        fit(model)


def momentum_and_shared_moments_resume_bit_for_bit(rank, folder):
    whole, resumed = Regressor(), Regressor(seed=5)
    saver = pl.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    fit(whole, callbacks=[saver], options=NEWER_OPTIONS)
    assert same(whole, plain_loop(options=NEWER_OPTIONS)) and not same(whole, plain_loop())
    assert not fit(resumed, resume=folder / "epoch=0.ckpt", options=NEWER_OPTIONS).warned
    assert same(whole, resumed)


def an_automatic_delay_validates_saves_and_resumes(rank, folder):
    model, options = Regressor(), {**OPTIONS, "delay": "auto"}
    saver = pl.callbacks.ModelCheckpoint(folder, "{epoch}")
    fit(Regressor(), epochs=1, callbacks=[saver], options=options)
    trainer = fit(model, epochs=3, resume=folder / "epoch=0.ckpt", options=options)
    assert "delay='auto'" in repr(trainer.optimizers[0])
    assert trainer.optimizers[0].stats.steps == 3 * STEPS_PER_EPOCH
    assert same(*of_all_ranks(model.state_dict()))
    assert model.loss(examples().tensors) < Regressor().loss(examples().tensors) / 2


def an_automatic_period_passes_lightnings_barriers(rank, folder):
    model, options = Regressor(), {"period": "auto", "offload": True, "patience": 60, "timeout": 60}
    saver = pl.callbacks.ModelCheckpoint(folder, "{epoch}")
    fit(Regressor(), callbacks=[saver], options=options, val_check_interval=1)
    trainer = fit(model, epochs=4, resume=folder / "epoch=1.ckpt", options=options)
    assert "period='auto'" in repr(trainer.optimizers[0])
    stats = trainer.optimizers[0].stats
    assert of_all_ranks((stats.steps, stats.period)) == [(4 * STEPS_PER_EPOCH, stats.period)] * 2
    assert same(*of_all_ranks(model.state_dict()))


SCENARIOS = [
    fit_equals_a_plain_loop,
    steps_use_no_ddp_and_no_collective,
    overflow_on_one_rank_with_clipping,
    rank_files_follow_names_links_and_removals,
    a_missing_stale_or_damaged_rank_file_falls_back,
    a_checkpoint_after_fit_holds_the_average,
    one_ranks_sigterm_stops_both,
    a_wrapped_optimizer_is_refused,
    momentum_and_shared_moments_resume_bit_for_bit,
    an_automatic_delay_validates_saves_and_resumes,
    an_automatic_period_passes_lightnings_barriers,
]


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_on_two_ranks(launch, scenario, tmp_path):
    launch(scenario, tmp_path)


def resume_in_new_processes(folder):
    """The body of a user's script. Lightning starts the second rank itself."""
    resume = Path(folder, "epoch=0.ckpt")
    trainer = fit(model := TwoOptimizers(seed=5), resume=resume, precision="bf16-mixed")
    torch.save(model.state_dict(), Path(folder, f"resumed{trainer.global_rank}.pt"))


def test_lightnings_own_launcher_resumes_in_new_processes(launch, tmp_path):
    launch(toggled_optimizers_resume_bit_for_bit, folder := tmp_path)
    script = folder / "script.py"
    script.write_text(f"import {__name__} as test\ntest.resume_in_new_processes({str(folder)!r})\n")
    result = subprocess.run(
        [sys.executable, script],
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parents[2]), "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert result.returncode == 0, result.stderr
    end = folder / "epoch=1.ckpt"
    first, second = (torch.load(path)["state_dict"] for path in (end, f"{end}.rank1"))
    assert not same(first, second)
    for rank in range(2):
        for name, value in torch.load(folder / f"resumed{rank}.pt").items():
            mean = ((first[name] + second[name]) / 2).to(value.dtype)
            torch.testing.assert_close(value, mean, atol=1e-7, rtol=0)
