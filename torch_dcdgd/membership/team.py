"""Work that a waiting wrapper does for the others on its thread, as with a GAN's two.

Repairs and meetings need every rank. If one rank blocked in the generator's wrapper while another
blocked in the discriminator's, neither would end, so a wait in one serves both.
"""

import contextlib
import functools
import threading
import weakref
from collections.abc import Collection
from typing import NoReturn, Protocol

from ..settings import Settings
from ..transport.network import Chore
from .states import State

_thread = threading.local()


class Member(Protocol):
    settings: Settings

    @property
    def state(self) -> State: ...
    @property
    def is_busy(self) -> bool: ...

    def has_unraised_failure(self) -> bool: ...
    def raise_if_failed(self) -> None: ...
    def wants_repair(self) -> bool: ...
    def start_repair(self) -> None: ...
    def is_behind(self) -> bool: ...
    def would_catch_up_with(self, ranks: Collection[int]) -> bool: ...
    def relay(self) -> None: ...
    def relay_aside(self) -> None: ...


class _Preempted(Exception):
    """Unwinds a chore, so that an older wrapper further down the stack can repair first."""


class Team:
    """The wrappers of one thread, oldest first, as one of them sees them while it waits."""

    def __init__(self, waiting: Member) -> None:
        self._waiting = waiting
        self._references: list[weakref.ref[Member]] = vars(_thread).setdefault("team", [])
        self._references[:] = [old for old in self._references if old() is not None]

    def join(self) -> None:
        self._references.append(weakref.ref(self._waiting))

    def require_room_for(self, settings: Settings) -> None:
        others = [member.settings for member in self._members() if member.state is not State.CLOSED]
        # A joiner would hold up one wrapper's steps while it needs them to join the next.
        if others and settings.rejoins:
            raise ValueError(
                'With Hosts and on_peer_loss="continue", a process has one open DCDGD at a time. '
                "Close the other one, or put all parameters into one optimizer."
            )
        # A vote needs all ranks in one wrapper at one step, and catching up shifts their order.
        everyone = [*others, settings]
        if others and any(s.catch_up for s in everyone) and not all(s.period for s in everyone):
            raise ValueError(
                'With several open DCDGD wrappers, period="auto" and catch_up exclude each other. '
                "Give fixed periods, or put all parameters into one optimizer."
            )

    def _members(self) -> list[Member]:
        return [member for reference in self._references if (member := reference()) is not None]

    def find_failure(self) -> Chore | None:
        failed = (member for member in self._members() if member.has_unraised_failure())
        return next((member.raise_if_failed for member in failed), None)

    def find_chore(self, missing: Collection[int] = ()) -> Chore | None:
        waiting, members = self._waiting, self._members()
        if waiting not in members:
            return None
        older = True  # all ranks repair the oldest wrapper first, so repairs never wait in a circle
        for member in members:
            if member is waiting:
                older = False
            elif member.wants_repair():
                if member.is_busy and older:
                    return _preempt
                if not member.is_busy and (older or waiting.state is not State.REPAIRING):
                    return functools.partial(_aside, member.start_repair)
        if waiting.state is State.GATHERING:
            for member in members:
                if (member is waiting or not member.is_busy) and member.is_behind():
                    job = member.relay if member is waiting else member.relay_aside
                    return functools.partial(_aside, job)
        if waiting.state is State.STEPPING:
            # Catching up shifts one wrapper's clock against another's, so waits can form a circle.
            for member in members[: members.index(waiting)]:
                if not member.is_busy and member.would_catch_up_with(missing):
                    return functools.partial(_aside, member.relay_aside)
        return None


def _preempt() -> NoReturn:
    raise _Preempted


def _aside(job: Chore) -> None:
    with contextlib.suppress(_Preempted):
        job()
