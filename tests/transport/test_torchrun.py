"""A user's loop under real torchrun agents."""

import contextlib
import sys

import pytest

from tests.ports import free_port
from tests.transport.hosts import kill_host, start_agent

LOOP = """
import os, signal, sys
from pathlib import Path
import torch, torch.distributed as dist
import torch_dcdgd as dcdgd

signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a forked worker has the handler of its agent
folder, deaths = Path(sys.argv[1]), int(sys.argv[2])
dcdgd.init_process_group()
rank, restarts = dist.get_rank(), int(os.environ["TORCHELASTIC_RESTART_COUNT"])
weights = torch.zeros(1, requires_grad=True)
inner = torch.optim.SGD([weights], lr=0.1)
optimizer = dcdgd.DCDGD(inner, compressor=dcdgd.Identity(), on_peer_loss="continue", timeout=60)
for step in range(10):
    if step == 5 and rank == restarts < deaths:
        os.kill(os.getpid(), signal.SIGKILL)
    weights.grad = torch.tensor([-float(rank)])
    optimizer.step()
optimizer.average()
total = torch.tensor(restarts)
dist.all_reduce(total)
(folder / f"{rank}.result").write_text(f"{weights.item():.2f} {total}")
"""
WARNING = "cannot survive the loss of the host of --rdzv-endpoint"


def launch(folder, hosts, workers, deaths):
    """Return what each rank wrote, and each agent's output. Forked workers import torch once."""
    (folder / "loop.py").write_text(LOOP)
    command = [
        *(f"--nnodes={hosts}", f"--nproc-per-node={workers}", f"--max-restarts={deaths}"),
        *("--rdzv-backend", "c10d", f"--rdzv-endpoint=127.0.0.1:{free_port()}"),
        *("--local-addr=127.0.0.1", "--run-path", "--start-method=fork"),
        *(folder / "loop.py", folder, str(deaths)),
    ]
    logs = [folder / f"{host}.log" for host in range(hosts)]
    with contextlib.ExitStack() as cleanup:
        agents = [start_agent(command, log) for log in logs]
        for agent in agents:
            cleanup.callback(kill_host, agent)
        for agent, log in zip(agents, logs, strict=True):
            assert agent.wait(180) == 0, log.read_text()
    results = [path.read_text() for path in sorted(folder.glob("*.result"))]
    return results, [log.read_text() for log in logs]


def test_workers_restart_after_a_death(tmp_path):
    results, [log] = launch(tmp_path, hosts=1, workers=2, deaths=1)
    assert results == ["0.50 2"] * 2
    assert WARNING not in log  # one host has no other to lose


@pytest.mark.skipif(sys.platform != "linux", reason="reads torchrun's flags through /proc")
def test_the_c10d_backend_is_warned_of_on_several_hosts(tmp_path):
    results, logs = launch(tmp_path, hosts=2, workers=1, deaths=0)
    assert results == ["0.50 0"] * 2
    assert [log.count(WARNING) for log in logs] == [1, 1]
