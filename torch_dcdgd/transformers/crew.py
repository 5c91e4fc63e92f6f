"""Keeps the ranks' Trainers on one course, through the store and never in a step's way.

Ranks drift apart by a few steps, and each needs its neighbors' messages to go on. So a rank that
stopped or evaluated on its own would leave the others waiting. A thread listens for both.
"""

import contextlib
import json
import threading
import time
from collections.abc import Iterator
from typing import Any

import torch.distributed as dist

from ..errors import GossipError, PeerLostError
from ..transport.gloo.bounded_store import BoundedStore
from ..transport.gloo.polling import poll, read

_LISTEN_SECONDS = 0.5
_FAREWELL_SECONDS = 5.0


class Crew:
    def __init__(
        self, store: dist.Store, rank: int, size: int, *, timeout: float, patience: float
    ) -> None:
        """`store` must be unused. The limits are the wrapper's, for silent and for busy ranks."""
        self._timeout, self._patience = max(timeout, 4 * _LISTEN_SECONDS), patience
        self._store, self._rank, self._size = BoundedStore(store, self._timeout), rank, size
        self._lock, self._closed = threading.Lock(), threading.Event()
        self.step = 0  # the latest that this rank has begun
        self._meetings = 0
        self._has_left = self._has_voted = False
        self._last_step: int | None = None
        self._listener = threading.Thread(target=self._listen, name="dcdgd-crew", daemon=True)
        self._listener.start()

    def begin(self, step: int) -> bool:
        """Whether this rank may take the step. It waits only once some rank wants to stop."""
        with self._lock:
            if not self._has_voted:
                self.step = step
                return True
        if self.stops_after(step - 1):
            return False
        self.step = step
        return True

    def ask_to_stop(self) -> None:
        """All ranks then go on to the latest step that any of them has begun."""
        with _needing_the_store("stop"):
            self._store.set("stop", "1")
            self._vote()

    def stops_after(self, step: int) -> bool:
        if self._has_voted and self._last_step is None:
            with _needing_the_store(purpose := "agree on the last step"):
                self._last_step = max(self._collect("vote", purpose))
        return self._last_step is not None and step >= self._last_step

    def meet(self, purpose: str, step: int, note: Any = None) -> list[Any]:
        """Every rank's note, once all have come for this purpose after this step."""
        with self._lock:
            name, self._meetings = f"meeting{self._meetings}", self._meetings + 1
        own = json.dumps([self._rank, purpose, step])
        with _needing_the_store(purpose):
            first = json.loads(self._store.compare_set(name, "", own))
            if first[1:] != [purpose, step]:
                self._report_stray(first, f"wants to {purpose} after step {step}")
            else:
                self._store.set(f"{name}/{self._rank}", json.dumps(note))
            return self._collect(name, purpose)

    def leave(self) -> None:
        """This rank will come to no more meetings."""
        self._has_left = True

    def close(self, error: BaseException | None = None) -> None:
        self._closed.set()
        self._store = BoundedStore(self._store.unbounded, min(self._timeout, _FAREWELL_SECONDS))
        self._listener.join(min(self._timeout, _FAREWELL_SECONDS))
        if error is not None:
            with contextlib.suppress(RuntimeError):  # the store may be what failed
                self._report(f"Rank {self._rank} has left the training with {error!r}", lost=True)

    def _listen(self) -> None:
        store = self._store.unbounded  # nobody waits for this thread, so it outlasts a stall
        with contextlib.suppress(RuntimeError):  # a wait would meet the same broken store
            while not self._closed.wait(_LISTEN_SECONDS):
                store.add(f"pulse/{self._rank}", 1)
                if not self._has_voted and store.check(["stop"]):
                    self._vote()
                with self._lock:
                    has_left, step, name = self._has_left, self.step, f"meeting{self._meetings}"
                if (call := read(store, name)) and (has_left or step > json.loads(call)[2]):
                    doing = "has finished" if has_left else f"went on to step {step}"
                    self._report_stray(json.loads(call), doing)

    def _vote(self) -> None:
        with self._lock:
            is_first, self._has_voted, step = not self._has_voted, True, self.step
        if is_first:
            self._store.set(f"vote/{self._rank}", str(step))

    def _report_stray(self, call: list[Any], doing: str) -> None:
        rank, purpose, step = call
        self._report(
            f"Rank {rank} waits to {purpose} after step {step}, but rank {self._rank} {doing}. "
            "Callbacks must ask for evaluations and checkpoints on all ranks alike. If ranks' "
            'epochs differ in length, use the strategy "steps".',
            lost=False,
        )

    def _report(self, text: str, *, lost: bool) -> None:
        self._store.compare_set("failure", "", json.dumps([text, self._rank if lost else None]))

    def _collect(self, name: str, purpose: str) -> list[Any]:
        store, keys = self._store, [f"{name}/{rank}" for rank in range(self._size)]
        deadline, pulses = time.monotonic() + self._patience, dict[int, int]()

        def is_complete() -> bool:
            if failure := read(store, "failure"):
                text, rank = json.loads(failure)
                raise GossipError(text) if rank is None else PeerLostError(text, rank)
            return store.check(keys)

        while True:
            earlier, pulses = pulses, {}
            pause = self._timeout if earlier else _LISTEN_SECONDS
            if poll(is_complete, min(deadline, time.monotonic() + pause)):
                return [json.loads(store.get(key)) for key in keys]
            is_late = time.monotonic() >= deadline
            for rank in (rank for rank, key in enumerate(keys) if not store.check([key])):
                pulses[rank] = store.add(f"pulse/{rank}", 0)
                if is_late or pulses[rank] == earlier.get(rank):
                    cause = f"took over {self._patience:g} s" if is_late else "fell silent"
                    raise PeerLostError(
                        f"Lost a peer: rank {rank} {cause} while the others waited to "
                        f"{purpose}. Start the run again with resume_from_checkpoint.",
                        rank,
                    )


@contextlib.contextmanager
def _needing_the_store(purpose: str) -> Iterator[None]:
    try:
        yield
    except dist.DistNetworkError as error:
        raise PeerLostError(
            "The rendezvous store, usually on the host of rank 0, went away while the ranks "
            f"waited to {purpose}. Start the run again with resume_from_checkpoint. ({error})",
            0,
        ) from error
