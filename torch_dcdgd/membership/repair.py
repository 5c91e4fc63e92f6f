"""What all ranks of a part do under a new view: compare where they stand, and get in line."""

import enum
from typing import Any, NamedTuple

from ..errors import GossipError
from ..gossip.drain import Drain
from ..gossip.replica import Replica
from .tree import Tree

Range = tuple[int, int]  # the least and the greatest value on any rank


class Survey(NamedTuple):
    fitting: Range
    clocks: Range
    resuming: Range
    averages: Range
    layouts: Range
    sizes: Range
    turns: Range  # the steps and averages begun when the rank last looked for new parameters
    leads: Range
    draining: Range
    drain: Drain | None  # this rank's
    timetable: list[int]

    def is_amid_reshape(self) -> bool:
        """Whether the ranks that are behind may be about to change parameters as others have."""
        behind = self.turns[1] - self.turns[0]
        differ = self.layouts[0] != self.layouts[1]
        return differ and 0 < behind <= self.leads[1] and not any(self.resuming)


def take_survey(
    tree: Tree, replica: Replica, *, resuming: bool, averages: int, turn: int
) -> Survey:
    fits, layout = replica.fits_neighbors(), replica.layout
    own = [int(fits), replica.clock, int(resuming), averages, layout.checksum, layout.size]
    drain = replica.plan_drain()
    can_drain = drain is not None and not resuming
    own += turn, replica.greatest_lead(), int(can_drain)
    ranges: list[Any] = tree.extremes([*own, *replica.timetable.numbers()])
    return Survey._make([*ranges[: len(own)], drain, [most for _, most in ranges[len(own) :]]])


class Remedy(enum.Enum):
    RESEND = "with its messages in flight sent again"
    DRAIN = "without key frames"
    REBUILD = "through key frames"


def realign(replica: Replica, survey: Survey) -> Remedy:
    """Make every stream sound again."""
    layout, (earliest, latest) = replica.layout, survey.clocks
    if survey.layouts[0] != survey.layouts[1]:
        raise GossipError(
            "Ranks differ in their trainable parameters or in those parameters' shapes: they "
            f"train from {survey.sizes[0]} to {survey.sizes[1]} values, and this one "
            f"{layout.size}. Freeze, unfreeze and add parameters at the same step on every rank."
        )
    replica.timetable.adopt(survey.timetable)
    if all(survey.fitting) and earliest == latest:
        replica.send_again()
        return Remedy.RESEND
    drain = survey.drain if all(survey.draining) else None
    replica.drain(drain) if drain else replica.rebuild()
    # Ranks far from a loss run ahead. The others catch up, so that schedules stay aligned.
    if any(survey.resuming) or latest - earliest > max(survey.leads):
        replica.clock = latest
    replica.idle_until = latest
    return Remedy.DRAIN if drain else Remedy.REBUILD
