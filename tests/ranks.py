"""Run a function on real gloo ranks, forked from a server that has already imported torch."""

import gc
import multiprocessing
import os
import pickle
import sys
import tempfile
import time
import traceback
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["torch", "torch._dynamo", "pytest", "torch_dcdgd"])


def _rank_main(fn, rank, world_size, args, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    torch.set_num_threads(1)
    gc.freeze()  # as in conftest.py
    try:
        store = dist.FileStore(str(folder / "store"), -1)
        dist.init_process_group(
            "gloo", store=store, rank=rank, world_size=world_size, timeout=timedelta(seconds=60)
        )
        # A rank that ends at once would break the connections that others are still making.
        store.set(f"up/{rank}", "")
        store.wait([f"up/{other}" for other in range(world_size)], timedelta(seconds=60))
        outcome = ("ok", fn(rank, *args))
    except BaseException:
        outcome = ("error", traceback.format_exc())
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(outcome))


def run_ranks(fn, world_size, *args, timeout=120, lost=()):
    """Return `fn(rank, *args)` of every rank. `fn` must be a module-level function.

    Ranks in `lost` are expected to die or freeze: they give None and are killed at the end.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        processes = [
            CONTEXT.Process(target=_rank_main, args=(fn, rank, world_size, args, folder))
            for rank in range(world_size)
        ]
        deadline = time.monotonic() + timeout
        try:
            for process in processes:
                process.start()
            for rank, process in enumerate(processes):
                if rank not in lost:
                    process.join(max(0, deadline - time.monotonic()))
            exit_codes = [process.exitcode for process in processes]
        finally:
            for process in processes:
                if process.pid is not None:
                    process.kill()
                    process.join(10)
        results, problems = [None] * world_size, []
        for rank in sorted(set(range(world_size)) - set(lost)):
            if exit_codes[rank] != 0:
                fate = "hung" if exit_codes[rank] is None else f"exited with {exit_codes[rank]}"
                problems.append(f"rank {rank} {fate}")
                continue
            status, results[rank] = pickle.loads((folder / f"{rank}.pickle").read_bytes())
            if status == "error":
                problems.append(f"rank {rank} raised:\n{results[rank]}")
        if problems:
            raise AssertionError("\n".join(problems))
        return results
