"""The store's host may freeze or be cut off, which closes no connection."""

import os
import signal
import threading
import time
from datetime import timedelta

import pytest
import torch.distributed as dist

import torch_dcdgd as dcdgd
from tests.ports import free_port
from tests.ranks import CONTEXT
from torch_dcdgd.transport.gloo.bounded_store import BoundedStore
from torch_dcdgd.transport.gloo.connect import connect_pair


def serve(port):
    store = dist.TCPStore("127.0.0.1", port, is_master=True, wait_for_workers=False)
    store.set("up", "yes")
    time.sleep(120)


@pytest.fixture
def frozen():
    server = CONTEXT.Process(target=serve, args=(port := free_port(),))
    server.start()
    try:
        store = dist.TCPStore("127.0.0.1", port, timeout=timedelta(seconds=60))
        assert BoundedStore(store, 60).get("up") == b"yes"
        os.kill(server.pid, signal.SIGSTOP)
        time.sleep(0.3)
        yield store
    finally:
        server.kill()
        server.join(10)
        for thread in threading.enumerate():  # one that woke during the exit would abort it
            if thread.name in ("dcdgd-store", "dcdgd-crew"):
                thread.join(10)


def test_a_call_ends(frozen):
    with pytest.raises(dist.DistNetworkError, match=r"no answer for 0\.1 s"):
        BoundedStore(frozen, 0.1).check(["up"])


def test_the_default_group_keeps_to_its_timeout(frozen):
    with pytest.raises(dist.DistNetworkError, match="rendezvous store gave no answer"):
        dcdgd.init_process_group(store=frozen, rank=1, world_size=2, timeout=0.1)


def test_connecting_names_the_store(frozen, monkeypatch):
    monkeypatch.setattr("torch_dcdgd.transport.gloo.connect._LEAST_GLOO_SECONDS", 0.1)
    with pytest.raises(RuntimeError, match=r"rendezvous store.*went away"):
        connect_pair(frozen, 1, 0, "session", timeout=0.1)


def test_a_trainer_that_meets_or_leaves_names_the_store(frozen, monkeypatch):
    pytest.importorskip("accelerate")
    pytest.importorskip("transformers")
    from torch_dcdgd.transformers import crew

    monkeypatch.setattr(crew, "_LISTEN_SECONDS", 0.05)
    rank = crew.Crew(frozen, 1, 2, timeout=0.2, patience=600)
    with pytest.raises(dcdgd.PeerLostError, match=r"rendezvous store.*to save") as raised:
        rank.meet("save", 5)
    rank.close(raised.value)
    assert raised.value.rank == 0
