"""Each neighbor's share W_ij (p_j - p_i) of the pull, so that a lost one can be taken out again.

One neighbor's share is what the others leave of s, so a ring needs one more buffer.
"""

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

from ..devices import host_copy

Share = list[Tensor]  # block by block


class Shares:
    def __init__(self, pull: list[Tensor], *, wanted: bool) -> None:
        self.ranks: set[int] | None = None  # whose shares make up s. None: they are not known
        self.kept: dict[int, Share] = {}
        self._pull, self._wanted = pull, wanted

    def zeros(self) -> Share:
        return [pull.new_zeros(len(pull)) for pull in self._pull]

    def restart(self, ranks: Iterable[int]) -> None:
        """s is zero."""
        self.kept = {}
        if self._wanted:
            self.ranks = set(ranks)
            self.kept = {rank: self.zeros() for rank in sorted(self.ranks)[1:]}

    def keep_only(self, ranks: Iterable[int]) -> None:
        """Take all other neighbors out of s."""
        known = self.ranks or set()
        self.ranks = known & set(ranks)
        is_rest_lost = known - self.kept.keys() - self.ranks
        for rank in self.kept.keys() - self.ranks:
            for pull, share in zip(self._pull, self.kept.pop(rank), strict=True):
                pull.sub_(share)
        if is_rest_lost:
            for index, pull in enumerate(self._pull):
                pull.zero_()
                for rank in sorted(self.kept):
                    pull.add_(self.kept[rank][index])
            self.kept.pop(min(self.kept, default=-1), None)

    def add(self, rank: int, share: Share) -> None:
        for pull, part in zip(self._pull, share, strict=True):
            pull.add_(part)
        if self.ranks:
            self.kept[rank] = share
        self.ranks = {rank, *(self.ranks or ())}

    def state(self) -> dict[str, Any]:
        if self.ranks is None:
            return {}
        kept = {rank: list(map(host_copy, share)) for rank, share in self.kept.items()}
        return {"shares": {"ranks": sorted(self.ranks), "kept": kept}}

    def prepare_load(self, saved: dict[str, Any] | None) -> Callable[[], None]:
        """Without them, the next loss takes key frames."""
        ranks, kept = None, {}
        if saved is not None and self._wanted:
            ranks = set(saved["ranks"])
            for rank, share in saved["kept"].items():
                parts = zip(self.zeros(), share, strict=True)
                kept[int(rank)] = [own.copy_(old) for own, old in parts]

        def load() -> None:
            self.ranks, self.kept = ranks, kept

        return load
