"""Carry out a run: one process on each test host, and their results as one."""

import functools
import math
import multiprocessing.connection
import os
import pickle
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from statistics import fmean
from typing import TypeVar

import torch.distributed as dist
import torch.multiprocessing

from bench.hosts import Host, network
from bench.runs import Link, Mark, Result, Run
from bench.training import DivergedError, train

T = TypeVar("T")
CONTEXT = torch.multiprocessing.get_context("forkserver")
_LIMIT_SECONDS = 3600


class RunFailedError(RuntimeError):
    pass


def preload_imports(*modules: str) -> None:
    """Fork ranks from a process that has done the imports, which take longer than many runs."""
    # glibc would otherwise hand each step's gradients back to the kernel, and fault them in again.
    os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**30))
    os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
    CONTEXT.set_forkserver_preload([__name__, "torch._dynamo", "decent_dp.ddp", *modules])


def execute(run: Run, image_folder: Path | None = None) -> Result:
    job = functools.partial(train, run, run.workload.data(image_folder))
    try:
        ranks = on_hosts(job, run.workload.hosts, run.link, run.name)
    except DivergedError:
        marks = [Mark(step, math.nan, math.nan, None, math.nan) for step in run.marked_steps]
        return Result(marks, marks[-1], math.nan)
    return Result(
        [_combine(marks) for marks in zip(*(rank.marks for rank in ranks), strict=True)],
        _combine(tuple(rank.averaged for rank in ranks)),
        _mean([rank.validation for rank in ranks]),
    )


def on_hosts(job: Callable[[int, Host], T], count: int, link: Link, name: str) -> list[T]:
    """Return `job(rank, host)` of each rank of a gloo group that has a test host for each."""
    with (
        network(count, megabits=link.megabits, round_trip_ms=link.round_trip_ms) as hosts,
        tempfile.TemporaryDirectory() as folder_name,
    ):
        folder = Path(folder_name)
        processes = [
            CONTEXT.Process(target=_rank_main, args=(job, rank, count, host, folder))
            for rank, host in enumerate(hosts)
        ]
        try:
            for process in processes:
                process.start()
            _await_success(processes, name)
        except RunFailedError:
            if (folder / "diverged").exists():
                raise DivergedError from None
            raise
        finally:
            for process in processes:
                if process.pid is not None:
                    process.kill()
                    process.join(10)
        return [pickle.loads((folder / str(rank)).read_bytes()) for rank in range(count)]


def _join(rank: int, count: int, host: Host, rendezvous: Path) -> None:
    host.enter()
    torch.set_num_threads(1)
    # Hosts share cores. If waking threads may preempt, gloo's poller spins on a sleeper's lock.
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    dist.init_process_group(
        "gloo",
        store=dist.FileStore(str(rendezvous), -1),
        rank=rank,
        world_size=count,
        timeout=timedelta(minutes=10),
    )


def _rank_main(
    job: Callable[[int, Host], object], rank: int, count: int, host: Host, folder: Path
) -> None:
    end_with_parent()
    try:
        _join(rank, count, host, folder / "rendezvous")
        result = job(rank, host)
        (folder / str(rank)).write_bytes(pickle.dumps(result))
    except KeyboardInterrupt:
        os._exit(1)  # the parent reports it, once
    except DivergedError:
        (folder / "diverged").touch()
        os._exit(1)
    except Exception:
        if not (folder / "diverged").exists():
            print(f"rank {rank}: {traceback.format_exc()}", file=sys.stderr, flush=True)
        os._exit(1)


def end_with_parent() -> None:
    """Have this process exit as soon as the one that started it is gone."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _await_success(processes: list, name: str) -> None:
    deadline = time.monotonic() + _LIMIT_SECONDS
    running = {process.sentinel: rank for rank, process in enumerate(processes)}
    while running:
        ended = multiprocessing.connection.wait(running, max(0, deadline - time.monotonic()))
        if not ended:
            raise RunFailedError(f"{name}: not finished after {_LIMIT_SECONDS} s")
        for sentinel in ended:
            rank = running.pop(sentinel)
            processes[rank].join(10)
            if processes[rank].exitcode != 0:
                code = processes[rank].exitcode
                raise RunFailedError(f"{name}: rank {rank} exited with {code}")


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def _combine(marks: tuple[Mark, ...]) -> Mark:
    """The slowest host's time, and the hosts' mean of everything else."""
    return Mark(
        marks[0].step,
        max(mark.seconds for mark in marks),
        fmean(mark.wire_bytes for mark in marks),
        _mean([mark.reported_bytes for mark in marks]),
        _mean([mark.score for mark in marks]),
    )
