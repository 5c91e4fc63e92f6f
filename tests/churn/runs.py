"""One run of a plan, on real `Hosts` or simulated ones, and all that must be true after it."""

import contextlib
import functools
import logging
import os
import pickle
import signal
import sys
import tempfile
import threading
import time
import traceback
import warnings
from pathlib import Path
from unittest import mock

import torch

import torch_dcdgd as dcdgd
from tests.churn.network import Net
from tests.churn.plans import draw_plan
from tests.problems import Trainer, reach_one_step, start_point
from tests.ranks import CONTEXT
from tests.soak.runs import TOLERANCE, blocks_of, inspect_and_average
from tests.transport.hosts_fabric.ends import SECRET, free_addresses
from torch_dcdgd.membership.hosts.door import Door
from torch_dcdgd.transport import cargo

POISON = 1e6  # the weights that a host starts with again, and that no job may take up
HEALING_TIMEOUTS = 20
LINKED, AVERAGING = 1, 2  # what a host may post on the board that all share
DONE, FIRST_JOB = -1, -2  # the board's last places


def with_cuts(plan, seconds):
    """Links lose every frame while they are cut."""
    on_link = Door._on_link

    def cuttable(door, rank, link):
        def send(header, body):
            if not plan.is_cut(door.place[0], rank, seconds()):
                link.send(header, body)

        return on_link(door, rank, Proxy(link, send=send))

    return mock.patch.object(Door, "_on_link", cuttable)


class Proxy:
    def __init__(self, inner, **own):
        vars(self).update(own, inner=inner)

    def __getattr__(self, name):
        return getattr(self.inner, name)


def small_cargo():
    return mock.patch.object(cargo, "CARGO_BYTES", 512)


def live(rank, plan, board, seconds, group=None):
    """One process's life. None means that it is to be started again."""
    warnings.simplefilter("ignore", RuntimeWarning)
    board[rank], timeout = 0, plan.settings["timeout"]
    wrap = functools.partial(dcdgd.DCDGD, topology=plan.topology, momentum=plan.momentum)
    start = start_point(rank) + POISON * bool(board[FIRST_JOB])
    calm = max(fault.end for fault in plan.faults)
    assert seconds() < calm + HEALING_TIMEOUTS * timeout, f"rank {rank} never got in"
    try:
        trainer = Trainer(rank, start=start, wrap=wrap, momentum=0.3, group=group, **plan.settings)
    except dcdgd.PeerLostError as error:
        assert "Could not link up" in str(error)
        return None
    optimizer, job = trainer.optimizer, trainer.optimizer._node.door.job % 2**31 + 1
    is_clean = trainer.x.abs().max() < 100
    if is_clean:
        board[FIRST_JOB] = board[FIRST_JOB] or job
    assert is_clean or job != board[FIRST_JOB], f"rank {rank} joined with its own weights"
    will_average = plan.average_at is not None and seconds() < plan.average_at
    try:
        while not board[DONE]:
            time.sleep(plan.step_seconds[rank])
            clock = optimizer.clock
            assert trainer.step().abs().max() < 100 or not is_clean, "fresh weights got in"
            assert optimizer.clock > clock
            stats = optimizer.stats
            is_called = any(board[member] == AVERAGING for member in stats.live_ranks)
            if is_called or (will_average and seconds() > plan.average_at):
                board[rank], will_average = AVERAGING, False
                optimizer.average()
                board[rank] = 0
                continue
            is_whole = len(stats.live_ranks) == plan.topology.world_size and not will_average
            is_whole &= set(stats.live_neighbors) == set(plan.topology.neighbors(rank))
            # A fault shows within a timeout, once the slices in flight have been used up.
            board[rank] = is_whole and seconds() > calm + quiet_seconds(plan, stats.period)
            board[DONE] = board[DONE] or set(board[:FIRST_JOB]) == {LINKED}
            # A fast host may lead by a period for each hop, and posts nothing while it waits.
            lead = plan.topology.world_size * stats.period * max(plan.step_seconds)
            deadline = calm + HEALING_TIMEOUTS * timeout + lead
            assert seconds() < deadline, f"rank {rank} is left at {stats}"
    except dcdgd.GossipError as error:
        assert "Start this host again" in str(error)
        return None
    reach_one_step(optimizer)
    report = inspect_and_average(trainer) | {"clock": optimizer.clock}
    optimizer.close()
    return report


def quiet_seconds(plan, period):
    return plan.settings["timeout"] + (period + 2) * max(plan.step_seconds)


def check(plan, reports):
    strength = reports[0]["strength"]
    mean = torch.stack([report["own"] for report in reports]).mean(0)
    assert sum(report["correction"] for report in reports).abs().max() < TOLERANCE
    for rank, report in enumerate(reports):
        (public, pull, neighbors), weights = report["state"], plan.topology.neighbors(rank)
        assert neighbors == tuple(weights)
        true_pull = sum(w * (reports[other]["state"][0] - public) for other, w in weights.items())
        assert (pull - strength * true_pull).abs().max() < TOLERANCE
        assert report["clock"] == reports[0]["clock"]
        assert torch.equal(report["average"], reports[0]["average"])
        assert (report["average"] - mean).abs().max() < TOLERANCE


def next_life(plan, rank, seconds):
    """How long the host stays down from now, and the outage that then ends it."""
    begin = max([seconds, *(f.end for f in plan.deaths(rank) if f.start <= seconds < f.end)])
    return begin - seconds, next((f for f in plan.deaths(rank) if f.start > begin), None)


def simulated_run(seed):
    plan = draw_plan(seed, most_ranks=7, timeout=2.0)
    size = plan.topology.world_size
    net, board = Net(latency=(0.001, 0.02, 0.05)[seed % 3]), [0] * (size + 2)

    def seconds():
        return net.now() + 1e-6

    def slot(rank):
        while True:  # bounded: `live` has a deadline
            pause, death = next_life(plan, rank, seconds())
            time.sleep(pause)
            with net.host(*((death.start, death.action) if death else ())):
                if report := live(rank, plan, board, seconds):
                    return report
            board[rank] = 0

    with contextlib.ExitStack() as patches:
        for patch in (warnings.catch_warnings(), blocks_of(plan), small_cargo(), silent_log()):
            patches.enter_context(patch)
        patches.enter_context(with_cuts(plan, seconds))
        check(plan, dcdgd.simulate(slot, size))
    return plan


def silent_log():
    return mock.patch.object(logging.getLogger("torch_dcdgd"), "disabled", True)


def real_life(rank, plan, board, origin, addresses, folder):
    def seconds():
        return time.monotonic() - origin

    def die():
        if death.action == "power":  # frozen, with its sockets open, until it is replaced
            os.kill(os.getpid(), signal.SIGSTOP)
        os.kill(os.getpid(), signal.SIGKILL)

    torch.set_num_threads(1)
    pause, death = next_life(plan, rank, seconds())
    time.sleep(pause)
    if death:
        (timer := threading.Timer(death.start - seconds(), die)).daemon = True
        timer.start()
    try:
        with blocks_of(plan), small_cargo(), silent_log(), with_cuts(plan, seconds):
            outcome = live(rank, plan, board, seconds, dcdgd.Hosts(addresses, rank, SECRET))
    except Exception:
        outcome = f"rank {rank}: {traceback.format_exc()}"
    if outcome is not None:
        (folder / f"{rank}.pickle").write_bytes(pickle.dumps(outcome))


def real_run(seed, timeout=1.5):
    plan = draw_plan(seed, most_ranks=5, timeout=timeout)
    size = plan.topology.world_size
    # On a shared address, another run could take the port of a host that is down.
    host = f"127.0.1.{seed % 250 + 1}" if sys.platform == "linux" else "127.0.0.1"
    board, addresses = CONTEXT.Array("q", size + 2, lock=False), free_addresses(size, host)
    processes, born, reports = {}, {}, {}
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as ended:
        (first := CONTEXT.Process(target=int)).start()  # the fork server's imports are no outage
        first.join(120)
        folder, origin = Path(name), time.monotonic()
        while len(reports) < size:
            seconds = time.monotonic() - origin
            assert seconds < 2 * HEALING_TIMEOUTS * timeout + 30, "a hang"
            for rank in set(range(size)) - reports.keys():
                if rank in processes and processes[rank].is_alive():
                    outages = [f for f in plan.deaths(rank) if born[rank] < f.start]
                    if any(f.action == "power" and f.end < seconds for f in outages):
                        processes[rank].kill()
                elif (file := folder / f"{rank}.pickle").exists():
                    reports[rank] = pickle.loads(file.read_bytes())
                    assert isinstance(reports[rank], dict), reports[rank]
                else:
                    arguments = rank, plan, board, origin, addresses, folder
                    processes[rank] = CONTEXT.Process(target=real_life, args=arguments)
                    board[rank], born[rank] = 0, seconds
                    processes[rank].start()
                    ended.callback(processes[rank].kill)
            time.sleep(0.05)
    check(plan, [reports[rank] for rank in range(size)])
    return plan
