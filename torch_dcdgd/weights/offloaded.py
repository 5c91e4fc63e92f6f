"""A block whose parameters are on an accelerator, and whose gossip state is in host memory."""

import torch
from torch import Tensor

from ..devices import Download, upload
from .block import Block, Piece


class OffloadedBlock(Block):
    """Of the device's memory it takes only its own size, for the length of a copy."""

    def __init__(self, index: int, pieces: list[Piece]) -> None:
        super().__init__(index, pieces)
        self.device = torch.device("cpu")
        self._fetched: Download | None = None

    def fetch(self) -> None:
        self._fetched = Download(self.gathered())

    def forget_fetched(self) -> None:
        self._fetched = None

    def read(self) -> Tensor:
        return self.scratch.copy_((self._fetched or Download(self.gathered())).get())

    def minus(self, vector: Tensor, plus: Tensor | None = None) -> Tensor:
        difference = self.read().sub_(vector)
        return difference if plus is None else difference.add_(plus)

    def write(self, vector: Tensor) -> None:
        super().write(upload(vector, self.origin))
        if self._fetched is not None:
            self._fetched.get().copy_(self.rounded(vector) if self.is_narrow else vector)

    def add(self, vector: Tensor) -> None:
        super().add(upload(vector, self.origin))
        if self._fetched is not None:
            total = self._fetched.get().add_(vector)
            if self.is_narrow:
                total.copy_(self.rounded(total))
