"""Warns where something that `Copies` cannot reach keeps undoing gossip."""

from collections import deque

from torch import Tensor

from ...devices import Download
from ...logs import warn

_FAR_LARGER = 4.0
_TIMES_IN_A_ROW = 3
_LOADS_IN_A_ROW = 5


class ErasureWatch:
    """Looks at a few values in the first rounds.

    Where ranks disagree, any optimizer works against the pull. But only one that ignores the
    weights it is given returns to where it last left them: from far beyond its longest step, or
    after an abrupt move, which no gradient could have foreseen.
    """

    def __init__(self, sample: Tensor, period: int, name: str) -> None:
        self._name, self._steps_left = name, 128 + 16 * period
        self._written = self._settled = self._latest = sample.float()
        self._move = self._written * 0
        self._longest_step: float | None = None
        self._erasures = 0
        self._unjudged: list[tuple[Download, bool]] = []

    def before_gossip(self, sample: Tensor) -> None:
        for settled, stepped in self._unjudged:
            self._judge(settled.get(), stepped=stepped)
        self._unjudged.clear()
        if self._steps_left:
            self._latest = sample.float()

    def after_gossip(self, settled: Download, *, stepped: bool) -> None:
        if self._steps_left:
            self._unjudged.append((settled, stepped))

    def _judge(self, settled: Tensor, *, stepped: bool) -> None:
        moved_to, self._settled = self._settled, settled.float()
        if not stepped:
            return
        move, step = moved_to - self._written, self._latest - self._written
        self._written, last_move, self._move = self._latest, self._move, move
        self._steps_left -= 1
        if self._longest_step is None:  # from before the first broadcast, or from after it
            self._longest_step = min(_size(step), _size(step - move))
        elif (moved := move != 0).any():
            self._longest_step = max(self._longest_step, _size(step[moved]))
            distance = _size(move[moved])
            is_far = distance > _FAR_LARGER * self._longest_step
            is_abrupt = _size((move - last_move)[moved]) > _FAR_LARGER * _size(step[moved])
            is_erased = is_far or (is_abrupt and distance > 2 * self._longest_step)
            self._erasures = self._erasures + 1 if is_erased else 0
        if self._erasures == _TIMES_IN_A_ROW:
            self._steps_left = 0
            warn(
                f"{self._name} erases what gossip does to the weights, or the training loop does, "
                "so the ranks are training apart. The weights are computed anew from a copy that "
                "was not found. Keep it as tensors in the optimizer's `state` or attributes. If "
                "instead each step reaches this rank's own optimum, lower the rate.",
            )


def _size(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def warn_of_stretching(optimizer: str, origin: str) -> None:
    warn(
        f"{optimizer} multiplies the weights' whole distance from {origin} by a factor that each "
        "rank picks for itself. That parts the ranks faster than gossip can mix them. Use an "
        "optimizer that adds its update to the weights.",
    )


class LoadWatch:
    """A slice is not pulled while it waits to be sent whole, so frequent loads stop gossip."""

    def __init__(self) -> None:
        self._clocks: deque[int] = deque(maxlen=_LOADS_IN_A_ROW)
        self._has_warned = False

    def count(self, clock: int, period: int) -> None:
        self._clocks.append(clock)
        is_frequent = clock - self._clocks[0] <= (_LOADS_IN_A_ROW - 1) * max(2 * period, 16)
        if len(self._clocks) == _LOADS_IN_A_ROW and is_frequent and not self._has_warned:
            self._has_warned = True
            warn(
                "Something outside the optimizer rewrites the weights every few steps, as a "
                "Lookahead in the training loop would. Each time they travel uncompressed and "
                "skip the neighbors' pull, so the ranks may train apart. Move that update into "
                "the optimizer that you wrap.",
            )
