"""Whole-model transfers over links with a rate and a latency, on the simulator's clock."""

import re
from unittest import mock

import pytest
import torch

import torch_dcdgd as dcdgd
from tests.churn.network import Net
from torch_dcdgd.transport import payloads
from torch_dcdgd.transport.buffers import reused_buffer
from torch_dcdgd.transport.window import Window

CHUNK_BYTES, CHUNKS = 2048, 300


def transfers(chunks_a_second, latency, ranks=2, init="broadcast"):
    """For each rank: the seconds of its start and of its average, and the averaged weights."""
    net, results = Net(latency, chunks_a_second * CHUNK_BYTES), {}

    def train(rank):
        with net.host() as host:
            weights = torch.arange(CHUNKS * CHUNK_BYTES / 4).add(rank).requires_grad_()
            inner = torch.optim.SGD([weights], lr=0)
            with dcdgd.DCDGD(inner, topology="line", init=init) as optimizer:
                started = host.now()
                optimizer.average()
                results[rank] = started, host.now() - started, weights.detach()

    with mock.patch.object(payloads, "VECTOR_BYTES", CHUNK_BYTES):
        dcdgd.simulate(train, ranks)
    return [results[rank] for rank in range(ranks)]


@pytest.mark.parametrize("init", ["broadcast", "keep"])
def test_a_long_link_is_filled_both_ways_and_nothing_is_said(init, caplog):
    start, average, _ = transfers(240, 0.05, init=init)[1]
    assert max(start, average) < 0.8 * CHUNKS / 8 * 0.1  # at eight chunks a round trip
    assert not caplog.messages


def test_an_average_crosses_a_deep_tree():
    expected = torch.arange(CHUNKS * CHUNK_BYTES / 4) + 1.5
    assert all(torch.equal(x, expected) for *_, x in transfers(500, 0.05, 4, "keep"))


@pytest.mark.parametrize(
    ("init", "what"), [("broadcast", "Copying the first weights"), ("keep", "Swapping key frames")]
)
def test_slow_transfers_tell_how_long_remains(init, what, caplog):
    _, average, _ = transfers(5, 0.05, init=init)[1]
    assert average < 1.1 * CHUNKS / 5
    for name in (what, "Averaging the model"):
        pattern = rf"{name} on rank 1: [\d.]+ kB of 614.4 kB, about (\d+) s left"
        left = [int(seconds) for seconds in re.findall(pattern, caplog.text)]
        assert left == pytest.approx([50, 20], abs=4)


def test_a_long_transfer_between_others_is_no_deadlock():
    net = Net(0.05, CHUNK_BYTES)

    def train(rank):
        with net.host() as host:
            weights = torch.full((30 * CHUNK_BYTES // 4,), float(rank == 2), requires_grad=True)
            inner = torch.optim.SGD([weights], lr=0)
            with dcdgd.DCDGD(inner, topology="line", init="keep", timeout=5) as optimizer:
                optimizer.step()
                return host.now()

    with mock.patch.object(payloads, "VECTOR_BYTES", CHUNK_BYTES):
        assert max(dcdgd.simulate(train, 3)) > 5 * 4  # longer than any chain of silent waits


@pytest.mark.parametrize(
    ("round_trip", "rate", "size"), [(0.1, 10, 8), (0.1, 75, 32), (0.1, 1e4, 64), (1e-4, 1e6, 8)]
)
def test_a_window_is_wide_only_while_a_long_link_is_fast(round_trip, rate, size):
    window = Window(8, 64)
    window.note_round_trip(round_trip)
    for index in range(100):
        window.note_arrival(index / rate)
    assert window.size == size
    window.note_arrival(100)
    assert window.size == 8


def test_a_buffer_is_reused_only_once_no_view_is_left():
    tensor = torch.frombuffer(reused_buffer()[:8], dtype=torch.uint8)
    address = tensor.data_ptr()
    other = torch.frombuffer(reused_buffer(), dtype=torch.uint8)
    assert other.data_ptr() != address
    del tensor
    assert torch.frombuffer(reused_buffer(), dtype=torch.uint8).data_ptr() == address
