"""`python -m torch_dcdgd device`: check an accelerator's path against the CPU's, and time it."""

import argparse
import functools
from collections.abc import Iterator

import torch

from ..flags import at_least
from ..local_ranks import local_ranks
from ..plan import count
from .checks import CHECKS
from .timings import Timing, time_steps

_CASES = {"AdamW alone": None, "with gossip": False, "with offload=True": True}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--device", help="such as cuda:1, mps or cpu (default: the first accelerator)")
    add("--params", type=count, default=11_000_000, help="the timed model's size (default: 11M)")
    add("--period", type=at_least(1), default=8, help="for the timings (default: 8)")


def device(args: argparse.Namespace) -> bool:
    """Whether all checks passed. Only the ranks touch the device, which a fork would break."""
    job = functools.partial(_run, args.device, args.params, args.period)
    passed = True
    with local_ranks(job, 2) as next_reports:
        print(f"torch {torch.__version__} on {next_reports()[0]}, beside a rank on the CPU\n")
        for name in CHECKS:
            verdict = min(next_reports(), key=lambda verdict: verdict.passed)
            passed &= verdict.passed
            print(f"{'ok' if verdict.passed else 'FAILED':<8}{name}: {verdict.detail}", flush=True)
        print(f"\n{args.params:,} parameters at period {args.period}, without waits for the link")
        for name in _CASES:
            print(f"{name:<20}{_describe(next_reports()[0])}", flush=True)
    return passed


def _describe(timing: Timing) -> str:
    cells = [f"{1e3 * timing.seconds:8.2f} ms a step"]
    if timing.peak_bytes is not None:
        cells.append(f"{timing.peak_bytes / 1e6:,.0f} MB of the device at most")
    if timing.stalls is not None:
        cells.append(f"{timing.stalls:g} unplanned synchronizations a step")
    return ", ".join(cells)


def _run(name: str | None, params: int, period: int, rank: int) -> Iterator[object]:
    own = torch.device("cpu") if rank else _find(name)
    yield f"{own} ({torch.cuda.get_device_name(own)})" if own.type == "cuda" else str(own)
    for check in CHECKS.values():
        yield check(own)
    for offload in _CASES.values():
        yield time_steps(own, params, period, offload)


def _find(name: str | None) -> torch.device:
    kinds = (kind for kind in ("cuda", "xpu", "mps") if getattr(torch, kind).is_available())
    if (name := name or next(kinds, None)) is None:
        raise ValueError("torch sees no accelerator. For the CPU's timings, pass --device cpu.")
    found = torch.empty(0, device=name).device
    if found.type in ("cuda", "xpu"):
        getattr(torch, found.type).set_device(found)
    return found
