"""Ranks that stop, stray or die. None of them may leave the others waiting."""

import os

import pytest
import torch

import torch_dcdgd as dcdgd

from . import support
from .support import OPTIONS, examples, logged, of_all_ranks, on, trained, weights


def set_at(step, *flags, event="step_end", active=True):
    def action(state, control, **_):
        if active and state.global_step == step:
            vars(control).update(dict.fromkeys(flags, True))

    return on(event, action)


def stop_one_rank(rank, folder, step, event):
    stop = set_at(step, "should_training_stop", "should_save", event=event, active=rank == 1)
    settings = {"gradient_accumulation_steps": 1 if event in ("step_end", "epoch_end") else 2}
    trainer = trained(folder, callbacks=[stop], max_steps=1000, eval_strategy="epoch", **settings)
    last = trainer.state.global_step
    assert of_all_ranks(last) == [last] * 2
    assert step <= last <= step + OPTIONS["delay"] + settings["gradient_accumulation_steps"]
    assert torch.equal(*of_all_ranks(weights(trainer.model)))
    assert all((folder / f"checkpoint-{last}/rank-{r}/state.pt").exists() for r in range(2))


@pytest.mark.parametrize(
    ("step", "event"),
    [(2, "step_end"), (4, "step_end"), (4, "epoch_end"), (2, "step_begin"), (3, "substep_end")],
)
def test_a_stop_on_one_rank_stops_and_saves_all_at_one_step(on_ranks, step, event):
    on_ranks(stop_one_rank, step, event)


def stop_early(rank, folder):
    from transformers import EarlyStoppingCallback

    scores = iter([2, 1, 3, 4])
    trainer = trained(
        folder,
        parts={"compute_metrics": lambda _: {"error": next(scores)}},
        callbacks=[EarlyStoppingCallback(2)],
        max_steps=1000,
        eval_strategy="epoch",
        save_strategy="epoch",
        load_best_model_at_end=True,
        metric_for_best_model="error",
        greater_is_better=False,
    )
    assert (trainer.state.global_step, trainer.state.best_global_step) == (16, 8)
    assert logged(trainer, "eval_error") == [2, 1, 3, 4]


def test_early_stopping_takes_no_step_too_many(on_ranks):
    on_ranks(stop_early)


def run_dry(rank, folder):
    class Unsharded(support.DCDGDTrainer):
        def get_train_dataloader(self):
            rows = examples(2 + 3 * rank)
            return ({name: part[None] for name, part in row.items()} for row in rows)

    trainer = trained(folder, kind=Unsharded, max_steps=8)
    assert trainer.state.global_step == 2 + 3 * rank
    assert torch.equal(*of_all_ranks(weights(trainer.model)))


def test_a_rank_whose_data_runs_out_relays_until_the_end(on_ranks):
    on_ranks(run_dry)


def evaluate_on_one_rank(rank, folder):
    with pytest.raises(dcdgd.GossipError) as raised:
        trained(folder, callbacks=[set_at(2, "should_evaluate", active=rank == 0)])
    return str(raised.value)


def test_an_evaluation_on_one_rank_is_an_error_and_no_hang(on_ranks):
    assert "Rank 0 waits to evaluate after step 2" in on_ranks(evaluate_on_one_rank)[0]


def leave_before_a_save(rank, folder, is_killed):
    def leave(state, *_, **__):
        if rank == 1 and state.global_step == 2:
            os._exit(1) if is_killed else 1 / 0

    with pytest.raises((dcdgd.PeerLostError, ZeroDivisionError)[rank]) as raised:
        options = OPTIONS | {"timeout": 2}
        saving = {"save_strategy": "steps", "save_steps": 2}
        trained(folder, callbacks=[on("step_end", leave)], dcdgd=options, **saving)
    return str(raised.value)


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_rank_that_leaves_is_named_by_those_that_wait_for_it(on_ranks, is_killed):
    message, _ = on_ranks(leave_before_a_save, is_killed, lost=[1] * is_killed)
    assert "rank 1" in message.lower()
