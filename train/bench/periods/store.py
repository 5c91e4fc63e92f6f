"""How the study names and writes its finished runs."""

import dataclasses
import hashlib
import json
from typing import Any

from bench import store
from bench.periods.runs import Result, Run


class Store(store.Store[Run, Result]):
    def file_stem(self, run: Run) -> str:
        digest = hashlib.sha256(repr(run).encode()).hexdigest()[:16]
        return f"{run.workload.name}-{type(run.method).__name__}-{digest}"

    def encode(self, run: Run, result: Result) -> str:
        return json.dumps({"run": repr(run), "result": dataclasses.asdict(result)}, indent=1)

    def decode(self, record: Any) -> Result:
        return Result(**record["result"])

    def announce(self, run: Run, result: Result, seconds: float) -> None:
        outcome = result.failure or f"validation {result.validation:.3f}, {result.bits:.3f} bits"
        print(f"{run.name}: {outcome}, {seconds:.0f} s", flush=True)
