"""Curves with their spread, and Markdown tables."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paper.runs import Method

ERROR_LABEL = "squared gradient at the nodes' mean"


def panels(rows: int, columns: int, height: float = 3.4) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, rows * height + 0.6), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw_trials(axes: Axes, x: np.ndarray, errors: np.ndarray, method: Method) -> None:
    """The mean over trials, one a row, and their range. A cross marks the first failure."""
    mean = errors.mean(0)
    axes.semilogy(x, mean, method.line, color=method.color, label=method.name, linewidth=1.4)
    axes.fill_between(x, errors.min(0), errors.max(0), color=method.color, alpha=0.15, linewidth=0)
    if np.isnan(mean).any():
        last = np.isnan(mean).argmax() - 1
        axes.plot(x[last], mean[last], "X", color=method.color)
    axes.grid(True, alpha=0.3)


def save(figure: Figure, path: Path, legend_columns: int = 4) -> None:
    """With one legend for all panels."""
    handles: dict[str, Any] = {}
    for axes in figure.axes:
        handles |= zip(*axes.get_legend_handles_labels()[::-1], strict=True)
    figure.legend(
        handles.values(), handles, loc="outside lower center", ncols=legend_columns, frameon=False
    )
    figure.savefig(path, dpi=90)


def table(title: str, rows: Iterable[dict[str, str]]) -> str:
    first, *rest = rows
    lines = [first, ["---"] * len(first), *(row.values() for row in (first, *rest))]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines) + "\n"


def short(value: float) -> str:
    """Two digits and a bare exponent.

    >>> short(61234), short(0.00051)
    ('6.1e4', '5.1e-4')
    """
    digits, _, exponent = f"{value:.1e}".partition("e")
    return f"{digits}e{int(exponent)}" if exponent else digits


def final_error(errors: np.ndarray, failures: Iterable[str]) -> str:
    """The mean and standard deviation over trials at the last step, or what ended them."""
    if causes := sorted(set(map(str, failures)) - {""}):
        return ", ".join(causes)
    last = errors[:, -1]
    return short(last.mean()) + (f" ± {short(last.std())}" if len(last) > 1 else "")
