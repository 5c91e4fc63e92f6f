"""PyTorch's default process group, made so that it suits gossip."""

import json
import math
import numbers
import os
import time
import uuid
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from torch.distributed.constants import default_pg_timeout

from ...errors import PeerLostError
from .addresses import Offer, choose_address, export_interface, own_offer
from .bounded_store import BoundedStore
from .polling import poll, read

_TASK_COUNTS = ("WORLD_SIZE", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def init_process_group(
    backend: str | None = "gloo",
    init_method: str | None = None,
    timeout: float | timedelta | None = None,
    world_size: int = -1,
    rank: int = -1,
    store: dist.Store | None = None,
    **options: Any,
) -> None:
    """`torch.distributed.init_process_group`, with the same arguments and without its traps.

    - Each start of the workers has its own keys in the store, so torchrun can restart them.
    - Two ranks connect only when a collective first needs them to (torch 2.8 and later).
    - Unless GLOO_SOCKET_IFNAME is set, gloo uses the interface that reaches the rendezvous host.
    - Without a launcher the group has one rank. If there is a group already, nothing happens.

    `timeout` may also be in seconds. It bounds the wait for the other ranks, and the group's own
    collectives; gossip has DCDGD's.
    """
    limit = _checked_timeout(timeout)
    if dist.is_initialized():
        return
    if backend in ("mpi", "fake"):  # these meet without a store
        dist.init_process_group(backend, init_method, limit, world_size, rank, store, **options)
        return
    patience = limit or default_pg_timeout
    if store is None:
        store, rank, world_size = _find_store(init_method, rank, world_size, patience)
    elif init_method is not None:
        raise ValueError("Give init_process_group either `store` or `init_method`, not both.")
    if not 0 <= rank < world_size:
        raise ValueError(
            f"rank must be from 0 to world_size - 1, but rank={rank} and world_size={world_size}."
        )
    deadline = time.monotonic() + (seconds := patience.total_seconds())
    if world_size > 1:
        store = _join_attempt(store, rank, world_size, seconds)
        # Left set, as the interface is, for the groups that `new_group` makes later.
        os.environ.setdefault("TORCH_GLOO_LAZY_INIT", "1")
    dist.init_process_group(backend, None, limit, world_size, rank, store, **options)
    if world_size > 1:
        (counter := BoundedStore(store, seconds)).add("started", 1)
        if rank == 0:  # the store may live in this process, and the others still need it
            poll(lambda: counter.add("started", 0) == world_size, deadline)


def launcher_sign() -> str:
    """The environment variable that shows this process to be one of a launcher's, if any."""
    for name in _TASK_COUNTS:
        if os.environ.get(name, "1") not in ("", "1"):
            return f"{name}={os.environ[name]}"
    return "TORCHELASTIC_RUN_ID" if dist.is_torchelastic_launched() else ""


def _checked_timeout(timeout: float | timedelta | None) -> timedelta | None:
    if timeout is None:
        return None
    seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
    if not isinstance(seconds, numbers.Real) or not 0 < float(seconds) < math.inf:
        raise ValueError(f"timeout must be positive, in seconds or a timedelta, not {timeout!r}.")
    return timedelta(seconds=float(seconds))


def _find_store(
    init_method: str | None, rank: int, world_size: int, timeout: timedelta
) -> tuple[dist.Store, int, int]:
    if init_method in (None, "env://"):
        sign = launcher_sign()
        is_first = rank <= 0 and os.environ.get("RANK", "0") in ("", "0")
        if not sign and is_first and world_size in (-1, 1):
            return dist.HashStore(), 0, 1
        given = {"RANK": rank != -1, "WORLD_SIZE": world_size != -1}
        needed = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
        if unset := [name for name in needed if not (given.get(name) or os.environ.get(name))]:
            raise ValueError(
                f"This process is one of several{f' ({sign})' if sign else ''}, but cannot find "
                f"the others without {', '.join(unset)}. Start it with torchrun (under srun or "
                "mpirun, one torchrun a host), or set those variables for each process."
            )
    meeting = dist.rendezvous(init_method or "env://", rank, world_size, timeout=timeout)
    store, rank, world_size = next(meeting)
    store.set_timeout(timeout)
    return store, rank, world_size


def _join_attempt(store: dist.Store, rank: int, world_size: int, seconds: float) -> dist.Store:
    """Meet the other ranks, pick the interface, and return a part of the store that is unused.

    torchrun keeps its store across restarts, so gloo would dial the dead workers' addresses. Its
    restart counter is no remedy, because each host counts only its own failures. So rank 0 makes
    up a name, and confirms it to each rank under a key which that rank has just made up.
    """
    lobby = BoundedStore(dist.PrefixStore("torch_dcdgd/attempts", store), seconds)
    own, deadline = own_offer(store), time.monotonic() + seconds
    if rank == 0:
        attempt, offers = _open_attempt(lobby, own, world_size, deadline)
    else:
        attempt, offers = _await_attempt(lobby, own, rank, world_size, deadline)
    if not own.interface:
        export_interface(choose_address(own, offers))
    return dist.PrefixStore(attempt, store)


def _open_attempt(
    lobby: BoundedStore, own: Offer, world_size: int, deadline: float
) -> tuple[str, list[Offer]]:
    attempt = uuid.uuid4().hex
    lobby.set("newest", attempt)
    keys = [f"{attempt}/{rank}" for rank in range(1, world_size)]
    if not poll(lambda: lobby.check(keys), deadline):
        raise _absence(lobby, attempt, world_size)
    entries = [json.loads(lobby.get(key)) for key in keys]
    offers = list(dict.fromkeys([own, *(Offer(*offer) for _, offer in entries)]))  # one a host
    lobby.set(f"{attempt}/offers", json.dumps(offers))
    for token, _ in entries:
        lobby.set(token, attempt)
    return attempt, offers


def _await_attempt(
    lobby: BoundedStore, own: Offer, rank: int, world_size: int, deadline: float
) -> tuple[str, list[Offer]]:
    token, joined = uuid.uuid4().hex, ""

    def confirmed_attempt() -> str:
        nonlocal joined
        if (newest := read(lobby, "newest")) != joined:  # the first may be a dead worker's
            joined = newest
            lobby.set(f"{joined}/{rank}", json.dumps([token, own]))
        return read(lobby, token)

    if not (attempt := poll(confirmed_attempt, deadline)):
        raise _absence(lobby, joined, world_size)
    return attempt, [Offer(*offer) for offer in json.loads(lobby.get(f"{attempt}/offers"))]


def _absence(lobby: BoundedStore, attempt: str, world_size: int) -> PeerLostError:
    followers = range(1, world_size) if attempt else ()
    ranks = [rank for rank in followers if not lobby.check([f"{attempt}/{rank}"])] or [0]
    return PeerLostError(
        f"Ranks {ranks[:16]} did not call dcdgd.init_process_group in time. Every rank must call "
        "it; if start-up is just slow, raise its `timeout`.",
        ranks[0],
    )
