"""Experiment 1: the sparsifier above and below Theorem 1's SNR bound, on a ring of five nodes.

Every method here treats each value on its own. So one simulation carries all trials, and all
draws of the problem, as independent rows of one parameter.
"""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from paper import display
from paper.jobs import Arrays, Job, Results
from paper.runs import Method, train
from torch_dcdgd import DCDGD, Sparsifier, Topology
from torch_dcdgd.baselines import ADCDGD, DGD
from torch_dcdgd.theory import max_step_size

NODES, NONCONVEX_NODES, LR, DIMENSION = 5, 2, 0.1, 2
SURVEY_DIMENSIONS = (1, 2, 5)
EDGE_WEIGHTS = {"W1": 2 / 5, "W2": 1 / 4}
CONVERGES_IN_THE_PAPER = {"W1": (0.8,), "W2": (0.5, 0.8)}
CONVERGED_FACTOR = 10  # a method converges if its mean error ends within this factor of DGD's

REFERENCE = Method("DGD", "black", DGD, {}, "--")
SPARSIFIED = {
    p: Method(f"DC-DGD, p = {p}", color, DCDGD, {"compressor": Sparsifier(p)})
    for p, color in ((0.3, "tab:red"), (0.5, "tab:orange"), (0.8, "tab:blue"))
}
AMPLIFIED = [
    Method(f"ADC-DGD, gamma = {gamma}", color, ADCDGD, {"gamma": gamma})
    for gamma, color in ((0.8, "tab:green"), (1.2, "tab:purple"))
]
METHODS = {method.name: method for method in (*SPARSIFIED.values(), *AMPLIFIED, REFERENCE)}


def ring(name: str) -> Topology:
    own, weight = np.eye(NODES), EDGE_WEIGHTS[name]
    return Topology((1 - 2 * weight) * own + weight * (np.roll(own, 1, 0) + np.roll(own, -1, 0)))


class Draws:
    """The coefficients a_i and b_i for several seeds. An `x` ends in (seed, trial, dimension)."""

    def __init__(self, seeds: range, dimension: int) -> None:
        drawn = [np.random.default_rng(s).standard_normal((NODES, 1, dimension + 1)) for s in seeds]
        self.a, self.b = torch.from_numpy(np.stack(drawn, 1)).split([dimension, 1], -1)

    def gradient(self, rank: int, x: Tensor) -> Tensor:
        a, b = self.a[rank], self.b[rank]
        product = (a * x).sum(-1, keepdim=True)
        if rank < NONCONVEX_NODES:
            return a * ((product + b) / (1 + (product + b) ** 2 / 2))
        return a * (product - b)

    def error(self, x: Tensor) -> Tensor:
        gradients = torch.stack([self.gradient(rank, x) for rank in range(NODES)])
        return gradients.mean(0).square().sum(-1)

    def smoothness(self) -> float:
        return self.a.square().sum(-1).max().item()


def first_draw_within_the_theorem() -> int:
    """The first seed at which Theorem 1 allows the step size wherever the SNR bound is met."""
    limit = min(
        max_step_size(ring(name), p / (1 - p), smoothness=1) / LR
        for name, probabilities in CONVERGES_IN_THE_PAPER.items()
        for p in probabilities
    )
    seeds = itertools.count()
    return next(s for s in seeds if Draws(range(s, s + 1), DIMENSION).smoothness() <= limit)


def five_nodes(
    matrix: str,
    method: str,
    dimension: int,
    first_seed: int,
    draws: int,
    trials: int,
    steps: int,
    keep_every: int,
) -> Arrays:
    problem = Draws(range(first_seed, first_seed + draws), dimension)
    start = torch.zeros(draws, trials, dimension, dtype=torch.float64)
    trace = train(
        METHODS[method],
        ring(matrix),
        problem.gradient,
        start,
        lr=LR,
        steps=steps,
        keep_every=keep_every,
    )
    errors = problem.error(trace.iterates.mean(1)).permute(1, 2, 0)
    return {"errors": errors.numpy(), "failure": trace.failure}


@dataclass(frozen=True)
class FiveNodes:
    trials: int = 50
    steps: int = 300
    draws: int = 100

    def jobs(self) -> list[Job]:
        surveyed = itertools.product(
            EDGE_WEIGHTS, (REFERENCE, *SPARSIFIED.values()), SURVEY_DIMENSIONS
        )
        return [
            *itertools.starmap(self._curve, itertools.product(EDGE_WEIGHTS, METHODS.values())),
            *itertools.starmap(self._survey, surveyed),
        ]

    def _curve(self, matrix: str, method: Method) -> Job:
        draw = DIMENSION, first_draw_within_the_theorem(), 1
        trials = 1 if method is REFERENCE else self.trials
        return Job(five_nodes, (matrix, method.name, *draw, trials, self.steps, 1))

    def _survey(self, matrix: str, method: Method, dimension: int) -> Job:
        draws = dimension, 0, self.draws
        return Job(five_nodes, (matrix, method.name, *draws, self.trials, self.steps, self.steps))

    def report(self, results: Results, folder: Path) -> str:
        figure, (row,) = display.panels(1, 2, height=3.8)
        finals = {name: {"method": name} for name in METHODS}
        for axes, matrix in zip(row, EDGE_WEIGHTS, strict=True):
            for name, method in METHODS.items():
                result = results(self._curve(matrix, method))
                (errors,) = result["errors"]
                display.draw_trials(axes, np.arange(self.steps + 1), errors, method)
                finals[name][matrix] = display.final_error(errors, [result["failure"]])
            bound = ring(matrix).min_snr / (1 + ring(matrix).min_snr)
            axes.set(title=f"{matrix}: the theorem needs p > {bound:.2f}", xlabel="step")
            axes.set(ylabel=display.ERROR_LABEL, ylim=(1e-8, 1e2))
        display.save(figure, folder / "paper-five-nodes.png", legend_columns=3)
        title = f"Error after {self.steps} steps, draw {first_draw_within_the_theorem()}"
        return display.table(title, finals.values()) + display.table(
            f"Draws, of {self.draws}, in which a method converges",
            (self._survey_row(results, dimension) for dimension in SURVEY_DIMENSIONS),
        )

    def _survey_row(self, results: Results, dimension: int) -> dict[str, str]:
        row, as_in_the_paper = {"dimension": str(dimension)}, np.ones(self.draws, bool)
        for matrix in EDGE_WEIGHTS:
            first, last = results(self._survey(matrix, REFERENCE, dimension))["errors"].mean(1).T
            stable = last < first
            row[f"{matrix}: DGD"] = str(stable.sum())
            for p, method in SPARSIFIED.items():
                errors = results(self._survey(matrix, method, dimension))["errors"]
                converged = stable & (errors[..., -1].mean(1) <= CONVERGED_FACTOR * last)
                row[f"{matrix}: {p}"] = str(converged.sum())
                as_in_the_paper &= converged == (p in CONVERGES_IN_THE_PAPER[matrix])
        return row | {"the paper's whole pattern": str(as_in_the_paper.sum())}
