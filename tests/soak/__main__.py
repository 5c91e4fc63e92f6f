"""The long form of the fault soak: `python -m tests.soak`."""

import argparse
import collections
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor

import torch
from tqdm import tqdm

from tests.soak.runs import real_run, simulated_run


def soak(name, run, seeds, workers):
    counts = collections.Counter(runs=len(seeds), failed=0)
    with ThreadPoolExecutor(workers) as pool:
        futures = {seed: pool.submit(run, seed) for seed in seeds}
        for seed, future in tqdm(futures.items(), desc=name, disable=None):
            if (error := future.exception()) is not None:
                counts["failed"] += 1
                tqdm.write(f"{name}, seed {seed}:\n{''.join(traceback.format_exception(error))}")
            else:
                counts.update(fault.action for fault in future.result().faults)
    print(f"{name}: {dict(counts)}", flush=True)
    return counts["failed"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulated", type=int, default=500, help="runs in the simulator")
    parser.add_argument("--real", type=int, default=200, help="runs on real gloo ranks")
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    first = args.first_seed
    failed = soak("simulator", simulated_run, range(first, first + args.simulated), workers=1)
    # Real runs mostly wait for timeouts, so several fit side by side.
    failed += soak("real ranks", real_run, range(first, first + args.real), workers=6)
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
