"""`load` for `Hosts`, which have no store, and whose files show that they came and went.

If all hosts hold the last save or the one before it, they resume from that. Otherwise each takes
its newest, and one that has nothing recent takes the weights of a neighbor as a joiner does.
"""

from pathlib import Path
from typing import Any

from ..logs import log
from ..membership.hosts.entrance import JOB_BITS
from ..membership.hosts.node import HostsNode
from .files import DamagedFile
from .meeting import Meeting
from .reader import Reader, content_of
from .sets import Label
from .writer import Run, Writer

_NONE = -1
_JOB_DIGITS = JOB_BITS // 4


def find_node(objects: dict[str, Any]) -> HostsNode | None:
    """Of a wrapper on `Hosts` among the objects, also if a framework has wrapped it again."""
    for item in objects.values():
        for wrapper in (item, getattr(item, "__dict__", {}).get("optimizer")):
            node = getattr(wrapper, "__dict__", {}).get("_node")
            if isinstance(node, HostsNode):
                return node
    return None


class HostsReader(Reader):
    def __init__(self, folder: Path, node: HostsNode) -> None:
        super().__init__(folder, *node.door.place, Meeting(None, "dcdgd.load"))
        self._node, self._door = node, node.door

    def load(self, targets: dict[str, Any]) -> tuple[bool, Writer]:
        stock = self._take_stock(targets)
        labels = [label for label in stock["labels"] if label.serial and label.run == stock["run"]]
        own = None
        if self._node.has_joined:
            log.info("%s is not loaded: this host has the running job's weights.", self._folder)
        else:
            own = self._agree(self._newest_whole(labels))
        self.warnings += [f"{damage}, and is passed over." for damage in self._damaged.values()]
        if own is not None:
            self._read([own] * self._world_size, targets)
            self._restore(targets)
        origin = f"{self._door.job:0{_JOB_DIGITS}x}"
        goes_on = own is not None or (self._node.has_joined and self._lead_up_to_job(labels))
        run = Run(self._rank, self._world_size, stock["run"] + (not goes_on), origin, origin)
        last = stock["saves"] if own is None else own.serial
        held = [f for f in self._usable() if f.run == run.number and f.serial <= last]
        return own is not None, Writer(self._folder, run, stock["saves"], held)

    def _lead_up_to_job(self, labels: list[Label]) -> bool:
        """Whether a joiner's files are the running job's past, which it may prune."""
        if labels and (saved := _clock(labels[-1])) > self._node.clock:
            self.warnings.append(
                f"{self._folder} holds step {saved}, but the other hosts began without this one "
                f"and are at step {self._node.clock}. It joins them, and its files are kept. To "
                "go on from those, stop all hosts before its next save, and start them together."
            )
            return False
        return bool(labels) and _job(labels[-1]) == self._door.job

    def _newest_whole(self, labels: list[Label]) -> dict[int, Label]:
        """Two, by their clocks. They are read now, since the hosts compare notes only once."""
        whole: dict[int, Label] = {}
        for label in reversed(labels):
            file = next(f for f in reversed(self._usable()) if (f.run, f.serial) == label[:2])
            clock = _clock(label)
            if len(whole) < 2 and clock not in whole:
                try:
                    content_of(file, tensors=True)
                    whole[clock] = label
                except DamagedFile as damage:
                    self._damaged[file] = str(damage)
        return whole

    def _agree(self, held: dict[int, Label]) -> Label | None:
        """This host's file, or None if it has none to load."""
        job = _job(next(iter(held.values()))) if held else _NONE
        shelves = self._node.gather([job, *[*held, _NONE, _NONE][:2]])
        latest, job = max((clocks[0], job) for job, *clocks in shelves.values())
        if latest == _NONE:
            return None
        clocks = {rank: row[1:] if row[0] == job else [_NONE] for rank, row in shelves.items()}
        earlier = max(row[1] for row in clocks.values() if row[0] == latest)
        self._door.set_job(job)
        for clock in (latest, earlier):
            if clock != _NONE and all(clock in row for row in clocks.values()):
                return held[clock]
        oldest = latest if earlier == _NONE else earlier
        if not self._door.is_open_to_joiners:  # then all stopped together, at whatever save
            oldest = 0
        lacking = sorted(rank for rank, row in clocks.items() if row[0] < oldest)
        if lacking and earlier == _NONE and not self._door.is_open_to_joiners:
            self.warnings.append(
                f"Only some hosts have made their first save in {self._folder}, so training "
                "starts anew. Their files are kept."
            )
            return None
        if lacking and not self._door.is_open_to_joiners:
            raise ValueError(
                f"{self._folder} has no checkpoint of this run for ranks {lacking}. Give "
                'each host the rank that it had, or pass on_peer_loss="continue" so that they '
                "take a neighbor's weights."
            )
        if self._rank not in lacking:
            return held[clocks[self._rank][0]]
        self.warnings.append(
            f"{self._folder} has no recent checkpoint of this run on this host, so it takes the "
            "weights and the optimizer's state of a neighbor. Other objects are not restored."
        )
        self._node.rejoin(clocks.keys() - lacking)
        return None


def _clock(label: Label) -> int:
    return label.marks[0].clock if label.marks else 0


def _job(label: Label) -> int:
    """A run that began under a launcher has a longer name, and one without `load` has none."""
    return int(label.origin[:_JOB_DIGITS] or "0", 16)
