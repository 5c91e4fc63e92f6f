"""When a wait has lasted too long. `timeout` bounds silence, and `patience` the user's code."""

from ..errors import GossipError
from ..logs import log
from .fabric import Fabric
from .heartbeat import Holdup
from .peer import Peer, Wait

_LONG_WAIT_SECONDS = 30.0
_LONG_COLLECTIVE_SECONDS = 5.0
_SHARE_NOTICED = 0.95  # a gap can look a little longer at the far end of the link
_DEADLOCK = (
    "Uneven batches followed by your own barrier, or another collective, deadlock: call average() "
    "or close() on every rank first"
)


class Watch:
    def __init__(self, fabric: Fabric, timeout: float, patience: float) -> None:
        self.timeout, self._patience = timeout, patience
        self.beat_seconds = min(timeout / 10, 1.0)
        self._fabric = fabric

    def judge(self, peer: Peer) -> str | None:
        """For a neighbor whose message is missing: its fault, as a clause, once there is one."""
        now = self._fabric.now()
        if peer.wait is None or now - peer.wait.looked > self.timeout / 2:
            peer.wait = Wait(now)  # if this rank was away, frames may be here but not yet read
        wait = peer.wait
        wait.looked = now
        if now - wait.heard >= self.timeout:
            peer.fault = f"was silent for {self.timeout:g} s (frozen, or cut off)"
            peer.close()
            return peer.fault
        holdup, waited = wait.holdup, now - wait.began
        if holdup and holdup.hops == 0 and (fault := self._overstay(holdup, waited)):
            return fault
        # A chain of ranks that wait for each other is at most this long, unless it is a loop.
        chain = self._fabric.world_size + 1
        if now - wait.explained >= self.timeout * chain or waited >= self._patience * chain:
            raise GossipError(
                f"This rank and {self._fabric.label(peer.rank)} are waiting for each other. "
                "Every rank must use its DCDGD wrappers in the same order."
            )
        self._log_long_wait(peer.rank, wait, waited)
        return None

    def _overstay(self, holdup: Holdup, waited: float) -> str | None:
        seconds = min(holdup.seconds, waited)
        if holdup.collective and seconds >= self.timeout:
            return (
                f"was blocked in torch.distributed.{holdup.collective}() for {self.timeout:g} s "
                f"while a neighbor needed its messages ({_DEADLOCK})"
            )
        if seconds >= self._patience:
            return (
                f"stayed in its own code for over patience={self._patience:g} s (raise `patience` "
                "if that was meant)"
            )
        return None

    def _log_long_wait(self, rank: int, wait: Wait, waited: float) -> None:
        holdup, label = wait.holdup, self._fabric.label
        blocked = holdup is not None and holdup.collective
        first = min(_LONG_COLLECTIVE_SECONDS if blocked else _LONG_WAIT_SECONDS, self.timeout / 2)
        if waited < max(first, 2 * wait.logged_after):
            return
        wait.logged_after = waited
        if (silence := wait.looked - wait.heard) > 3 * self.beat_seconds:
            cause = f"It has been silent for {silence:.0f} s, and timeout={self.timeout:g}."
        elif holdup is None:
            cause = "It is alive, and waiting too."
        elif blocked:
            cause = f"{holdup.who} is in torch.distributed.{holdup.collective}(). {_DEADLOCK}."
        elif holdup.is_transfer:
            cause = f"{holdup.who} is busy, as with a long transfer."
        else:
            cause = (
                f"{holdup.who} has been in its own code for {holdup.seconds:.0f} s, and "
                f"patience={self._patience:g}."
            )
        own = label(self._fabric.rank).capitalize()
        cause = cause[0].upper() + cause[1:]
        log.warning("%s has waited %.0f s for %s. %s", own, waited, label(rank), cause)

    def holdup_behind(self, missing: list[Peer]) -> Holdup | None:
        """The nearest rank in user code that keeps one of these neighbors from sending."""
        holdups = (peer.wait.holdup for peer in missing if peer.wait is not None)
        return min(filter(None, holdups), key=lambda holdup: holdup.hops, default=None)

    def seconds_to_next_look(self, missing: list[Peer]) -> float:
        now = self._fabric.now()
        heard = min((peer.wait.heard for peer in missing if peer.wait is not None), default=now)
        return max(min(self.beat_seconds, heard + self.timeout - now), 1e-3)

    def note_silence(self, peer: Peer, now: float) -> None:
        """Before a send. With heartbeats, only a frozen process leaves such a gap."""
        if peer.link is not None and now - peer.last_sent >= _SHARE_NOTICED * self.timeout:
            peer.long_silence = now, now - peer.last_sent

    def cause_to_drop(self, peer: Peer, own: Holdup | None) -> str | None:
        """What this rank has just done that would make a neighbor close its link, if anything."""
        self.note_silence(peer, now := self._fabric.now())
        if peer.long_silence is not None and now - peer.long_silence[0] <= self.timeout:
            return f"was silent for {peer.long_silence[1]:.1f} s with timeout={self.timeout:g}"
        return self._overstay(own, own.seconds) if own and own.hops == 0 else None
