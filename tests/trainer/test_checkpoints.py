"""Resuming, rotation and the best model, with and without a shared folder."""

import os
import shutil

import pytest
import torch
import torch.distributed as dist

from . import support
from .support import logged, make, of_all_ranks, on, our_warnings, same, trained, weights

SAVING = {"save_strategy": "steps", "save_steps": 2}


def resume_exactly(rank, folder, settings):
    folder /= f"host{rank}"
    settings = SAVING | {"logging_steps": 1, "max_steps": 8} | settings
    whole = trained(folder, **settings)
    for step in (4, 6, 8):  # at the end of an epoch, within one, and at the end of the run
        checkpoint = str(folder / f"checkpoint-{step}")
        with our_warnings() as warned:
            resumed = trained(folder, support.tiny_model(seed=5), resume=checkpoint, **settings)
        assert not warned
        assert same(whole, resumed), step
        assert logged(whole, "loss") == logged(resumed, "loss")


@pytest.mark.parametrize(
    "settings",
    [{"eval_strategy": "epoch"}, {"bf16": True, "gradient_accumulation_steps": 2}],
    ids=["evaluating", "bf16"],
)
def test_each_rank_resumes_bit_for_bit_from_a_folder_of_its_own(on_ranks, settings):
    on_ranks(resume_exactly, settings)


def pass_over_a_torn_save(rank, folder):
    folder /= f"host{rank}"
    whole, steps = trained(folder, **SAVING), []
    if rank == 1:
        shutil.rmtree(folder / "checkpoint-6")
        (folder / "checkpoint-4/rank-1/state.pt").write_bytes(b"PK")
    note = on("step_end", lambda state, *_, **__: steps.append(state.global_step))
    with our_warnings() as warned:
        assert same(whole, trained(folder, resume=True, callbacks=[note], **SAVING))
    assert steps == [3, 4, 5, 6]
    assert ["ranks [1]" in message for message in warned] == [True, True] * (rank == 0)


def test_true_takes_the_newest_save_that_all_ranks_hold(on_ranks):
    on_ranks(pass_over_a_torn_save)


def fall_back(rank, folder):
    trained(folder, **SAVING)
    if rank == 1:
        shutil.rmtree(folder / "checkpoint-4/rank-1")
    starts = []
    note = on("train_begin", lambda *_, model, **__: starts.append(weights(model)))
    with our_warnings() as warned:
        trainer = trained(folder, resume=str(folder / "checkpoint-4"), callbacks=[note])
    saved = support.GPT2LMHeadModel.from_pretrained(folder / "checkpoint-4")
    assert torch.equal(starts[0], weights(saved))
    assert trainer.optimizer.state[trainer.model.lm_head.weight]["step"] == 6
    assert any("rank 0's state" in message for message in warned) == (rank == 0)


def test_without_a_ranks_folder_all_take_rank_0s_state(on_ranks):
    on_ranks(fall_back)


def swap_with_the_plain_trainer(rank, folder):
    plain = support.Trainer
    for first, second in [(plain, support.DCDGDTrainer), (support.DCDGDTrainer, plain)]:
        own_folder = folder / first.__name__
        trained(own_folder, kind=first, max_steps=2, **SAVING)
        dist.barrier()
        with our_warnings() as warned:
            trainer = trained(own_folder, kind=second, resume=True)
        assert not warned
        assert trainer.optimizer.state[trainer.model.lm_head.weight]["step"] == 6
        assert trainer.lr_scheduler.last_epoch == 6
        assert torch.equal(*of_all_ranks(weights(trainer.model)))


@support.needs_the_plain_trainer
def test_checkpoints_pass_to_and_from_the_plain_trainer(on_ranks):
    on_ranks(swap_with_the_plain_trainer)


def refuse_to_resume(rank, folder):
    folder /= f"host{rank}"
    with pytest.raises(ValueError, match="No valid checkpoint"):
        trained(folder, resume=True)
    trained(folder, **SAVING)
    with pytest.raises(ValueError, match="differs between the ranks"):
        trained(folder, resume=rank == 0)
    with pytest.raises(ValueError, match="No valid checkpoint"), our_warnings():
        trained(folder, resume=str(folder / f"checkpoint-{2 + 2 * rank}"))
    model = support.tiny_model()
    model.extra = torch.nn.Linear(1, 1)
    with pytest.raises(ValueError, match=r"differ in \['extra"):
        trained(folder, model, resume=True)


def test_a_resume_that_cannot_work_fails_on_all_ranks(on_ranks):
    on_ranks(refuse_to_resume)


def keep_the_best(rank, folder, is_shared, limit):
    folder /= "all" if is_shared else f"host{rank}"
    scores, own = iter([3, 1, 2, 4]), []
    trainer = make(
        folder,
        parts={"compute_metrics": lambda _: {"error": next(scores)}},
        callbacks=[on("save", lambda *_, model, **__: own.append(weights(model)))],
        **SAVING,
        max_steps=8,
        eval_strategy="steps",
        eval_steps=2,
        save_total_limit=limit,
        load_best_model_at_end=True,
        metric_for_best_model="error",
        greater_is_better=False,
    )
    trainer.train()
    mean = sum(of_all_ranks(own[1])) / 2
    torch.testing.assert_close(weights(trainer.model), mean, atol=1e-6, rtol=0)
    assert sorted(os.listdir(folder)) == ["checkpoint-4", "checkpoint-8"][:limit]


@pytest.mark.parametrize(("is_shared", "limit"), [(True, 2), (False, 2), (False, 1)])
def test_the_best_model_is_that_steps_average_and_old_saves_go(on_ranks, is_shared, limit):
    on_ranks(keep_the_best, is_shared, limit)
