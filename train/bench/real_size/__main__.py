"""Fine-tune DistilGPT2 on two hosts at 20 Mbit/s: PYTHONPATH=train python -m bench.real_size.

It takes about 20 minutes on two cores, as root. Finished runs are kept, so it can resume.
"""

import argparse
import functools
import sys
from pathlib import Path

from bench import launch
from bench.hosts import NetworkUnavailableError, missing_requirement
from torch_dcdgd.cli.flags import at_least, positive

PARTS = ("untrained", "alone", "gossip", "diloco", "ddp", "ddp-step")


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.real_size", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", help=f"all unless given: {', '.join(PARTS)}; diloco needs gossip")
    add("--out", type=Path, default=Path("out/real-size"), help="keeps the runs and the table")
    add("--model", help="a causal language model's name or folder")
    add("--steps", type=at_least(2), help="on each host")
    add("--batch-size", type=at_least(1), help="examples in a step on each host")
    add("--length", type=at_least(2), help="tokens in an example")
    add("--rate", type=positive, action="append", help="a learning rate to try; may be repeated")
    add("--report", action="store_true", help="run nothing: tabulate the runs in --out")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]}: choose from {', '.join(PARTS)}")
    return options


def main(arguments: list[str] | None = None) -> None:
    options = _parse(arguments)
    # These import Transformers, which takes seconds and may be missing.
    from bench.real_size import report, runs
    from bench.real_size.study import RATES, Store, Study
    from bench.real_size.workload import Texts, Workload

    given = {name: getattr(options, name) for name in ("model", "steps", "batch_size", "length")}
    workload = Workload(**{name: value for name, value in given.items() if value is not None})
    folder, rates = options.out / "runs", tuple(options.rate or RATES)

    @functools.cache
    def fetch() -> Texts:
        if problem := missing_requirement():
            raise NetworkUnavailableError(problem)
        workload.load_model(may_download=True)
        return workload.texts()

    if not options.report:
        study = Study(Store(folder, lambda run: runs.execute(run, fetch())), workload, rates)
        for name in options.parts or PARTS:
            study.parts()[name]()
    if not (table := report.table(Study(Store(folder), workload, rates))):
        raise FileNotFoundError(f"{folder} holds no such runs: leave out --report to make them")
    (options.out / "table.md").write_text(table, encoding="utf-8")
    print(f"\n{table}")


if __name__ == "__main__":
    launch.preload_imports("bench.real_size.runs")
    try:
        main()
    except ModuleNotFoundError as error:
        sys.exit(f"real-size: {error}: pip install -e '.[bench]'")
    except (NetworkUnavailableError, launch.RunFailedError, OSError, ValueError) as error:
        sys.exit(f"real-size: {error}")
    except KeyboardInterrupt:
        sys.exit("\nreal-size: stopped. Finished runs are kept, and the same command resumes.")
