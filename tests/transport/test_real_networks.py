"""Hosts in network namespaces, with a firewall, a cut link or a slow one. Needs root."""

import contextlib
import json
import re
import sys
import time
import warnings
from pathlib import Path

import pytest
import torch

import torch_dcdgd as dcdgd
from bench.hosts import network
from tests.problems import Trainer, optimum
from tests.ranks import run_ranks
from tests.transport.hosts import (
    RENDEZVOUS_PORT,
    filter_input,
    kill_host,
    needs_namespaces,
    start_agent,
    static_flags,
)

pytestmark = needs_namespaces

SCRIPT = Path(__file__).parents[2] / "train" / "spambase.py"


def pass_only_ring_edges(hosts):
    for rank, host in enumerate(hosts):
        left, right = hosts[rank - 1], hosts[(rank + 1) % len(hosts)]
        filter_input(
            host,
            "iif lo accept",
            f"ip saddr {{ {left.address}, {right.address} }} accept",
            f"ip daddr {hosts[0].address} tcp dport {RENDEZVOUS_PORT} accept",
            f"ip saddr {hosts[0].address} tcp sport {RENDEZVOUS_PORT} accept",
            "counter drop",
        )


def packets_dropped(host):
    return int(re.search(r"counter packets (\d+)", host.run("nft", "list", "ruleset"))[1])


def start_spambase(hosts, rank, folder):
    arguments = [
        *static_flags(hosts, rank),
        *("--run-path", "--start-method=fork"),  # so that a host imports torch once
        *(SCRIPT, "--on-peer-loss=continue", "--timeout=60", "--steps=400"),
        *(f"--out={folder}", f"--checkpoint={folder / str(rank)}"),
    ]
    log = folder / f"{rank}.log"
    return start_agent(arguments, log, hosts[rank].prefix, PYTHONPATH=str(SCRIPT.parent))


@pytest.mark.skipif(torch.__version__ < "2.8", reason="the default group connects all pairs")
def test_six_firewalled_hosts_finish_without_the_rendezvous_host(tmp_path):
    with network(6) as hosts, contextlib.ExitStack() as cleanup:
        pass_only_ring_edges(hosts)
        agents = []
        for rank in range(6):
            agents.append(start_spambase(hosts, rank, tmp_path))
            cleanup.callback(kill_host, agents[-1])
        deadline = time.monotonic() + 600
        while not any((tmp_path / "0").glob("rank0-*-step50.pt")):  # training is under way
            assert time.monotonic() < deadline
            assert all(agent.poll() is None for agent in agents), (tmp_path / "0.log").read_text()
            time.sleep(0.02)
        kill_host(agents[0])
        for rank in range(1, 6):
            assert agents[rank].wait(300) == 0, (tmp_path / f"{rank}.log").read_text()

        assert [packets_dropped(host) for host in hosts] == [0] * 6  # only edges were even tried
        probe = f"import socket; socket.socket(type=2).sendto(b'', ('{hosts[4].address}', 9))"
        hosts[1].run(sys.executable, "-c", probe)
        assert packets_dropped(hosts[4]) == 1  # so the firewall was on

    assert "c10d, torchrun" not in (tmp_path / "1.log").read_text()  # no false alarm
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["ranks"] == [1, 2, 3, 4, 5]
    assert summary["accuracy"] > 0.9


def train_through_a_cut(rank, hosts):
    warnings.simplefilter("ignore", RuntimeWarning)
    hosts[rank].enter()
    trainer = Trainer(rank, lr=0.25, exact=True, on_peer_loss="continue", timeout=3)
    with trainer.optimizer as optimizer:
        trainer.run(10)
        if rank == 1:
            filter_input(hosts[1], f"ip saddr {hosts[2].address} drop")
        return trainer.run(200)[-1], optimizer.stats.live_neighbors


def test_training_goes_round_a_link_that_drops_every_packet():
    with network(4) as hosts:
        weights, neighbors = zip(*run_ranks(train_through_a_cut, 4, hosts), strict=True)
    assert neighbors == ((1, 3), (0,), (3,), (0, 2))
    assert (torch.stack(weights) - optimum(range(4))).abs().max() < 1e-4


def broadcast_slowly(rank, hosts):
    hosts[rank].enter()
    weights = torch.full((1_000_000,), float(rank + 1), requires_grad=True)
    started = time.monotonic()
    with dcdgd.DCDGD(torch.optim.SGD([weights]), topology="line", timeout=3):
        pass
    return weights.unique().tolist(), time.monotonic() - started


def test_a_transfer_that_outlasts_the_timeout_is_not_silence():
    with network(3, megabits=6) as hosts:
        for values, seconds in run_ranks(broadcast_slowly, 3, hosts):
            assert values == [1.0]
            assert seconds > 3
