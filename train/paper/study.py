"""All experiments together."""

from collections.abc import Collection
from pathlib import Path
from typing import Protocol

from paper.compression import Compression
from paper.five_nodes import FiveNodes
from paper.jobs import Job, Results, run_jobs
from paper.ten_nodes import TenNodes
from paper.theorems import Theorems


class Experiment(Protocol):
    def jobs(self) -> list[Job]: ...

    def report(self, results: Results, folder: Path) -> str:
        """Draw the figure, if any, into `folder`, and return Markdown tables."""


FULL: dict[str, Experiment] = {
    "five-nodes": FiveNodes(),
    "compressors": Compression(),
    "spambase": TenNodes(),
    "theorems": Theorems(),
}
QUICK: dict[str, Experiment] = {
    "five-nodes": FiveNodes(trials=2, steps=3, draws=2),
    "compressors": Compression(vectors=2, trials=4),
    "spambase": TenNodes(trials=1, steps=2, qdgd_steps=3),
    "theorems": Theorems(trials=1, steps=3, falling_steps=10),
}


def reproduce(
    names: Collection[str], folder: Path, workers: int, *, resume: bool, quick: bool
) -> str:
    """Returns the report, which it also writes to `folder`."""
    chosen = {name: (QUICK if quick else FULL)[name] for name in names}
    jobs = [job for experiment in chosen.values() for job in experiment.jobs()]
    results = run_jobs(jobs, folder / "raw", workers, resume=resume)
    sections = []
    for name, experiment in chosen.items():
        seconds = sum(results(job)["cpu_seconds"] for job in experiment.jobs())
        tables = experiment.report(results, folder)
        sections.append(f"## {name}\n\n{tables}These runs took {seconds:.0f} s of CPU time.\n")
        (folder / f"{name}.md").write_text(sections[-1], encoding="utf-8")
    return "\n".join([*sections, f"The figures and these tables are in {folder}."])
