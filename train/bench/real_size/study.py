"""The benchmark's parts. Every method tries the same rates, and validation picks one."""

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from bench import store
from bench.real_size.methods import DDP, Alone, DiLoCo, Gossip, Method
from bench.real_size.runs import Result, Run
from bench.real_size.workload import Workload
from bench.runs import SLOW, UNLIMITED, Link

RATES = (1.5e-4, 4e-4)


class Store(store.Store[Run, Result]):
    def file_stem(self, run: Run) -> str:
        kind = "Untrained" if run.method is None else type(run.method).__name__
        return f"{kind}-{hashlib.sha256(repr(run).encode()).hexdigest()[:16]}"

    def encode(self, run: Run, result: Result) -> str:
        return json.dumps({"run": repr(run), "result": result}, indent=1)

    def decode(self, record: Any) -> Result:
        return {**record["result"]}

    def announce(self, run: Run, result: Result, seconds: float) -> None:
        figures = ", ".join(f"{name} {value:.4g}" for name, value in result.items())
        print(f"{run.name} ({seconds:.0f} s): {figures}", flush=True)


class Outcome(NamedTuple):
    run: Run
    result: Result


@dataclass(frozen=True)
class Study:
    store: Store
    workload: Workload
    rates: tuple[float, ...] = RATES
    link: Link = SLOW

    def parts(self) -> dict[str, Callable[[], Outcome]]:
        return {
            "untrained": lambda: self._outcome(Run(self.workload, None)),
            "alone": lambda: self._tuned(Alone(), UNLIMITED),
            "gossip": self._gossip,
            "diloco": self._diloco,
            "ddp": lambda: self._tuned(DDP(), UNLIMITED),
            "ddp-step": lambda: self._outcome(Run(self.workload, DDP(), 0, self.link, True)),
        }

    def _outcome(self, run: Run) -> Outcome:
        return Outcome(run, self.store.result(run))

    def _trials(self, method: Method, link: Link) -> list[Outcome]:
        """Gossip's average takes minutes whatever the rate, so only its first trial times it."""
        timed = self.rates[0] if isinstance(method, Gossip) else None
        runs = [Run(self.workload, method, lr, link, False, lr == timed) for lr in self.rates]
        return list(map(self._outcome, runs))

    def _tuned(self, method: Method, link: Link) -> Outcome:
        return min(self._trials(method, link), key=_badness)

    def _gossip(self) -> Outcome:
        run, result = self._tuned(Gossip(), self.link)
        timed = self._trials(Gossip(), self.link)[0].result
        return Outcome(run, result | {"average_seconds": timed["average_seconds"]})

    def _diloco(self) -> Outcome:
        ours = self._gossip().result
        bits, size, seconds = ours["message_bits"], int(ours["size"]), ours["compute_seconds"]
        return self._tuned(DiLoCo.matching(bits, size, seconds, self.link), self.link)


def _badness(outcome: Outcome) -> float:
    loss = outcome.result["validation"]
    return math.inf if math.isnan(loss) else loss
