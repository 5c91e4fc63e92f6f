"""The errors that a training loop may want to catch."""


class GossipError(RuntimeError):
    """Gossip cannot go on: ranks disagree, an update is not finite, or a link has failed."""


class PeerLostError(GossipError):
    """A rank died, fell silent or sent a bad frame. `rank` is its rank in the wrapper's group."""

    def __init__(self, message: str, rank: int) -> None:
        super().__init__(message)
        self.rank = rank

    def __reduce__(self) -> tuple[type, tuple[str, int]]:
        return type(self), (str(self), self.rank)
