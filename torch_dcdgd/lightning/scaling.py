"""Gossip under Lightning's `GradScaler`.

Lightning neither unscales nor clips for an optimizer that claims to unscale itself, as `DCDGD`
does. So the wrapper drops that claim, and the strategy makes up for the steps that it then misses.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

from ..optimizer import DCDGD


def leave_unscaling_to_lightning(wrapper: DCDGD, *proxies: Any) -> None:
    is_fused = getattr(wrapper.optimizer, "_step_supports_amp_scaling", False)
    for face in (wrapper, *proxies):
        vars(face)["_step_supports_amp_scaling"] = is_fused


@contextlib.contextmanager
def gossip_even_if_skipped(optimizer: object) -> Iterator[None]:
    """If the scaler skips this rank's update, the neighbors still expect its message."""
    if not isinstance(optimizer, DCDGD):
        yield
        return
    steps: list[None] = []  # a hook, since a snapshot of `stats` costs too much for every step
    with optimizer.register_step_post_hook(lambda *_: steps.append(None)):
        yield
    if not steps:
        vars(optimizer)["found_inf"] = torch.ones(())
        try:
            optimizer.step()
        finally:
            vars(optimizer).pop("found_inf", None)
