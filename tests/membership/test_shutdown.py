"""Whole interpreters that end in every way. None may hang, or abort inside gloo."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.ports import free_port

ROOT = Path(__file__).parents[2]

# Forking after the imports is quick, and each child still ends as a whole interpreter does.
PROGRAM = """
import gc, os, signal, sys, threading, time
import torch.distributed as dist
from tests.problems import Trainer

def main(rank, ending, port):
    dist.init_process_group("gloo", f"tcp://127.0.0.1:{port}", rank=rank, world_size=3)
    survives = ending == "store dies"
    trainer = Trainer(rank, timeout=600, on_peer_loss="continue" if survives else "raise")
    trainer.run(5)
    if ending == "no close":
        dist.destroy_process_group()
        return trainer
    if ending == "interrupt all":  # rank 0 is busy, and the others are waiting for it
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        time.sleep(600 * (rank == 0))
    elif rank == 0 and ending == "exception":
        raise ValueError("mine")
    elif rank == 0 and ending == "exception, then close":
        try:
            raise ValueError("mine")
        finally:
            trainer.optimizer.close()
    elif rank == 0:
        os.kill(os.getpid(), signal.SIGKILL if survives else signal.SIGTERM)
    trainer.run(20)
    trainer.optimizer.average()
    trainer.optimizer.close()

signal.signal(signal.SIGINT, signal.default_int_handler)
gc.freeze()  # or each exit walks through all of torch
for ending, port in zip(sys.argv[1::2], sys.argv[2::2]):
    children = []
    for rank in range(3):
        if (child := os.fork()) == 0:
            signal.alarm(90)
            os.dup2(os.open(f"{ending} {rank}.log", os.O_WRONLY | os.O_CREAT), 2)
            kept_until_exit = main(rank, ending, port)
            sys.exit(0)
        children.append(child)
    codes = [os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children]
    print(ending, *codes, sep=";", flush=True)
"""
FAILED = (1, "PeerLostError: Lost a peer: rank 0")
ENDINGS = {
    "no close": [(0, "")] * 3,
    "exception": [(1, "ValueError: mine"), FAILED, FAILED],
    "exception, then close": [(1, "ValueError: mine"), FAILED, FAILED],
    "terminate": [(-signal.SIGTERM, ""), FAILED, FAILED],
    "store dies": [(-signal.SIGKILL, ""), (0, "Dropped a link"), (0, "Dropped a link")],
    "interrupt all": None,
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("endings")
    arguments = [str(word) for ending in ENDINGS for word in (ending, free_port())]
    environment = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    output = subprocess.check_output(
        [sys.executable, "-c", PROGRAM, *arguments],
        cwd=folder,
        env=os.environ | environment,
        text=True,
        timeout=600,
    )
    return {
        ending: [(int(c), (folder / f"{ending} {r}.log").read_text()) for r, c in enumerate(codes)]
        for ending, *codes in (line.split(";") for line in output.splitlines())
    }


@pytest.mark.parametrize("ending", [ending for ending in ENDINGS if ENDINGS[ending]])
def test_every_process_ends_as_it_should(outcomes, ending):
    for (code, log), (due_code, due_text) in zip(outcomes[ending], ENDINGS[ending], strict=True):
        assert code == due_code, log
        assert due_text in log if due_text else "Error" not in log


def test_ctrl_c_ends_busy_and_waiting_ranks(outcomes):
    for code, log in outcomes["interrupt all"]:
        # A rank may see its neighbor leave just before its own signal arrives.
        assert code in (-signal.SIGINT, 1), log
        assert "KeyboardInterrupt" in log or "PeerLostError" in log
