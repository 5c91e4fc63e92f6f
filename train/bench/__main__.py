"""Compare DCDGD with its peers on rate-limited links: PYTHONPATH=train python -m bench."""

import argparse
import functools
import importlib.util
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from bench import launch, plan, plots
from bench.hosts import NetworkUnavailableError, missing_requirement
from bench.runs import RunStore
from bench.study import Study
from bench.tables import Tables
from bench.workloads import MLP, SKEWED_ADAMW, SKEWED_SGD, TRANSFORMER


def _headline(store: RunStore) -> Iterator[str]:
    yield Tables(Study(store), MLP).headline(plan.HEADLINE)


def _mlp(store: RunStore) -> Iterator[str]:
    tables = Tables(Study(store), MLP)
    tables.study.time_in_turns(MLP, plan.MLP_METHODS)
    yield tables.summary(plan.MLP_METHODS)
    yield tables.step_times(plan.MLP_METHODS)
    yield tables.overlap(plan.MLP_OURS)
    yield tables.confirmations(plan.CONFIRMED)
    yield tables.arrivals([*plan.MLP_PEERS, *plan.MLP_OURS])


def _settings(store: RunStore) -> Iterator[str]:
    yield Tables(Study(store), MLP).scores(plan.MLP_SETTINGS)
    yield Tables(Study(store), TRANSFORMER).scores(plan.TRANSFORMER_GRAPHS)


def _skewed(store: RunStore) -> Iterator[str]:
    for workload in (SKEWED_SGD, SKEWED_ADAMW):
        yield Tables(Study(store), workload).scores(plan.SKEWED_METHODS)


def _transformer(store: RunStore) -> Iterator[str]:
    tables = Tables(Study(store), TRANSFORMER)
    tables.study.time_in_turns(TRANSFORMER, plan.TRANSFORMER_METHODS)
    yield tables.summary(plan.TRANSFORMER_METHODS)
    yield tables.step_times(plan.TRANSFORMER_METHODS)


_PARTS: dict[str, Callable[[RunStore], Iterator[str]]] = {
    "headline": _headline,
    "settings": _settings,
    "mlp": _mlp,
    "skewed": _skewed,
    "transformer": _transformer,
}
_PLOTS = {"mlp": (MLP, plan.MLP_METHODS), "transformer": (TRANSFORMER, plan.TRANSFORMER_METHODS)}


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "part",
        nargs="?",
        default="headline",
        choices=[*_PARTS, "all"],
        help="headline (the default) takes minutes, all takes hours",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("out/bench"), help="keeps finished runs, tables and plots"
    )
    parser.add_argument("--data", type=Path, help="a folder of Fashion-MNIST's IDX files")
    parser.add_argument(
        "--report", action="store_true", help="run nothing: tabulate and plot the runs in --out"
    )
    return parser.parse_args(arguments)


def _check_requirements(parts: list[str]) -> None:
    """Fail now, not an hour into the study."""
    has_every_peer_and_link = any(part in _PLOTS for part in parts)
    if problem := missing_requirement(delay=has_every_peer_and_link):
        raise NetworkUnavailableError(problem)
    if has_every_peer_and_link and importlib.util.find_spec("decent_dp") is None:
        sys.exit("bench: the Decent-DP peer is missing: pip install -e '.[bench]'")


def main(arguments: list[str] | None = None) -> None:
    options = _parse(arguments)
    parts = list(_PARTS) if options.part == "all" else [options.part]
    runs = options.out / "runs"
    if options.report:
        if not runs.is_dir():
            raise FileNotFoundError(f"{runs} holds no runs: leave out --report to make them")
        store = RunStore(runs)
    else:
        _check_requirements(parts)
        runs.mkdir(parents=True, exist_ok=True)
        launch.preload_imports()
        store = RunStore(runs, functools.partial(launch.execute, image_folder=options.data))
    for part in parts:
        text = "\n".join(_PARTS[part](store))
        (options.out / f"{part}.md").write_text(text, encoding="utf-8")
        print(f"\n{text}")
        picture = options.out / f"{part}.png"
        if part in _PLOTS and plots.draw(Study(store), *_PLOTS[part], picture):
            print(f"Plotted {picture}")


if __name__ == "__main__":
    try:
        main()
    except (NetworkUnavailableError, launch.RunFailedError, OSError, ValueError) as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit("\nbench: stopped. Finished runs are kept, and the same command resumes.")
