"""Firewalls and torchrun agents, for tests on several hosts."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from bench.hosts import missing_requirement

MISSING = missing_requirement() or (not shutil.which("nft") and "needs: apt-get install nftables")
if MISSING and os.environ.get("DCDGD_REQUIRE_NETWORK_TESTS"):
    raise RuntimeError(MISSING)
needs_namespaces = pytest.mark.skipif(bool(MISSING), reason=str(MISSING))

RENDEZVOUS_PORT = 29500


def filter_input(host, *rules):
    chain = "\n".join(["type filter hook input priority 0;", *rules])
    host.run("nft", "-f", "-", stdin=f"table ip test {{\nchain input {{\n{chain}\n}}\n}}\n")


def static_flags(hosts, rank):
    return [
        *(f"--nnodes={len(hosts)}", f"--node_rank={rank}"),
        *(f"--master_addr={hosts[0].address}", f"--master_port={RENDEZVOUS_PORT}"),
    ]


def start_agent(arguments, log_path, prefix=(), **environment):
    """Start torchrun as on a host that has set none of gloo's variables."""
    command = [*prefix, sys.executable, "-m", "torch.distributed.run", *arguments]
    inherited = {name: value for name, value in os.environ.items() if "GLOO_" not in name}
    with open(log_path, "w") as log:
        return subprocess.Popen(
            command, env=inherited | {"OMP_NUM_THREADS": "1", **environment}, stdout=log, stderr=log
        )


def kill_host(agent):
    if agent.poll() is None:
        workers = Path(f"/proc/{agent.pid}/task/{agent.pid}/children").read_text().split()
        for pid in [agent.pid, *map(int, workers)]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    agent.wait(30)
