"""Experiment 2: the bias, SNR and cost of the compressors on Gaussian vectors."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes

from paper import display
from paper.bit_counts import paper_bits
from paper.jobs import Arrays, Job, Key, Results
from torch_dcdgd import Compressor, Hybrid, Quantizer, Sparsifier, Ternary

DIMENSIONS = (20, 50)
SNR_BY_DECIBELS = {0: 1.0, 3: 2.0}
COMPRESSORS: dict[str, tuple[str, Callable[[float], Compressor]]] = {
    "Sparsifier": ("tab:orange", lambda snr: Sparsifier(snr / (1 + snr))),
    "Ternary": ("tab:red", lambda snr: Ternary()),
    "Hybrid": ("tab:green", Hybrid),
    "Quantizer": ("tab:blue", Quantizer),
}
MEASURES = {
    "bias": "norm of the mean error",
    "snr": "SNR, dB",
    "paper_bits": "bits, the paper's count",
    "real_bits": "bits, packed",
}


def compression(decibels: int, dimension: int, name: str, vectors: int, trials: int) -> Arrays:
    """Each measure, for each vector. All compressors meet the same vectors."""
    compressor = COMPRESSORS[name][1](SNR_BY_DECIBELS[decibels])
    inputs = np.random.default_rng(0).standard_normal((vectors, dimension), np.float32)
    generator = torch.Generator().manual_seed(0)
    rows = []
    for vector in torch.from_numpy(inputs):
        messages = [compressor.encode(vector, generator) for _ in range(trials)]
        decoded = torch.stack([compressor.decode(message, vector) for message in messages])
        noise = (decoded - vector).square().sum(1).mean()
        measures = {
            "bias": (decoded.mean(0) - vector).norm(),
            "chance_bias": (noise / trials).sqrt(),  # what sampling alone leaves, as an RMS
            "snr": 10 * (vector.square().sum() / noise).log10(),
            "paper_bits": paper_bits(compressor, vector, decoded).double().mean(),
            "real_bits": 8 * sum(map(len, messages)) / trials,
        }
        rows.append(measures)
    return {measure: np.array([float(row[measure]) for row in rows]) for measure in rows[0]}


@dataclass(frozen=True)
class Compression:
    vectors: int = 20
    trials: int = 100

    def jobs(self) -> list[Job]:
        cases = itertools.product(SNR_BY_DECIBELS, DIMENSIONS, COMPRESSORS)
        return [Job(compression, (*case, self.vectors, self.trials)) for case in cases]

    def report(self, results: Results, folder: Path) -> str:
        cases = {job.arguments[:3]: results(job) for job in self.jobs()}
        figure, grid = display.panels(2, len(MEASURES), height=2.8)
        for row, (decibels, snr) in zip(grid, SNR_BY_DECIBELS.items(), strict=True):
            panel = dict(zip(MEASURES, row, strict=True))
            for measure, axes in panel.items():
                for dimension, name in itertools.product(DIMENSIONS, COMPRESSORS):
                    _draw_box(axes, cases[decibels, dimension, name][measure], dimension, name)
                axes.set_xticks(range(len(DIMENSIONS)), [f"d = {d}" for d in DIMENSIONS])
                axes.set(title=f"bound {decibels} dB", ylabel=MEASURES[measure], xlim=(-0.5, 1.5))
                axes.grid(True, axis="y", alpha=0.3)
            panel["snr"].axhline(10 * np.log10(snr), color="black", linestyle="--", linewidth=1)
            panel["bias"].set_ylim(bottom=0)
            costs = panel["paper_bits"], panel["real_bits"]
            most = max(axes.get_ylim()[1] for axes in costs)
            for axes in costs:
                axes.set_ylim(0, most)
        display.save(figure, folder / "paper-compressors.png")
        title = f"Means over {self.vectors} vectors"
        return display.table(title, (_row(case, found) for case, found in cases.items()))


def _draw_box(axes: Axes, values: np.ndarray, dimension: int, name: str) -> None:
    if np.isnan(values).all():
        return
    offset = 0.21 * (list(COMPRESSORS).index(name) - 1.5)
    color = COMPRESSORS[name][0]
    axes.boxplot(
        values,
        positions=[DIMENSIONS.index(dimension) + offset],
        widths=0.17,
        label=name,
        patch_artist=True,
        boxprops={"facecolor": color, "edgecolor": color, "linewidth": 2},
        medianprops={"color": "black", "linewidth": 0.6},
        flierprops={"markersize": 3, "markeredgecolor": color},
    )


def _row(case: Key, found: Arrays) -> dict[str, str]:
    decibels, dimension, name = case
    formula = found["paper_bits"].mean()
    return {
        "bound": f"{decibels} dB",
        "d": str(dimension),
        "compressor": name,
        "bias": f"{found['bias'].mean():.2f}",
        "bias by chance": f"{found['chance_bias'].mean():.2f}",
        "SNR, dB": f"{found['snr'].mean():.1f}",
        "lowest SNR, dB": f"{found['snr'].min():.1f}",
        "bits, the paper's count": "none" if np.isnan(formula) else f"{formula:.0f}",
        "packed bytes": f"{found['real_bits'].mean() / 8:.1f}",
        "packed bits": f"{found['real_bits'].mean():.0f}",
    }
