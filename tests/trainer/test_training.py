"""What a step computes and sends, and what `train` leaves behind."""

import itertools
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

import torch_dcdgd as dcdgd

from . import support
from .support import (
    OPTIONS,
    collectives,
    examples,
    logged,
    make,
    of_all_ranks,
    on,
    our_warnings,
    same,
    tiny_model,
    trained,
    weights,
)

CLIP = 0.6


class Recording(support.DCDGDTrainer):
    def training_step(self, model, inputs, *args, **kwargs):
        vars(self).setdefault("batches", []).append(dict(inputs))
        return super().training_step(model, inputs, *args, **kwargs)


def sgd_and_schedule(model):
    sgd = torch.optim.SGD(model.parameters(), lr=0.5, momentum=0.5)
    return sgd, torch.optim.lr_scheduler.ExponentialLR(sgd, 0.9)


def against_a_plain_loop(rank, folder, across_devices):
    model = tiny_model(seed=rank, dropout=0)
    trainer = trained(
        folder,
        model,
        kind=Recording,
        parts={"optimizers": sgd_and_schedule(model)},
        gradient_accumulation_steps=2,
        max_grad_norm=CLIP,
        average_tokens_across_devices=across_devices,
        logging_steps=1,
    )
    model, losses, norms = tiny_model(dropout=0), [], []
    sgd, schedule = sgd_and_schedule(model)
    with dcdgd.DCDGD(sgd, **OPTIONS) as optimizer:
        for pair in zip(trainer.batches[::2], trainer.batches[1::2], strict=True):
            batch = {name: torch.cat([part[name] for part in pair]) for name in pair[0]}
            losses.append(model(**batch).loss)
            losses[-1].backward()
            norms.append(nn.utils.clip_grad_norm_(model.parameters(), CLIP))
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
        optimizer.average(model)
    assert max(norms) > CLIP
    torch.testing.assert_close(weights(trainer.model), weights(model), atol=1e-4, rtol=0)
    assert logged(trainer, "loss") == pytest.approx([loss.item() for loss in losses], abs=1e-4)
    epoch = [tuple(row.tolist()) for batch in trainer.batches[:4] for row in batch["input_ids"]]
    assert len(set(itertools.chain(*of_all_ranks(epoch)))) == len(examples())


@pytest.mark.parametrize("across_devices", [True, False])
def test_it_equals_a_plain_loop_with_accumulation_and_clipping(on_ranks, across_devices):
    on_ranks(against_a_plain_loop, across_devices)


class Stream(torch.utils.data.IterableDataset):
    def __init__(self, rows=16):
        self.rows = rows

    def __iter__(self):
        return iter(examples(self.rows))


def count_collectives(rank, folder, is_stream):
    counts = []

    def count(*_, **__):
        counts.append(collectives())

    with mock.patch.object(nn.parallel.DistributedDataParallel, "__init__") as ddp:
        trainer = trained(
            folder,
            parts={"train_dataset": Stream()} if is_stream else {},
            callbacks=[on(event, count) for event in ("train_begin", "step_end", "train_end")],
            logging_steps=1,
            include_num_input_tokens_seen=True,
            gradient_accumulation_steps=2,
        )
    assert not ddp.called
    assert counts == [counts[0]] * 8
    assert logged(trainer, "dcdgd/steps") == [1, 2, 3, 4, 5, 6, 6]
    assert 0 < logged(trainer, "dcdgd/bytes_sent")[0] < trainer.gossip.stats.bytes_sent
    assert trainer.state.num_input_tokens_seen == 2 * 6 * 4 * support.LENGTH
    own, other = of_all_ranks(logged(trainer, "loss"))
    assert own != other
    assert collectives() > counts[0]


@pytest.mark.parametrize("is_stream", [False, True])
def test_steps_and_their_logs_use_no_ddp_and_no_collective(on_ranks, is_stream):
    on_ranks(count_collectives, is_stream)


def save_the_average(rank, folder):
    own, at_end = [], []
    trainer = trained(
        folder,
        callbacks=[
            on("step_end", lambda *_, model, **__: own.append(weights(model))),
            on("train_end", lambda *_, model, **__: at_end.append(weights(model))),
        ],
    )
    trainer.save_model(str(folder / "final"))
    first, second = of_all_ranks(own[-1])
    assert not torch.allclose(first, second, atol=1e-4)
    saved = weights(support.GPT2LMHeadModel.from_pretrained(folder / "final"))
    torch.testing.assert_close(saved, (first + second) / 2, atol=1e-6, rtol=0)
    assert torch.equal(saved, at_end[0])


def test_the_saved_model_is_the_average(on_ranks):
    on_ranks(save_the_average)


def evaluate(rank, folder):
    def count_rows(prediction):
        return {"rows": len({tuple(row) for row in prediction.label_ids.tolist()})}

    parts = {"compute_metrics": count_rows}
    trainer = trained(folder, parts=parts, eval_strategy="steps", eval_steps=2, eval_on_start=True)
    assert logged(trainer, "eval_rows") == [6] * 4
    assert same(trainer, trained(folder))
    return [*logged(trainer, "eval_loss"), trainer.evaluate()["eval_loss"]]


def evaluate_a_stream(rank, folder):
    parts = {"eval_dataset": Stream(10), "compute_metrics": lambda p: {"rows": len(p.label_ids)}}
    parts["train_dataset"] = Stream()
    trainer = trained(folder, parts=parts, eval_strategy="steps", eval_steps=3)
    return [*logged(trainer, "eval_rows"), len(trainer.predict(Stream(10)).label_ids)]


def test_a_stream_is_evaluated_with_no_row_twice(on_ranks):
    assert on_ranks(evaluate_a_stream) == [[10, 10, 10]] * 2


def test_evaluation_covers_all_examples_and_agrees_on_all_ranks(on_ranks):
    first, second = on_ranks(evaluate)
    assert first == second
    assert first[-1] < first[0]


def freeze_unlike_weights(rank, folder):
    model = tiny_model(seed=rank)
    model.transformer.wpe.requires_grad_(False)
    model.register_buffer("mark", torch.tensor(rank + 7))
    trained(folder, model, max_steps=1)
    assert torch.equal(model.transformer.wpe.weight, tiny_model(seed=0).transformer.wpe.weight)
    assert model.mark == 7


def test_frozen_weights_and_buffers_come_from_rank_0(on_ranks):
    on_ranks(freeze_unlike_weights)


def train_twice(rank, folder):
    trainer = trained(folder)
    first, before = trainer.gossip, weights(trainer.model)
    trainer.train()
    assert trainer.gossip is not first
    assert trainer.gossip.stats.steps == 6
    assert trainer.optimizer.state[trainer.model.lm_head.weight]["step"] == 12
    assert not torch.equal(before, weights(trainer.model))
    assert torch.equal(*of_all_ranks(weights(trainer.model)))


def test_a_second_train_gossips_anew_and_keeps_the_moments(on_ranks):
    on_ranks(train_twice)


def gather_embeddings(rank, folder):
    class Contrastive(support.DCDGDTrainer):
        def compute_loss(self, *args, **kwargs):
            gathered.append(self.accelerator.gather(torch.full((1, 2), rank)).tolist())
            gathered.append(self.accelerator.gather_for_metrics([rank]))
            return super().compute_loss(*args, **kwargs)

    gathered = []
    with our_warnings() as warned:
        trained(folder, kind=Contrastive, max_steps=2)
    assert gathered == [[[0, 0], [1, 1]], [rank, rank]] * 2
    assert ["waits for all" in message for message in warned] == [True]


def test_a_gather_that_may_feed_the_loss_stays_real_and_warns(on_ranks):
    on_ranks(gather_embeddings)


def train_alone(rank, folder):
    dist.destroy_process_group()
    with mock.patch.dict("os.environ", {"LOCAL_RANK": "-1"}):
        settings = {"save_strategy": "steps", "save_steps": 3, "logging_steps": 3}
        ours = trained(folder, **settings)
        assert same(ours, trained(folder / "plain", kind=support.Trainer))
        assert same(ours, trained(folder, resume=str(folder / "checkpoint-3"), **settings))
        assert logged(ours, "dcdgd/live_ranks") == [1, 1, 1]
        assert make(folder).evaluate()["eval_loss"] > ours.evaluate()["eval_loss"]


@support.needs_the_plain_trainer
def test_one_process_with_no_launcher_equals_the_plain_trainer(on_ranks):
    on_ranks(train_alone, size=1)


def fit_the_period(rank, folder):
    trainer = trained(folder, dcdgd=None, max_steps=12, eval_strategy="epoch", logging_steps=4)
    assert "period='auto'" in repr(trainer.gossip)
    assert min(logged(trainer, "dcdgd/period")) >= 1
    assert torch.equal(*of_all_ranks(weights(trainer.model)))


def test_the_period_is_fitted_unless_given(on_ranks):
    on_ranks(fit_the_period)


def train_without_labels(rank, folder):
    def loss(outputs, labels, num_items_in_batch):
        return (outputs.logits[..., 0] * (labels >= 0)).sum() / num_items_in_batch

    data = support.examples()
    for example in data[1:]:
        example["labels"].fill_(-100)
    trainer = trained(folder, parts={"train_dataset": data, "compute_loss_func": loss})
    assert weights(trainer.model).isfinite().all()


def test_a_rank_with_no_labelled_token_divides_by_no_zero(on_ranks):
    on_ranks(train_without_labels)
