"""Eight hosts train the small transformer. Every tenth of the run, one is killed and restarted."""

import functools
import random
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from statistics import fmean
from typing import Any

import torch
from torch.optim import Optimizer

import torch_dcdgd as dcdgd
from bench.churn import torchft_peer
from bench.churn.crew import Crew, Seat, crew_of, lasting
from bench.periods import gradients
from bench.periods.workloads import TEXT
from torch_dcdgd.recipe import recipe_for

STEP_SECONDS = 0.04
DOWN_SECONDS = 1.0
MEGABITS = 20
_PERIOD = 18
_GRACE_SECONDS = 10

Clock = Callable[[], int]


@contextmanager
def _gossip(seat: Seat, model: torch.nn.Module) -> Iterator[tuple[Optimizer, Clock]]:
    recipe = recipe_for(_PERIOD)
    inner = TEXT.optimizer(model.parameters(), recipe.rate, recipe.most_beta1)
    options: Any = {"period": _PERIOD, "momentum": recipe.momentum, "on_peer_loss": "continue"}
    with dcdgd.DCDGD(inner, group=seat.group(), **options) as optimizer:
        yield optimizer, lambda: optimizer.clock


METHODS = {"DCDGD": _gossip, "torchft DiLoCo": torchft_peer.diloco}


def _train(method: str, seed: int, seat: Seat) -> None:
    torch.manual_seed(seed)
    model, batches = TEXT.model(), TEXT.batches(seat.rank, seed)
    for _ in range(int(seat["steps"])):  # a restarted host does not repeat its data
        next(batches)
    with METHODS[method](seat, model) as (optimizer, clock):
        peak = optimizer.defaults["lr"]
        while clock() < TEXT.steps:
            with lasting(STEP_SECONDS):
                optimizer.param_groups[0]["lr"] = peak * TEXT.rate_factor(clock())
                optimizer.zero_grad()
                gradients.backward(model, next(batches))
                gradients.clip(list(model.parameters()))
            optimizer.step()
            seat["steps"], seat["clock"] = seat["steps"] + 1, clock()
        seat["score"] = TEXT.score(model, TEXT.load().test)


def measure(method: str, seed: int, *, churn: bool) -> dict[str, float]:
    """Batches a second, over all hosts, and the test loss of a host's own model."""
    with (
        crew_of(functools.partial(_train, method, seed), TEXT.ranks, MEGABITS) as crew,
        ExitStack() as cleanup,
    ):
        if method != "DCDGD":
            cleanup.enter_context(torchft_peer.lighthouse(crew.seats[0].host, TEXT.ranks))
        began = _reached(crew, TEXT.steps / 20)
        before = sum(crew.column("steps"))
        victims = random.Random(seed).sample(range(TEXT.ranks), TEXT.ranks) * 2
        for tenth, victim in zip(range(1, 10 if churn else 0), victims, strict=False):
            killed = _reached(crew, TEXT.steps * tenth / 10)
            crew.kill(victim)
            time.sleep(max(killed + DOWN_SECONDS - time.monotonic(), 0))
            crew.start(victim)
        ended = _reached(crew, TEXT.steps)
        batches = sum(crew.column("steps")) - before
        # A torchft host that is behind when the others leave finds no quorum, and never finishes.
        crew.until(lambda: any(crew.column("score")))
        crew.until(lambda: all(crew.column("score")) or time.monotonic() > ended + _GRACE_SECONDS)
        scores = list(filter(None, crew.column("score")))
        throughput = batches / (ended - began)
        return {"throughput": throughput, "loss": fmean(scores), "hosts that finished": len(scores)}


def _reached(crew: Crew, clock: float) -> float:
    return crew.until(lambda: max(crew.column("clock")) >= clock)
