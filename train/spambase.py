"""Train a spam filter by compressed gossip, each rank on its own share of the e-mails.

torchrun --nproc_per_node=10 train/spambase.py
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import torch

import torch_dcdgd as dcdgd
from support import command
from support import spambase_problem as problem
from support import spambase_report as report
from support.job import Job, flag_values
from support.spambase_history import History
from support.world import World
from torch_dcdgd.cli.flags import at_least, positive, share
from torch_dcdgd.topology import resolve_topology

SHAPING_FLAGS = ("lr", "dtype", "split", "test_size")


def make_parser() -> command.Parser:
    parser = command.Parser(__doc__)
    parser.add_gossip_flags(compressor="hybrid", topologies="a graph's name, paper-1, paper-2")
    add = parser.add_argument
    add("--steps", type=at_least(1), default=300, help="gradient steps on each rank")
    add("--lr", type=positive, default=0.1, help="the step size")
    add("--dtype", choices=("float32", "float64"), default="float32", help="the model's type")
    add("--data", type=Path, default=problem.DATA_FILE, metavar="FILE", help="features and labels")
    add("--split", choices=problem.SPLITS, default="shuffled", help="row order before sharding")
    add("--test-size", type=share, default=0.0, help="the fraction of rows to hold out")
    add("--out", type=Path, metavar="DIR", help="write the summary, the history and a plot")
    parser.add_checkpoint_flags(every=50)
    return parser


class Data(NamedTuple):
    train: problem.Examples
    test: problem.Examples
    shard: problem.Examples


def prepare(args: argparse.Namespace, world: World) -> tuple[Job, Data]:
    command.require_packages("tqdm")
    if args.out:  # on every rank, since any may end up being the one that reports
        command.require_packages("matplotlib")
        command.require_writable(args.out)
    topology = None
    if args.topology in problem.PAPER_GRAPHS:
        topology = resolve_topology(problem.paper_topology(args.topology), world.size)
    train, test = problem.load_train_test(args.data, args.test_size, args.seed)
    shard = problem.shards(train, world.size, args.split, args.seed)[world.rank]
    shaping = flag_values(args, SHAPING_FLAGS) | {"the data": train.fingerprint}
    job = Job(args, world, args.steps, shaping, topology)
    return job, Data(train, test, shard.to(getattr(torch, args.dtype)))


def run(job: Job, data: Data) -> None:
    model = torch.nn.Module()
    model.weight = weight = torch.nn.Parameter(torch.zeros_like(data.shard.features[0]))
    history = History()
    sgd = torch.optim.SGD(model.parameters(), lr=job.args.lr)
    with dcdgd.DCDGD(sgd, **job.gossip_options) as optimizer:
        if job.rank == 0:
            print(report.introduction(data.train, optimizer), flush=True)
        done = job.resume(
            job.step_counter(optimizer, lambda: optimizer.stats.steps),
            model=model,
            optimizer=optimizer,
            history=history.records,
        )
        history.record(done, weight, optimizer)
        for step in job.remaining_steps():
            optimizer.zero_grad()
            problem.objective(weight, data.shard).backward()
            optimizer.step()
            if (done := job.reached_by(step)) >= job.steps or history.is_due(done):
                history.record(done, weight, optimizer)
            job.save_if_due(step)
        trace = history.average_and_gather(model, optimizer, job.rank, job.steps)
    if job.rank == trace.ranks[0]:
        topology = optimizer.topology
        report.report(trace, weight.detach(), topology, data.train, data.test, job.args.out)


def main(argv: list[str] | None = None) -> None:
    command.launch(make_parser(), argv, prepare, run)


if __name__ == "__main__":
    main()
