"""The finished parts as a table."""

import contextlib

from bench.real_size.methods import DiLoCo
from bench.real_size.study import Outcome, Study
from bench.store import NotMeasuredError

_COLUMNS = {
    "Test loss, own": ("test", "{:.3f}", 1),
    "Averaged": ("averaged_test", "{:.3f}", 1),
    "Seconds a step": ("step_seconds", "{:.2f}", 1),
    "In the second half": ("late_seconds", "{:.2f}", 1),
    "Compute alone": ("compute_seconds", "{:.2f}", 1),
    "Bits with TCP": ("bits", "{:.3g}", 1),
    "Peak GB": ("peak_memory", "{:.2f}", 1e-9),
    "Start-up, s": ("start_seconds", "{:.1f}", 1),
    "Final average, s": ("average_seconds", "{:.0f}", 1),
}


def table(study: Study) -> str:
    rows = [["Run", *_COLUMNS, "Settings"], ["---"] * (len(_COLUMNS) + 2)]
    for part in study.parts().values():
        with contextlib.suppress(NotMeasuredError):
            rows.append(_row(part()))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows) if rows[2:] else ""


def _row(outcome: Outcome) -> list[str]:
    run, result = outcome
    cells = [
        form.format(scale * result[key]) if key in result else ""
        for key, form, scale in _COLUMNS.values()
    ]
    settings = ""
    if isinstance(peer := run.method, DiLoCo):
        settings = f"period {peer.period}, delay {peer.delay}, {peer.fragments} fragments"
    elif "period" in result:
        settings = "period {period:g}, delay {delay:g} at the end; {rounds:.1f} rounds"
    return [run.name, *cells, settings.format(**result)]
