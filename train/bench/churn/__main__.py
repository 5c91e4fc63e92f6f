"""Measure hosts that die, return and lag: PYTHONPATH=train python -m bench.churn."""

import argparse
import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path

from bench import launch
from bench.churn import pace, repairs, restarts
from bench.hosts import NetworkUnavailableError
from bench.store import Store
from torch_dcdgd.cli.flags import at_least

Runs = dict[str, Callable[[], dict[str, float]]]
PARTS = "pace", "repairs", "restarts", "torchft"


def _runs(part: str, seeds: int) -> Runs:
    if part in ("pace", "repairs"):
        return {part: pace.measure if part == "pace" else repairs.measure}
    method = "DCDGD" if part == "restarts" else "torchft DiLoCo"
    return {
        f"{method}, seed {seed}, {'churn' if churn else 'calm'}": functools.partial(
            restarts.measure, method, seed, churn=churn
        )
        for seed in range(seeds)
        for churn in (False, True)
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.churn", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all unless given")
    parser.add_argument("--seeds", type=at_least(1), default=3, help="for restarts and torchft")
    parser.add_argument("--out", type=Path, default=Path("out/churn"), help="keeps finished runs")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}: choose from {', '.join(PARTS)}")
    runs: Runs = {}
    for part in options.parts or PARTS:
        runs |= _runs(part, options.seeds)
    store: Store[str, dict[str, float]] = Store(options.out, lambda name: runs[name]())
    for name in runs:
        lines = [f"  {key}: {value:.4g}" for key, value in store.result(name).items()]
        print(name, *lines, sep="\n", flush=True)


if __name__ == "__main__":
    os.environ.setdefault("RUST_LOG", "error")  # torchft reports every quorum
    launch.preload_imports("bench.churn.restarts", "torchft", "zmq")
    try:
        main()
    except (NetworkUnavailableError, launch.RunFailedError, OSError, ValueError) as error:
        sys.exit(f"churn: {error}")
    except KeyboardInterrupt:
        sys.exit("\nchurn: stopped. Finished runs are kept, and the same command resumes.")
