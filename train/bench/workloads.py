"""What is trained: models, data, optimizers and the schedule, the same for every method."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from pydoc_data.topics import topics
from typing import Literal, NamedTuple

import torch
from torch import nn
from torch.nn import functional

from support import fashion_mnist

WARM_UP_STEPS = 30
_CONTEXT, _WIDTH, _HEADS, _LAYERS = 32, 64, 4, 2


class Examples(NamedTuple):
    inputs: torch.Tensor
    targets: torch.Tensor


class Splits(NamedTuple):
    train: Examples
    validation: Examples  # chooses the learning rate
    test: Examples  # gives the reported scores


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.project_in = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 3 * _WIDTH))
        self.project_out = nn.Linear(_WIDTH, _WIDTH)
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(_WIDTH),
            nn.Linear(_WIDTH, 4 * _WIDTH),
            nn.ReLU(),
            nn.Linear(4 * _WIDTH, _WIDTH),
        )

    def forward(self, hidden: torch.Tensor) -> torch.Tensor:
        heads = self.project_in(hidden).unflatten(-1, (3, _HEADS, -1))
        query, key, value = heads.permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(query, key, value, is_causal=True)
        hidden = hidden + self.project_out(attended.transpose(1, 2).flatten(2))
        return hidden + self.feed_forward(hidden)


class ByteTransformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(256, _WIDTH)
        nn.init.normal_(self.embedding.weight, std=0.1)
        self.positions = nn.Parameter(0.1 * torch.randn(_CONTEXT, _WIDTH))
        self.layers = nn.Sequential(
            *(Block() for _ in range(_LAYERS)), nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 256)
        )

    def forward(self, text: torch.Tensor) -> torch.Tensor:
        return self.layers(self.embedding(text) + self.positions)


class ImageMLP(nn.Sequential):
    def __init__(self) -> None:
        super().__init__(
            nn.Linear(784, 512), nn.ReLU(), nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, 10)
        )

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return super().forward(fashion_mnist.normalize(images).flatten(1))


@dataclass(frozen=True)
class Workload:
    name: str
    task: Literal["images", "text"]
    hosts: int
    batch_size: int
    steps: int
    algorithm: Literal["sgd", "adamw"]
    central_lr: float  # where every method's search starts
    dirichlet: float | None = None

    @property
    def score_name(self) -> str:
        return "test accuracy (%)" if self.task == "images" else "test loss (nats a byte)"

    def model(self) -> nn.Module:
        return ImageMLP() if self.task == "images" else ByteTransformer()

    def optimizer(self, parameters: Iterable[torch.Tensor], lr: float) -> torch.optim.Optimizer:
        if self.algorithm == "sgd":
            return torch.optim.SGD(parameters, lr=lr, momentum=0.9, fused=True)
        return torch.optim.AdamW(parameters, lr=lr, fused=True)

    def data(self, image_folder: Path | None) -> Splits:
        return _images(image_folder) if self.task == "images" else _text()

    def batches(self, train: Examples, rank: int, seed: int) -> Iterator[Examples]:
        return shuffled_batches(train, self.batch_size, self.dirichlet, rank, self.hosts, seed)

    @torch.no_grad()
    def score(self, model: nn.Module, examples: Examples) -> float:
        """Accuracy in percent on images; loss in nats a byte on text."""
        logits = torch.cat([model(inputs) for inputs in examples.inputs.split(250)])
        if self.task == "images":
            return 100 * (logits.argmax(-1) == examples.targets).float().mean().item()
        return loss(logits, examples.targets).item()

    def merit(self, score: float) -> float:
        """A score turned so that more is better, with a diverged run last."""
        signed = score if self.task == "images" else -score
        return -torch.inf if signed != signed else signed


def shuffled_batches(
    train: Examples, size: int, dirichlet: float | None, rank: int, ranks: int, seed: int
) -> Iterator[Examples]:
    """Endless passes over this rank's shard."""
    if dirichlet is None:
        shard = fashion_mnist.even_shards(len(train.targets), ranks, seed)[rank]
    else:
        shard = fashion_mnist.dirichlet_shards(train.targets, ranks, dirichlet, seed)[rank]
    generator = torch.Generator().manual_seed(seed * ranks + rank)
    size = min(size, len(shard))
    while True:
        order = shard[torch.randperm(len(shard), generator=generator)]
        for chosen in order[: len(order) // size * size].split(size):
            yield Examples(train.inputs[chosen], train.targets[chosen])


def loss(logits: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    return functional.cross_entropy(logits.flatten(0, -2), targets.flatten())


def schedule(optimizer: torch.optim.Optimizer, steps: int) -> torch.optim.lr_scheduler.LRScheduler:
    """A linear warm-up, then a linear decay that reaches zero after `steps`."""
    decay_steps = max(1, steps - WARM_UP_STEPS)
    return torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / WARM_UP_STEPS, (steps - step) / decay_steps)
    )


@functools.cache
def _images(folder: Path | None) -> Splits:
    """With the last sixth of the training images held out for validation."""
    known, test = fashion_mnist.load(folder)
    held_out = len(known.labels) // 6
    train = Examples(*(part[:-held_out] for part in known))
    return Splits(train, Examples(*(part[-held_out:] for part in known)), Examples(*test))


@functools.cache
def _text() -> Splits:
    """Python's own help topics. Of twenty windows, one is for validation and one for test."""
    # Topics quote each other, and a repeated paragraph would leak into the test set.
    paragraphs = dict.fromkeys("\n\n".join(topics.values()).split("\n\n"))
    text = " ".join(" ".join(paragraphs).split()).encode()
    windows = torch.tensor(list(text)).unfold(0, _CONTEXT + 1, _CONTEXT)
    parts = windows[torch.arange(len(windows)) % 10 != 0], windows[10::20], windows[::20]
    return Splits(*(Examples(part[:, :-1], part[:, 1:]) for part in parts))


MLP = Workload("mlp", "images", 4, 64, 600, "sgd", 0.1)
SKEWED_SGD = Workload("skewed-sgd", "images", 4, 64, 600, "sgd", 0.1, dirichlet=0.1)
SKEWED_ADAMW = Workload("skewed-adamw", "images", 4, 64, 600, "adamw", 0.002, dirichlet=0.1)
TRANSFORMER = Workload("transformer", "text", 8, 8, 200, "adamw", 0.008)
