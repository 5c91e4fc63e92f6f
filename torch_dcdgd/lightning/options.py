"""The wrapper's arguments, as a strategy takes them before any process has started."""

import inspect
from typing import Any

import torch.distributed as dist

from ..optimizer import DCDGD


class Options:
    """Whatever `DCDGD` takes is passed on to it, unless Lightning rules it out."""

    def __init__(
        self, strategy: str, given: dict[str, Any], ddp_options: dict[str, Any] | None
    ) -> None:
        if given.get("group") is not None or given.get("on_peer_loss", "raise") != "raise":
            raise TypeError(
                f"{strategy} takes no `group` or `on_peer_loss`, because Lightning's barriers "
                "need every rank. Drop the argument, or use DCDGD in a loop of your own."
            )
        known = set(inspect.signature(DCDGD).parameters) - {"optimizer"}
        if unknown := sorted(set(given) - known):
            offered = sorted(known - {"group", "on_peer_loss"})
            raise TypeError(f"{strategy} has no option {unknown}; it has {offered}.")
        self._given = dict(given)
        self._local = self._given.pop("local_group", None)
        if self._local not in (None, "host") and not isinstance(self._local, dist.ProcessGroup):
            raise ValueError(f'local_group must be "host" or a process group, not {self._local!r}.')
        self._ddp = dict(ddp_options or {})
        if self._ddp and self._local is None:
            raise ValueError(
                f'{strategy} uses DDP only within a local group. Pass local_group="host" too, or '
                "drop ddp_options."
            )
        if "process_group" in self._ddp:
            raise ValueError("Give DDP's process group as local_group, not in ddp_options.")
        self.init: str = given.get("init", "broadcast")
        self.local_group: dist.ProcessGroup | None = None
        self._world: dist.ProcessGroup | None = None

    def join_local_group(self, ranks_per_host: int) -> None:
        """Every rank calls this once the default group exists, and again for each new stage."""
        if self._local != "host":
            self.local_group = self._local
        elif ranks_per_host > 1 and self._world is not dist.group.WORLD:
            self.local_group, _ = dist.new_subgroups(ranks_per_host)
            self._world = dist.group.WORLD

    def for_ddp(self) -> dict[str, Any]:
        return {**self._ddp, "process_group": self.local_group}

    def for_wrapper(self) -> dict[str, Any]:
        if self.local_group is None:
            return dict(self._given)
        return {**self._given, "local_group": self.local_group}
