"""Follows one rank's training loop, and ends it at the step at which all ranks end."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from transformers import TrainerCallback

from .crew import Crew

_REQUESTS = ("should_evaluate", "should_save")


class Course(TrainerCallback):
    """It must come right after the Trainer's own schedule, and before the user's callbacks."""

    def __init__(self, crew: Crew, finish: Callable[[], None]) -> None:
        self.is_computing = False  # from fetching a step's batches up to its update
        self._crew, self._finish = crew, finish
        self._epoch_has_steps = self._epoch_is_over = False
        self._scheduled: set[str] = set()
        self._last_wishes: set[str] = set()

    @contextlib.contextmanager
    def computing(self, is_computing: bool) -> Iterator[None]:
        before, self.is_computing = self.is_computing, is_computing
        try:
            yield
        finally:
            self.is_computing = before

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._epoch_has_steps = self._epoch_is_over = False

    def may_step(self, state: Any) -> bool:
        # Left alone, the Trainer takes one more step when it resumes a finished run.
        may = state.global_step < state.max_steps and self._crew.begin(state.global_step + 1)
        self._epoch_has_steps |= may
        return may

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.is_computing = False

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._scheduled = _requests(control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.is_computing, self._epoch_is_over = False, True
        if not self._epoch_has_steps:  # ranks that stopped sooner never began this epoch
            control.should_evaluate = control.should_save = False
        self._scheduled = _requests(control)

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._finish()

    def align_stop(self, state: Any, control: Any) -> None:
        """A callback's stop on any rank becomes a stop of all, at most a few steps later."""
        step = state.global_step
        if step >= state.max_steps:
            return
        # A rank that has no data left, or broke off within a step, relays in `average` instead.
        if control.should_training_stop and self._epoch_has_steps and self._crew.step == step:
            for wish in _requests(control) - self._scheduled:  # other ranks may not know of it
                setattr(control, wish, False)
                self._last_wishes.add(wish)
            control.should_training_stop = False
            self._crew.ask_to_stop()
        control.should_training_stop |= self._crew.stops_after(step)

    def take_last_wishes(self, state: Any, control: Any) -> bool:
        """At an early end, request the evaluation or save that came with any rank's stop."""
        step = state.global_step
        if not (self._epoch_is_over and step < state.max_steps and self._crew.stops_after(step)):
            return False
        control.should_training_stop = True
        for wishes in self._crew.meet("stop", step, sorted(self._last_wishes)):
            for wish in wishes:
                setattr(control, wish, True)
        return True


class LateStop(TrainerCallback):
    """Moves a stop from within a step to its end, where ranks can agree. It must come last."""

    def __init__(self) -> None:
        self._held: set[str] = set()

    def _hold(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if control.should_training_stop:
            self._held |= {"should_training_stop", *_requests(control)}
            for name in self._held:
                setattr(control, name, False)

    def _release(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        while self._held:
            setattr(control, self._held.pop(), True)

    on_step_begin = on_substep_end = on_pre_optimizer_step = on_optimizer_step = _hold
    on_step_end = on_epoch_end = _release


def _requests(control: Any) -> set[str]:
    return {name for name in _REQUESTS if getattr(control, name)}
