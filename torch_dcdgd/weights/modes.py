"""Keeps the caller's inference mode and autocast away from gossip state."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


def plain_arithmetic() -> contextlib.AbstractContextManager[Any]:
    autocast = [device for device in ("cpu", "cuda") if torch.is_autocast_enabled(device)]
    if autocast or torch.is_inference_mode_enabled():
        return _modes_off(autocast)
    return contextlib.nullcontext()


@contextlib.contextmanager
def _modes_off(autocast: list[str]) -> Iterator[None]:
    with contextlib.ExitStack() as modes:
        if torch.is_inference_mode_enabled():
            modes.enter_context(torch.inference_mode(False))
        for device_type in autocast:
            modes.enter_context(torch.autocast(device_type, enabled=False))
        yield
