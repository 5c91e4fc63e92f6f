"""What one call of `train` sets up among several ranks."""

from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any, cast

import torch.distributed as dist

from ..checkpoint.meeting import Meeting
from ..settings import DEFAULT_PATIENCE_SECONDS, DEFAULT_TIMEOUT_SECONDS
from ..transport.fabric import StoreFabric
from ..transport.gloo.bounded_store import BoundedStore
from .checkpoints import Checkpoints, Share, Source
from .course import Course
from .crew import Crew
from .local import host_group


class Run:
    def __init__(
        self,
        fabric: StoreFabric,
        args: Any,
        options: dict[str, Any],
        resume: Any,
        finish: Callable[[], None],
    ) -> None:
        rank, size = fabric.rank, fabric.world_size
        self._rotates = bool(args.save_total_limit)
        self._rank = rank
        self.opening = Meeting(fabric, "DCDGDTrainer.train")  # for while no rank gossips
        self.checkpoints = Checkpoints(args.output_dir, rank, size)
        self.source = self.checkpoints.to_resume(resume, self.opening.share)
        self.local_group = options.get("local_group")
        if self.local_group == "host":
            self.local_group = host_group(args, self.opening)
        timeout = _seconds(options.get("timeout"), DEFAULT_TIMEOUT_SECONDS)
        patience = max(timeout, _seconds(options.get("patience"), DEFAULT_PATIENCE_SECONDS))
        shared = cast(BoundedStore, fabric.store).unbounded
        store = dist.PrefixStore(f"trainer/{self.opening.name}", shared)
        self.crew = Crew(store, rank, size, timeout=timeout, patience=patience)
        self.course = Course(self.crew, finish)

    def sharing(self, purpose: str, step: int) -> Share:
        return lambda work: self.crew.meet(purpose, step, work())

    def follow_rotation(self, share: Share) -> None:
        """Drop this rank's part of the checkpoints that rank 0 has deleted."""
        if self._rotates:
            held = share(self.checkpoints.steps)
            self.checkpoints.remove(set(held[self._rank]) - set(held[0]))

    def agree_on_best(self, best: str | None, step: int) -> Source | None:
        share = self.sharing("load the best model", step)
        names = share(lambda: best and Path(best).name)
        if best is None or len(set(names)) > 1:
            return None
        return self.checkpoints.agree_on(Path(best), share)


def _seconds(limit: Any, default: float) -> float:
    """The wrapper refuses a bad one a moment later."""
    if isinstance(limit, timedelta):
        return limit.total_seconds()
    return limit if isinstance(limit, int | float) else default
