import os
import sys
import threading
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import torch_dcdgd as dcdgd
from tests.problems import Trainer
from tests.ranks import run_ranks
from tests.transport.hosts_fabric.ends import until
from torch_dcdgd.transport import window
from torch_dcdgd.transport.gloo import link
from torch_dcdgd.transport.gloo.fabric import store_of


def large_model(rank, padded):
    """Key frames, steps and the average all exceed a link's posted buffers."""
    link.PAD_FRAMES = padded
    weights = torch.randn(700_001, generator=torch.Generator().manual_seed(rank)).requires_grad_()
    start = weights.detach().clone()
    inner = torch.optim.SGD([weights], lr=0)
    with dcdgd.DCDGD(inner, topology="line", compressor=dcdgd.Identity(), init="keep") as optimizer:
        optimizer.step()
        optimizer.step()
        mixed = weights.detach().clone()
        optimizer.average()
    return start, mixed, weights.detach()


@pytest.mark.parametrize("padded", [False, True])
def test_messages_longer_than_the_window(padded):
    start, mixed, averaged = map(torch.stack, zip(*run_ranks(large_model, 3, padded), strict=True))
    mixing = dcdgd.Topology.named("line", 3).matrix.float()
    torch.testing.assert_close(mixed, mixing @ mixing @ start)
    torch.testing.assert_close(averaged, start.mean(0).expand(3, -1))


def sweep_between_steps(rank):
    link._IDLE_SECONDS, link._BUSY_SECONDS = -1, 600  # after every long frame
    window._LEAST_SECONDS = 600  # a busy machine would widen it, and then no page is kept at all
    with mock.patch.object(link, "_free_pages", wraps=link._free_pages) as free_pages:
        weights = torch.full((50_000,), float(rank), requires_grad=True)
        inner = torch.optim.SGD([weights], lr=0)
        with dcdgd.DCDGD(inner, compressor=dcdgd.Identity(), init="keep") as optimizer:
            optimizer.step()
            optimizer.average()
            until(lambda: free_pages.call_count >= 16)  # closing would cut the sweep short
            dist.barrier()
        return free_pages.call_count, weights.unique().tolist()


def test_an_idle_link_gives_its_pages_back_and_loses_no_frame():
    for buffers_freed, values in run_ranks(sweep_between_steps, 2):
        assert buffers_freed >= 16
        assert values == [0.5]


def count_sockets():
    links = (os.path.realpath(f"/proc/self/fd/{fd}") for fd in os.listdir("/proc/self/fd"))
    return sum("socket:" in link for link in links)


def resources(rank):
    sockets = count_sockets()
    trainer = Trainer(rank)
    trainer.run(2)
    added = count_sockets() - sockets
    trainer.optimizer.close()
    for thread in threading.enumerate():
        if thread.name.startswith("dcdgd-"):
            thread.join(10)
    left = count_sockets() - sockets
    dist.barrier()  # a rank that exits closes the default group's sockets on those still counting
    return added, threading.active_count(), left


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="counts sockets through /proc")
def test_sockets_follow_the_degree_and_close_frees_them():
    # For each of two neighbors, one connection and gloo's listener.
    assert set(run_ranks(resources, 3)) == set(run_ranks(resources, 6)) == {(4, 1, 0)}


def scheduling(rank):
    with Trainer(rank).optimizer:
        links = [thread for thread in threading.enumerate() if thread.name == "dcdgd-link"]
        return os.sched_getscheduler(0), {os.sched_getscheduler(t.native_id) for t in links}


@pytest.mark.skipif(sys.platform != "linux", reason="the batch policy is Linux's")
def test_only_the_links_threads_get_the_batch_policy():
    assert run_ranks(scheduling, 2) == [(os.sched_getscheduler(0), {os.SCHED_BATCH})] * 2


def leftovers_of_a_restart(rank):
    store = dist.PrefixStore("torch_dcdgd", store_of(dist.group.WORLD))
    if rank == 0:
        store.set("stale/leader", '{"settings": {}, "checksums": {}}')
        store.set("session", "stale")
    dist.barrier()
    if rank == 0:
        store.wait(["stale/1"])  # rank 1 has joined a session whose leader is dead
    trainer = Trainer(rank)
    trainer.run(2)
    trainer.optimizer.average()
    return trainer.x


def test_set_up_gets_past_the_keys_of_a_killed_run():
    assert torch.equal(*run_ranks(leftovers_of_a_restart, 2))


def one_rank_never_wraps(rank, absent):
    error = None
    if rank != absent:
        with pytest.raises(dcdgd.PeerLostError) as caught:
            Trainer(rank, timeout=2)
        error = caught.value
    dist.barrier()
    return error


@pytest.mark.parametrize("absent", [0, 2])
def test_a_rank_that_never_arrives_is_named(absent):
    errors = [error for error in run_ranks(one_rank_never_wraps, 3, absent) if error]
    assert [error.rank for error in errors] == [absent, absent]
