"""What is trained, and how it is scored: the same for every method."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.utils import CONFIG_NAME, cached_file

from bench.periods import data

HOSTS = 2


class Texts(NamedTuple):
    """A row of tokens for each example."""

    train: Tensor
    validation: Tensor
    test: Tensor


@dataclass(frozen=True)
class Workload:
    model: str = data.PRETRAINED
    steps: int = 56
    batch_size: int = 2
    length: int = 96
    scored_examples: int = 48  # of each held-out split

    def load_model(self, *, may_download: bool = False) -> Any:
        """The test hosts have no route to the hub, and only a folder's name keeps them off it."""
        source = self.model
        if not may_download:
            source = str(Path(cached_file(source, CONFIG_NAME, local_files_only=True)).parent)
        return AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32)

    def texts(self) -> Texts:
        """Spread evenly over each split. No training example is seen twice."""
        tokenizer = AutoTokenizer.from_pretrained(self.model)
        counts = self.steps * self.batch_size * HOSTS, self.scored_examples, self.scored_examples
        splits = []
        for text, count in zip(data.split_text(data.chapters()), counts, strict=True):
            tokens = torch.tensor(tokenizer(text, verbose=False)["input_ids"])
            rows = tokens.unfold(0, self.length, self.length)
            if len(rows) < count:
                raise ValueError(f"the text has {len(rows)} examples, not {count}: lower --steps")
            splits.append(rows[:: len(rows) // count][:count].clone())
        return Texts(*splits)


@torch.no_grad()
def held_out_loss(model: Any, rows: Tensor, rank: int) -> float:
    """Nats a token on this rank's share of the rows."""
    model.eval()
    share = rows[rank::HOSTS]
    total = sum(len(part) * model(part, labels=part).loss.item() for part in share.split(2))
    return float(total / len(share))
