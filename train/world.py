"""Start-up for the example scripts: join the other ranks, and agree before training begins.

Everything here goes through the rendezvous store, so it works where only neighbors can talk.
Nothing here is needed once training has begun, so the store may then die with its host.
"""

import json
import os
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, NoReturn

import torch.distributed as dist

# Ranks start minutes apart when they share few cores or fetch a data set.
START_TIMEOUT = timedelta(minutes=10)


class World:
    """This process among the others. Without a store it is alone."""

    def __init__(self, rank: int = 0, size: int = 1, store: dist.Store | None = None) -> None:
        self.rank, self.size = rank, size
        self._store = store
        self._round = 0

    @contextmanager
    def setup(self) -> Iterator[None]:
        """A ValueError or OSError on any rank ends all ranks, and each host prints it once."""
        try:
            yield
        except (ValueError, OSError) as error:
            self._exchange({"error": str(error)})
        self.gather(None)

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value`, which must fit JSON. All ranks call this."""
        return [message["value"] for message in self._exchange({"value": value})]

    def require_equal(self, settings: dict[str, Any]) -> None:
        """Raise a ValueError that names the first setting on which two ranks differ."""
        first, *others = self.gather(settings)
        for rank, other in enumerate(others, start=1):
            for name in first:
                if other.get(name) != first[name]:
                    raise ValueError(
                        f"ranks differ in {name}: {first[name]} on rank 0, "
                        f"{other.get(name)} on rank {rank}"
                    )

    def _exchange(self, message: dict[str, Any]) -> list[dict[str, Any]]:
        # An error takes the place of whichever message the others expect next.
        messages = [json.loads(text) for text in self._all_texts(json.dumps(message))]
        errors = {rank: m["error"] for rank, m in enumerate(messages) if "error" in m}
        if errors:
            self._stop(errors)
        return messages

    def _all_texts(self, text: str) -> list[str]:
        if self._store is None:
            return [text]
        self._round += 1
        keys = [f"world/{self._round}/{rank}" for rank in range(self.size)]
        self._store.set(keys[self.rank], text)
        try:
            self._store.wait(keys, START_TIMEOUT)
            return [value.decode() for value in self._store.multi_get(keys)]
        except dist.DistError as error:
            raise SystemExit(f"error: a rank stopped answering during set-up: {error}") from None

    def _stop(self, errors: dict[int, str]) -> NoReturn:
        rank, cause = min(errors.items())
        if int(os.environ.get("LOCAL_RANK", self.rank)) == 0:
            everywhere = list(errors.values()) == [cause] * self.size
            print(f"error{'' if everywhere else f' on rank {rank}'}: {cause}", file=sys.stderr)
        # torchrun kills all workers when the first exits, so nobody leaves before the print.
        with suppress(SystemExit, dist.DistError):
            self._all_texts("")
        raise SystemExit(2)


@contextmanager
def join_world() -> Iterator[World]:
    """Create the default gloo group under a launcher. Under plain `python`, be one rank."""
    if dist.is_initialized():
        yield World(
            dist.get_rank(), dist.get_world_size(), dist.distributed_c10d._get_default_store()
        )
    elif "RANK" not in os.environ:
        yield World()
    else:
        store, rank, size = next(dist.rendezvous("env://", timeout=START_TIMEOUT))
        store = dist.PrefixStore(_attempt_id(store, rank, size), store)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=size)
        try:
            yield World(rank, size, store)
        finally:
            dist.destroy_process_group()


def _attempt_id(store: dist.Store, rank: int, size: int) -> str:
    """A name for this start of the workers, the same on all of them.

    torchrun keeps its store across restarts, so gloo would dial the dead workers' addresses.
    Its restart counter is no remedy, because each host counts only its own failures. Here rank 0
    picks the name and tells it to each rank under a key that the rank has just made up.
    """
    token = uuid.uuid4().hex
    if rank != 0:
        store.set(f"attempt/asks/{rank}", token)
        attempt = store.get(f"attempt/answer/{token}").decode()
        store.set(f"{attempt}/joined/{rank}", "")
        return attempt
    deadline = time.monotonic() + START_TIMEOUT.total_seconds()
    absent = list(range(1, size))
    while absent := [other for other in absent if not store.check([f"{token}/joined/{other}"])]:
        if time.monotonic() > deadline:
            raise SystemExit(f"error: ranks {absent} did not start within {START_TIMEOUT}")
        for other in absent:
            if store.check([f"attempt/asks/{other}"]):
                store.set(f"attempt/answer/{store.get(f'attempt/asks/{other}').decode()}", token)
        time.sleep(0.05)
    return token
