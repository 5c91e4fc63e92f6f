"""Score against wall time on a slow and a fast link, and against bytes."""

from collections.abc import Iterable
from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from bench.methods import DDP, DecentDP, Gossip, LocalSGD, Method, PowerSGD
from bench.runs import SLOW, UNLIMITED
from bench.store import NotMeasuredError
from bench.study import TARGET_ACCURACY, Study, mean_score
from bench.workloads import Workload

_COLORS = {DDP: "black", PowerSGD: "#d55e00", LocalSGD: "#009e73", DecentDP: "#cc79a7"}
_OUR_COLOR, _OTHER_COLOR = "#0072b2", "#999999"
_MARKERS = "os^Dv*PX"


def draw(study: Study, workload: Workload, methods: Iterable[Method], path: Path) -> bool:
    """Plot the seeds' mean curves of hosts' own models. Return whether anything was measured."""
    figure = Figure(figsize=(13, 5.4), layout="constrained")
    slow_axes, fast_axes, bytes_axes = all_axes = figure.subplots(1, 3, sharey=True)
    colors: list[str] = []
    ends = []
    for method in methods:
        try:
            results = study.results(workload, method)
            paces = [study.pace(workload, method, link) for link in (SLOW, UNLIMITED)]
        except NotMeasuredError:
            continue
        points = [list(marks) for marks in zip(*(run.marks for run in results), strict=True)]
        scores = [mean_score(marks) for marks in points]
        seconds = [[pace.seconds(marks[0].step) for marks in points] for pace in paces]
        megabytes = [fmean(mark.wire_bytes for mark in marks) / 1e6 for marks in points]
        color = _color(method)
        marker = _MARKERS[colors.count(color) % len(_MARKERS)]
        for axes, costs in zip(all_axes, [*seconds, megabytes], strict=True):
            style = {"color": color, "marker": marker, "markevery": [-1], "label": method.name}
            axes.plot(costs, scores, linewidth=1.8 if color == _OUR_COLOR else 0.9, **style)
        colors.append(color)
        ends.append(scores[-1])
    if not ends:
        return False

    slow_axes.set(xlabel=f"seconds, link: {SLOW.name}", ylabel=workload.score_name)
    fast_axes.set(xlabel=f"seconds, link: {UNLIMITED.name}")
    bytes_axes.set(xlabel="MB sent by a host")
    for axes in all_axes:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25, which="both")
        if workload.task == "images":
            axes.axhline(TARGET_ACCURACY, color=_OTHER_COLOR, linestyle=":")
    fast_axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    bytes_axes.set_xlim(left=0.3)  # a method that has sent nothing yet has no place on a log scale
    if workload.task == "images":
        slow_axes.set_ylim(min(ends) - 3, max(ends) + 0.4)
    figure.legend(*slow_axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.suptitle(f"{workload.name}, {workload.hosts} hosts: a marker ends each whole run")
    figure.savefig(path, dpi=90)
    return True


def _color(method: Method) -> str:
    if isinstance(method, Gossip) and method.compressed:
        return _OUR_COLOR
    return _COLORS.get(type(method), _OTHER_COLOR)
