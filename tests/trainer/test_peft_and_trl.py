"""LoRA, and the mixin with TRL's own SFTTrainer."""

import importlib.util

import pytest
import torch

from . import support
from .support import collectives, logged, of_all_ranks, on, our_warnings, same, trained, weights

SAVING = {"save_strategy": "steps", "save_steps": 3}


def needs(package):
    return pytest.mark.skipif(not importlib.util.find_spec(package), reason=f"needs {package}")


def lora_config():
    from peft import LoraConfig

    return LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True, task_type="CAUSAL_LM")


def lora(rank, folder):
    from peft import PeftModel, get_peft_model

    def adapted(seed):
        base = support.tiny_model()
        torch.manual_seed(seed)
        return get_peft_model(base, lora_config())

    whole = trained(folder, adapted(rank), **SAVING)
    whole.save_model(str(folder / "final"))
    assert torch.equal(*of_all_ranks(weights(whole.model)))
    assert not torch.equal(weights(whole.model), weights(adapted(0)))
    saved = PeftModel.from_pretrained(support.tiny_model(), folder / "final")
    assert torch.equal(weights(saved), weights(whole.model))
    own = torch.load(folder / f"checkpoint-3/rank-{rank}/state.pt")["state"]["model"]
    assert [name for name in own if "lora" not in name and "bias" not in name] == []
    assert same(whole, trained(folder, adapted(7), resume=str(folder / "checkpoint-3")))


@needs("peft")
def test_lora_saves_only_its_adapters_and_resumes_bit_for_bit(on_ranks):
    on_ranks(lora, imports=["peft"])


def tokenizer():
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import PreTrainedTokenizerFast

    words = Tokenizer(models.WordLevel({f"w{i}": i for i in range(support.WORDS)}, "w1"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    return PreTrainedTokenizerFast(tokenizer_object=words, eos_token="w0", pad_token="w0")


def sft(rank, folder):
    from datasets import Dataset
    from trl import SFTConfig, SFTTrainer

    class GossipSFTTrainer(support.DCDGDTrainer, SFTTrainer):
        pass

    rows = [row["input_ids"][index % 4 :] for index, row in enumerate(support.examples())]
    texts = Dataset.from_dict({"text": [" ".join(f"w{i}" for i in row) for row in rows]})

    def fit(resume=None, kind=GossipSFTTrainer):
        settings = {"logging_steps": 1, "eval_strategy": "steps", "eval_steps": 6, "bf16": False}
        trainer = kind(
            support.tiny_model(),
            args=SFTConfig(str(folder), **support.SETTINGS | SAVING | settings, max_length=16),
            train_dataset=texts,
            eval_dataset=texts,
            processing_class=tokenizer(),
            peft_config=lora_config(),
            callbacks=[on("step_end", lambda *_, **__: counts.append(collectives()))],
            **({} if kind is SFTTrainer else {"dcdgd": support.OPTIONS}),
        )
        trainer.train(resume_from_checkpoint=resume)
        return trainer

    counts = []
    with our_warnings() as warned:
        whole = fit()
    assert not warned
    assert counts == [counts[0]] * 6
    assert all(0 <= share <= 1 for share in logged(whole, "mean_token_accuracy"))
    assert logged(whole, "dcdgd/steps")[:6] == [1, 2, 3, 4, 5, 6]
    assert len(set(of_all_ranks(*logged(whole, "eval_mean_token_accuracy")[:1]))) == 1
    assert torch.equal(*of_all_ranks(weights(whole.model)))
    assert same(whole, fit(str(folder / "checkpoint-3")))
    first_losses = of_all_ranks(logged(whole, "loss")[0])
    under_ddp = logged(fit(kind=SFTTrainer), "loss")[0]
    assert sum(first_losses) / 2 == pytest.approx(under_ddp, rel=0.01)


@needs("trl")
def test_sft_trainer_gossips_with_no_collective_and_resumes_bit_for_bit(on_ranks):
    on_ranks(sft, imports=["trl.trainer.sft_trainer"])
