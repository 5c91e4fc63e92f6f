"""Train a spam filter by compressed gossip, each rank on its own share of the e-mails.

torchrun --nproc_per_node=10 train/spambase.py
"""

import argparse
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import torch

import spambase_problem as problem
import spambase_report as report
import torch_dcdgd as dcdgd
from checkpoints import Checkpoints
from spambase_history import History
from torch_dcdgd._flags import COMPRESSORS, at_least, compressor_from_flags, positive
from torch_dcdgd.topology import resolve_topology, topology_from_flag
from world import World, join_world

# These flags shape the iterates, so they must agree across ranks and across a resume.
SHAPING_FLAGS = (
    *("compressor", "snr", "period", "delay", "exact"),
    *("lr", "dtype", "split", "test_size", "seed"),
)


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Leave the printing to `World.setup`, which does it once for all ranks."""
        raise ValueError(f"{message} (see --help)")


def fraction(text: str) -> float:
    if not 0 <= float(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 0 and below 1, got {text}")
    return float(text)


def make_parser() -> Parser:
    parser = Parser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("--topology", default="ring", help="a graph's name, paper-1, paper-2, or a file")
    add("--compressor", choices=COMPRESSORS, default="hybrid", help="the code for messages")
    add("--snr", type=positive, help="the compressor's SNR; None takes it from the topology")
    add("--period", type=at_least(1), default=1, help="steps to gossip every parameter once")
    add("--delay", type=at_least(0), default=1, help="steps from sending to mixing")
    add("--exact", action="store_true", help="remove the error that differing shards leave")
    add("--steps", type=at_least(1), default=300, help="gradient steps on each rank")
    add("--lr", type=positive, default=0.1, help="the step size")
    add("--dtype", choices=("float32", "float64"), default="float32", help="the model's type")
    add("--data", type=Path, default=problem.DATA_FILE, metavar="FILE", help="features and labels")
    add("--split", choices=problem.SPLITS, default="shuffled", help="row order before sharding")
    add("--test-size", type=fraction, default=0.0, help="the fraction of rows to hold out")
    add("--seed", type=at_least(0), default=0, help="for the shuffle and the compressor")
    add("--out", type=Path, metavar="DIR", help="write the summary, the history and a plot")
    add("--checkpoint", type=Path, metavar="DIR", help="save here, and resume from here")
    add("--checkpoint-every", type=at_least(1), default=50, metavar="STEPS", help="between saves")
    add("--timeout", type=positive, default=300.0, help="seconds that a neighbor may be silent")
    add("--on-peer-loss", choices=("raise", "continue"), default="raise", help="stop or go on")
    return parser


@dataclass
class Job:
    """All that is read and checked before the first message."""

    args: argparse.Namespace
    topology: dcdgd.Topology
    compressor: dcdgd.Compressor
    train: problem.Examples
    test: problem.Examples
    shard: problem.Examples
    checkpoints: Checkpoints | None = None
    first_step: int = 0
    saved: dict[str, Any] | None = None


def prepare(argv: list[str] | None, world: World) -> Job:
    args = make_parser().parse_args(argv)
    if args.delay > args.period:
        raise ValueError(f"--delay {args.delay} must not exceed --period {args.period}")
    if args.topology in problem.PAPER_GRAPHS:
        topology = resolve_topology(problem.paper_topology(args.topology), world.size)
    else:
        topology = topology_from_flag(args.topology, world.size)
    compressor = compressor_from_flags(args.compressor, args.snr, topology.default_snr)
    train, test = problem.load_train_test(args.data, args.test_size, args.seed)
    shard = problem.shards(train, world.size, args.split, args.seed)[world.rank]
    job = Job(args, topology, compressor, train, test, shard.to(getattr(torch, args.dtype)))
    report.check_output(args.out)

    settings = {flag(name): getattr(args, name) for name in SHAPING_FLAGS}
    settings |= {"the topology": topology.fingerprint, "the data": train.fingerprint}
    saving = args.checkpoint_every if args.checkpoint else None
    world.require_equal({**settings, "--steps": args.steps, "steps between checkpoints": saving})
    if args.checkpoint:
        job.checkpoints = Checkpoints(args.checkpoint, world, settings, args.delay)
        job.first_step, job.saved = job.checkpoints.load()
        if job.first_step > args.steps:
            raise ValueError(f"the checkpoint is at step {job.first_step}, past --steps")
    return job


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def progress(job: Job, rank: int) -> Iterable[int]:
    steps = range(job.first_step + 1, job.args.steps + 1)
    if rank != 0:
        return steps
    from tqdm import tqdm

    return tqdm(steps, initial=job.first_step, total=job.args.steps, unit="step")


def run(job: Job, rank: int) -> None:
    args, shard = job.args, job.shard
    model = torch.nn.Module()
    model.weight = weight = torch.nn.Parameter(torch.zeros_like(shard.features[0]))
    history = History(job.saved["history"] if job.saved else {})
    with dcdgd.DCDGD(
        torch.optim.SGD(model.parameters(), lr=args.lr),
        topology=job.topology,
        compressor=job.compressor,
        period=args.period,
        delay=args.delay,
        exact=args.exact,
        seed=args.seed,
        timeout=args.timeout,
        on_peer_loss=args.on_peer_loss,
    ) as optimizer:
        if job.saved:
            model.load_state_dict(job.saved["model"])
            optimizer.load_state_dict(job.saved["optimizer"])
        history.record(job.first_step, weight, optimizer)
        for step in progress(job, rank):
            optimizer.zero_grad()
            problem.objective(weight, shard).backward()
            optimizer.step()
            last = step == args.steps
            if last or history.is_due(step):
                history.record(step, weight, optimizer)
            if job.checkpoints and (last or step % args.checkpoint_every == 0):
                state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
                job.checkpoints.save(step, {**state, "history": history.records})
        trace = history.average_and_gather(model, optimizer, rank, args.steps)
    if rank == trace.ranks[0]:
        report.report(trace, weight.detach(), job.topology, job.train, job.test, args.out)


def main(argv: list[str] | None = None) -> None:
    if {"-h", "--help"} & set(sys.argv[1:] if argv is None else argv):
        make_parser().parse_args(["--help"])
    with join_world() as world:
        with world.setup():
            job = prepare(argv, world)
        if world.rank == 0:
            print(report.introduction(job.train, job.topology, job.compressor, job.first_step))
        try:
            run(job, world.rank)
        except (dcdgd.GossipError, OSError) as error:
            raise SystemExit(f"error on rank {world.rank}: {error}") from None


if __name__ == "__main__":
    main()
