"""The time, memory and synchronizations of an optimizer's steps on a device."""

import contextlib
import gc
import math
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from ...optimizer import DCDGD
from ...weights.copies.follow import is_search_due

_TENSOR_VALUES = 200_000
_LEAST_STEPS = 8


class Timing(NamedTuple):
    seconds: float
    peak_bytes: int | None
    stalls: float | None  # that torch reports; gossip's two waits for events are not among them


def time_steps(device: torch.device, params: int, period: int, offload: bool | None) -> Timing:
    """With `offload` None, there is no gossip."""
    module: Any = torch.get_device_module(device)
    counts_memory = hasattr(module, "max_memory_allocated")
    gc.collect()
    if counts_memory:
        module.reset_peak_memory_stats()
    parts = torch.zeros(params).split(_TENSOR_VALUES)
    weights = [part.to(device, copy=True).requires_grad_() for part in parts]
    steps, seconds, stalls = period * math.ceil(_LEAST_STEPS / period), 0.0, 0
    timed = [step for step in range(steps, 2 * steps) if not is_search_due(step)]
    with contextlib.ExitStack() as stack:
        optimizer: Any = torch.optim.AdamW(weights)
        if offload is not None:
            optimizer = stack.enter_context(DCDGD(optimizer, period=period, offload=offload))
        for step in range(2 * steps):  # the first half warms up
            for weight in weights:
                weight.grad = torch.randn_like(weight)
            module.synchronize()
            waited, began = _waited(optimizer), time.perf_counter()
            with _reported_stalls(device) as reports:
                optimizer.step()
            module.synchronize()
            ended = time.perf_counter()
            if step in timed:
                seconds += ended - began - (_waited(optimizer) - waited)
                stalls += sum("synchronizing" in str(report.message) for report in reports)
    peak = module.max_memory_allocated() if counts_memory else None
    count = len(timed)
    return Timing(seconds / count, peak, stalls / count if device.type == "cuda" else None)


def _waited(optimizer: torch.optim.Optimizer) -> float:
    return optimizer.stats.wait_seconds if isinstance(optimizer, DCDGD) else 0.0


@contextlib.contextmanager
def _reported_stalls(device: torch.device) -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as reports, contextlib.ExitStack() as stack:
        warnings.simplefilter("always")
        if device.type == "cuda":
            torch.cuda.set_sync_debug_mode("warn")
            stack.callback(torch.cuda.set_sync_debug_mode, "default")
            reports.clear()  # it warns that this mode is a prototype
        yield reports
