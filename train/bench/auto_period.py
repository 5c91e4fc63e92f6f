"""period="auto" beside the best fixed period: PYTHONPATH=train python -m bench.auto_period."""

import argparse
import functools
import math
import sys
import time
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import torch_dcdgd as dcdgd
from bench import launch
from bench.hosts import Host, NetworkUnavailableError, limit_rate
from bench.runs import Link
from bench.step_cost import Model, resnet_shapes
from bench.store import Store

HOSTS, COMPUTE_SECONDS = 3, 0.2
HIDDEN = 1.1  # a step over compute alone
LINKS = [Link(f"{rate} Mbit/s", rate) for rate in (10, 50, 200, 1000)]
LINKS.append(Link("20 Mbit/s, 100 ms", 20, 100))
_CHANGE = "100 to 10 Mbit/s and back"
_SETTLING_STEPS, _STEADY_STEPS, _FIXED_STEPS, _FOLLOWING_STEPS = 45, 30, 16, 80


class Loop:
    """Sleeping stands in for compute, so that hosts which share two cores keep their own pace."""

    def __init__(self, shapes: list[tuple[int, ...]]) -> None:
        self._model = Model(shapes, dist.get_rank())
        self.alone = 1.0
        self.alone = self.pace(self._sgd(), 8)

    def _sgd(self) -> torch.optim.Optimizer:
        for parameter in self._model.parameters:
            parameter.data.zero_()  # equal on all hosts, so no weights are broadcast
        return torch.optim.SGD(self._model.parameters, 1e-3)

    def wrapper(self, **options: Any) -> dcdgd.DCDGD:
        return dcdgd.DCDGD(self._sgd(), **options)

    def pace(self, optimizer: torch.optim.Optimizer, steps: int) -> float:
        start = time.monotonic()
        for _ in range(steps):
            time.sleep(COMPUTE_SECONDS)
            self._model.set_gradients()
            optimizer.step()
        return (time.monotonic() - start) / steps / self.alone

    def fixed_pace(self, period: int) -> float:
        """A delay of 2 gives a fixed period its best chance."""
        with self.wrapper(period=period, delay=min(period, 2)) as optimizer:
            self.pace(optimizer, 3)
            return _worst(self.pace(optimizer, _FIXED_STEPS))


def _worst(own: float) -> float:
    dist.all_reduce(value := torch.tensor(own), dist.ReduceOp.MAX)
    return float(value)


def _compare(shapes: list[tuple[int, ...]], rank: int, host: Host) -> dict[str, float]:
    loop = Loop(shapes)
    with loop.wrapper(period="auto") as optimizer:
        early = loop.pace(optimizer, _SETTLING_STEPS)
        steady, stats = loop.pace(optimizer, _STEADY_STEPS), optimizer.stats
    result = {"period": stats.period, "delay": stats.delay, "steady step": _worst(steady)}
    failing, hiding = math.ceil(stats.period / 2) - 1, stats.period + 1
    while hiding - failing > max(1, hiding // 12):
        middle = (failing + hiding) // 2
        failing, hiding = (
            (failing, middle) if loop.fixed_pace(middle) <= HIDDEN else (middle, hiding)
        )
    # The low end of what is left, so that the search's coarseness never flatters "auto".
    return result | {"first steps": _worst(early), "best fixed period": failing + 1}


def _follow(shapes: list[tuple[int, ...]], rank: int, host: Host) -> dict[str, float]:
    loop = Loop(shapes)
    result: dict[str, float] = {}
    with loop.wrapper(period="auto") as optimizer:
        for name, megabits in (("at first", 100), ("slowed", 10), ("restored", 100)):
            limit_rate(host, megabits)
            loop.pace(optimizer, _FOLLOWING_STEPS if result else _SETTLING_STEPS)
            result[f"{name}: steady step"] = loop.pace(optimizer, _FIXED_STEPS)
            result[f"{name}: period"] = float(optimizer.stats.period)
    return result


def _measure(name: str) -> dict[str, float]:
    link = next((link for link in LINKS if link.name == name), Link(name, 100))
    job = functools.partial(_follow if name == _CHANGE else _compare, resnet_shapes())
    return launch.on_hosts(job, HOSTS, link, name)[0]


class Results(Store[str, dict[str, float]]):
    def file_stem(self, run: str) -> str:
        return run.replace("/s", "")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.auto_period", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/auto"), help="keeps finished runs")
    store = Results(parser.parse_args().out, _measure)
    launch.preload_imports("bench.step_cost")
    for name in [*(link.name for link in LINKS), _CHANGE]:
        cells = (f"{key} {value:.3g}" for key, value in store.result(name).items())
        print(f"{name}: {', '.join(cells)}", flush=True)


if __name__ == "__main__":
    try:
        main()
    except (NetworkUnavailableError, launch.RunFailedError, OSError, ValueError) as error:
        sys.exit(f"auto_period: {error}")
    except KeyboardInterrupt:
        sys.exit("\nauto_period: stopped. Finished runs are kept, and the same command resumes.")
