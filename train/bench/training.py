"""What one rank does during a run."""

import dataclasses
import functools
import operator
import time

import torch
import torch.distributed as dist

from bench.hosts import Host
from bench.methods import Recipe
from bench.runs import Mark, Result, Run
from bench.workloads import Examples, Splits
from torch_dcdgd import GossipError


class DivergedError(ArithmeticError):
    """The learning rate was too high: a result, not a failure."""


def train(run: Run, data: Splits, rank: int, host: Host) -> Result:
    workload = run.workload
    torch.manual_seed(run.seed)
    model = workload.model()
    make_optimizer = functools.partial(workload.optimizer, lr=run.lr)
    trainer = run.method.start(Recipe(model, make_optimizer, run.steps, run.seed))
    batches = workload.batches(data.train, rank, run.seed)
    batch = next(batches)  # the first one deals the shards, which is not to be timed

    def read_meters() -> tuple[float, int, int]:
        reported = trainer.bytes_reported() if trainer.bytes_reported else 0
        return time.perf_counter(), host.bytes_sent(), reported

    dist.barrier()
    origin = read_meters()
    marks, weights = [], []

    def mark(step: int) -> None:
        seconds, wire, reported = map(operator.sub, read_meters(), origin)
        marks.append(Mark(step, seconds, wire, reported if trainer.bytes_reported else None, None))
        if run.timed_steps is None:
            weights.append({name: value.clone() for name, value in model.state_dict().items()})

    marked_steps = run.marked_steps
    for step in range(1, marked_steps[-1] + 1):
        try:
            trainer.step(batch)
        except GossipError as error:  # where the peers carry on with NaN, DCDGD stops
            if all(parameter.isfinite().all() for parameter in model.parameters()):
                raise
            raise DivergedError from error
        batch = next(batches)
        if step in marked_steps:
            mark(step)
    if trainer.average is not None:
        trainer.average()
    mark(marked_steps[-1])
    dist.barrier()  # no rank may score, or leave, while another is still being timed

    validation = None
    if weights:
        share = Examples(*(part.tensor_split(workload.hosts)[rank] for part in data.test))
        scorer = workload.model()
        for index, state in enumerate(weights):
            scorer.load_state_dict(state)
            # The last own models face the whole test set; for other marks the hosts split it.
            examples = share
            if index == len(weights) - 2:
                examples, validation = data.test, workload.score(scorer, data.validation)
            marks[index] = dataclasses.replace(marks[index], score=workload.score(scorer, examples))
    return Result(marks[:-1], marks[-1] if trainer.average else marks[-2], validation)
