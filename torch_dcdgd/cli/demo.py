"""`python -m torch_dcdgd demo`: a few local ranks learn to classify made-up points."""

import argparse
import functools
import os
from collections.abc import Iterator
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..optimizer import DCDGD
from ..topology import topology_from_flag
from .flags import COMPRESSORS, at_least, auto_or_at_least, compressor_from_flags
from .local_ranks import local_ranks

_FEATURES, _WIDTH, _CLASSES = 64, 256, 10
_MAX_RANKS = 32
_STEPS_PER_ROW = 25


class Report(NamedTuple):
    loss: float
    accuracy: float
    bytes_sent: int


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--ranks", type=at_least(2), default=4, help=f"up to {_MAX_RANKS} processes (default: 4)")
    add("--steps", type=at_least(1), default=200, help="default: 200")
    add("--topology", default="ring", help="a graph's name or a file (default: ring)")
    add("--compressor", choices=COMPRESSORS, default="quantizer", help="default: quantizer")
    add("--period", type=auto_or_at_least(1), default=1, help="steps to send it all (1), or auto")


def demo(args: argparse.Namespace) -> None:
    if args.ranks > _MAX_RANKS:
        raise ValueError(f"the demo starts at most {_MAX_RANKS} processes; lower --ranks")
    topology = topology_from_flag(args.topology, args.ranks)
    compressor = compressor_from_flags(args.compressor, None, topology.default_snr)
    options = {"topology": topology, "compressor": compressor, "period": args.period}
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # optimizers query CUDA, which a fork would break
    model = _model()
    # The first optimizer of a process imports much of torch, which forked ranks then inherit.
    torch.optim.Adam(model.parameters())
    size = sum(parameter.numel() for parameter in model.parameters())
    all_reduce_bytes = 2 * (args.ranks - 1) / args.ranks * 4 * size
    print(
        f"{args.ranks} gloo ranks ({args.topology}) train {size:,} parameters, each on its own "
        "data.\nLoss and accuracy are on held-out points. All figures are means over the ranks.\n\n"
        f"{'step':>7}{'loss':>8}{'accuracy':>10}{'sent':>13}{'all-reduce':>14}",
        flush=True,
    )
    job = functools.partial(_train, args.steps, options)
    with local_ranks(job, args.ranks) as next_reports:
        for step in range(args.steps + 1):
            if _has_row(step, args.steps):
                loss, accuracy, sent = map(fmean, zip(*next_reports(), strict=True))
                print(
                    f"{step:>7}{loss:>8.3f}{accuracy:>10.1%}{sent / 1e3:>10,.0f} kB"
                    f"{step * all_reduce_bytes / 1e3:>11,.0f} kB",
                    flush=True,
                )
        loss, accuracy, total = map(fmean, zip(*next_reports(), strict=True))
    print(
        f"\nGossip sent {sent / (args.steps * all_reduce_bytes):.1%} of the bytes of an "
        f"uncompressed all-reduce, as in DDP.\nAveraging the models took "
        f"{(total - sent) / 1e3:,.0f} kB more, and gave loss {loss:.3f} "
        f"and accuracy {accuracy:.1%}."
    )


def _has_row(step: int, steps: int) -> bool:
    return step % _STEPS_PER_ROW == 0 or step == steps


def _model() -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(_FEATURES, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, _CLASSES))


def _points(centers: Tensor, count: int) -> tuple[Tensor, Tensor]:
    labels = torch.randint(_CLASSES, (count,))
    return centers[labels] + torch.randn(count, _FEATURES), labels


def _train(steps: int, options: dict[str, Any], rank: int) -> Iterator[Report]:
    model = _model()
    centers = 0.4 * torch.randn(_CLASSES, _FEATURES)
    test_points, test_labels = _points(centers, 1000)
    torch.manual_seed(1 + rank)

    @torch.no_grad()
    def report() -> Report:
        scores = model(test_points)
        loss = nn.functional.cross_entropy(scores, test_labels).item()
        accuracy = (scores.argmax(1) == test_labels).float().mean().item()
        return Report(loss, accuracy, optimizer.stats.bytes_sent)

    with DCDGD(torch.optim.Adam(model.parameters(), lr=1e-3), **options) as optimizer:
        yield report()
        for step in range(1, steps + 1):
            points, labels = _points(centers, 32)
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(points), labels).backward()
            optimizer.step()
            if _has_row(step, steps):
                yield report()
        optimizer.average(model)
        last = report()
    yield last  # after closing, since the parent then ends the ranks
