"""Whatever a visitor sends is used or refused. `FUZZ_ROUNDS` makes these longer."""

import os
import random
from collections import deque
from unittest import mock

import pytest
import torch

import torch_dcdgd as dcdgd
from tests.problems import Trainer
from torch_dcdgd.gossip import handover
from torch_dcdgd.gossip.new_edge import JoiningEdge, MutualEdge
from torch_dcdgd.membership.hosts.visit import Greeting, Visit
from torch_dcdgd.membership.view import View
from torch_dcdgd.transport.frames import FrameError, Kind, Message

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 600))


def mutations(sample, seed=0):
    draw = random.Random(seed)
    for _ in range(ROUNDS):
        data = bytearray(sample)
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(data) + 1)
            data[at : at + draw.choice([0, 1, 1, 1, 9999])] = draw.randbytes(draw.choice([0, 1, 1]))
        yield data


def refusals(parse, sample):
    parse(bytearray(sample))
    count = 0
    for data in mutations(sample):
        try:
            parse(data)
        except FrameError:
            count += 1
    return count


def test_greetings_and_views():
    greeting = Greeting(7, 1.5, {"period": 1}).pack()
    assert refusals(Greeting.parse, greeting) > ROUNDS / 2
    for bad in (b"[7,NaN,{}]", b"[7,-1.0,{}]", b"[true,1.0,{}]", b"[" * 100_000):
        with pytest.raises(FrameError):
            Greeting.parse(bad)
    ring, view = dcdgd.Topology.named("ring", 6), View(2, frozenset([((0, 3), 2), ((1, 2), 1)]))
    assert View.parse(view.pack(), ring, bridges=True) == view
    assert refusals(lambda data: View.parse(data, ring, bridges=True), view.pack()) > ROUNDS / 2
    with pytest.raises(FrameError, match="not in the graph"):
        View.parse(view.pack(), ring)


def test_messages_in_any_order():
    draw, hello, refused = random.Random(0), Greeting(None, 0.0, {}), 0
    kinds = [kind for kind in Kind if kind >= Kind.HELLO]
    payloads = [hello.pack(), b"", b"[3]", b"[-1]", b"[1,2]", b"\xff" * 40]
    for _ in range(ROUNDS):
        visit = Visit(mock.Mock(), 1, None, hello, 100, lambda: 0.0)
        messages = [(Kind.HELLO, hello.pack())] * (draw.random() < 0.9)
        messages += [(draw.choice(kinds), draw.choice(payloads)) for _ in range(4)]
        try:
            for kind, payload in messages:
                visit.peer.on_visit(Message(kind, payload, 0, 0))
        except FrameError:
            refused += 1
        assert len(visit.delivery.data) <= 100
    assert ROUNDS / 2 < refused < ROUNDS


@pytest.mark.parametrize("kind", [MutualEdge, JoiningEdge])
def test_traces_and_snapshots(kind):
    def run(rank):
        trainer, sent, traces = Trainer(rank, on_peer_loss="continue"), [], deque()
        edge = trainer.optimizer._replica.open_edge(kind, 1 - rank, traces, sent.append)
        snapshot = bytes(edge.snapshot())
        trainer.step()

        def hear(trace):
            traces.append(trace)
            edge.hear_traces()

        def receive(cargo):
            edge._own = snapshot
            edge.receive(cargo)

        return refusals(hear, sent[0]), refusals(receive, snapshot)

    assert all(0 < count < ROUNDS for count in dcdgd.simulate(run, 2)[0])


@pytest.mark.filterwarnings("ignore")
def test_handovers():
    weight, frozen = torch.ones(3, requires_grad=True), [torch.ones(2)]
    weight.grad, adam = torch.ones(3), torch.optim.Adam([weight])
    adam.step()
    handover.pack(sample := bytearray(), adam, frozen, {"disagreement": None})
    assert refusals(lambda data: handover.unpack(data, adam, frozen), sample) > 0
