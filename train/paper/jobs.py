"""Runs the experiments' jobs in a pool of processes, and keeps each raw result on disk."""

import contextlib
import multiprocessing
import re
import time
from collections.abc import Callable, Generator
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

Arrays = dict[str, Any]
Key = tuple[Any, ...]


@dataclass(frozen=True)
class Job:
    function: Callable[..., Arrays]
    arguments: Key  # plain values, which also name the result's file

    def path(self, folder: Path) -> Path:
        name = " ".join(map(str, (self.function.__name__, *self.arguments)))
        return folder / (re.sub(r"[^\w.]+", "-", name) + ".npz")


Results = Callable[[Job], Arrays]


def run_jobs(jobs: list[Job], folder: Path, workers: int, *, resume: bool) -> Results:
    """Returns the function that reads a job's result."""
    folder.mkdir(parents=True, exist_ok=True)
    pending = [job for job in jobs if not (resume and job.path(folder).exists())]
    with contextlib.closing(_finish_each(pending, folder, workers)) as finished:
        for _ in tqdm(finished, initial=len(jobs) - len(pending), total=len(jobs), unit="run"):
            pass

    def read(job: Job) -> Arrays:
        with np.load(job.path(folder)) as arrays:
            return dict(arrays)

    return read


def _finish_each(jobs: list[Job], folder: Path, workers: int) -> Generator[None, None, None]:
    if workers == 1:
        for job in jobs:
            _run(job, folder)
            yield
        return
    # A process holds one simulation at a time, and more threads would only slow its tiny tensors.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(workers, context, initializer=torch.set_num_threads, initargs=(1,))
    try:
        for future in as_completed([pool.submit(_run, job, folder) for job in jobs]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _run(job: Job, folder: Path) -> None:
    started = time.process_time()
    arrays = job.function(*job.arguments)
    partial = job.path(folder).with_suffix(".partial")
    with partial.open("wb") as file:
        np.savez(file, cpu_seconds=time.process_time() - started, **arrays)
    partial.replace(job.path(folder))
