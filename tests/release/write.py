"""Write the data with a release's own code. Never replace data to make a test pass.

From the root of a clone, with the development environment active:

    release=$(mktemp -d) data=$PWD/tests/release/data
    git archive 38e0e8f | tar -x -C "$release"
    cp -r tests/release "$release/tests"
    (cd "$release" && PYTHONPATH=train python -m tests.release.write "$data")

Format 1 comes from 49bb272 in the same way, with `checkpoints` as one more argument, and format 3
from version 0.3.0.
"""

import csv
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import torch_dcdgd as dcdgd
from tests.ranks import run_ranks
from tests.scenarios.support import train

from . import ROOT, runs
from .flags import COMMANDS, describe_flags, parser_of
from .interface import describe_all


def write_json(path, record):
    """With each list of values, and each flag, on one line."""
    text = json.dumps(record, indent=2)
    for pattern in (r"\[[^\[\]{}]*\]", r'\{\s*"(default|same as|call)"[^{}]*\}'):
        text = re.sub(pattern, lambda match: json.dumps(json.loads(match[0])), text)
    path.write_text(text + "\n", encoding="utf-8")


def require_the_release():
    assert Path(dcdgd.__file__).resolve().is_relative_to(ROOT), "another copy was imported"


def write_interface(data):
    write_json(data / "interface.json", describe_all())


def write_flags(data):
    write_json(data / "flags.json", {name: describe_flags(parser_of(name)) for name in COMMANDS})


def write_trajectories(data):
    record = {case: runs.trajectory(case) for case in runs.TRAJECTORIES}
    write_json(data / "trajectories.json", record)


def write_pickles(data):
    (data / "pickles").mkdir(exist_ok=True)
    for name, value in runs.pickled_objects().items():
        # numpy 1.26 cannot read numpy 2's arrays in protocol 5.
        (data / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))


def save_rank(rank, data):
    require_the_release()
    for case in runs.CHECKPOINTS:
        model, optimizer = runs.start(case)
        with optimizer:
            train(model, optimizer, rank, runs.SAVED_STEPS)
            state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
            folder = data / f"format-{state['optimizer']['dcdgd']['version']}"
            folder.mkdir(exist_ok=True)
            state["stats"] = runs.kept_stats(optimizer)
            torch.save(state, folder / f"{case}-rank-{rank}.pt")


def write_checkpoints(data):
    run_ranks(save_rank, 2, data)


def torchrun(*flags):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1"]
    script = [f"--nproc_per_node={runs.SCRIPT_RANKS}", "train/spambase.py", *runs.SCRIPT_FLAGS]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([*launcher, *script, *map(str, flags)], cwd=ROOT, env=environment, check=True)


def write_spambase(data):
    shutil.rmtree(data / "spambase-checkpoint", ignore_errors=True)
    torchrun("--steps", runs.SCRIPT_SAVED_STEPS, "--checkpoint", data / "spambase-checkpoint")
    with tempfile.TemporaryDirectory() as out:
        torchrun("--steps", runs.SCRIPT_STEPS, "--out", out)
        summary = json.loads(Path(out, "summary.json").read_text())
        with Path(out, "history.csv").open() as file:
            objectives = [float(row["objective"]) for row in csv.DictReader(file)]
    write_json(data / "spambase.json", {"summary": summary, "objectives": objectives})


PARTS = {
    "interface": write_interface,
    "flags": write_flags,
    "trajectories": write_trajectories,
    "pickles": write_pickles,
    "checkpoints": write_checkpoints,
    "spambase": write_spambase,
}

if __name__ == "__main__":
    require_the_release()
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]).resolve())
