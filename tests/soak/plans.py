"""A random graph, settings and faults, all drawn from one seed."""

import random
from dataclasses import dataclass

import networkx as nx

import torch_dcdgd as dcdgd
from tests.faults import Fault
from torch_dcdgd.transport.frames import Kind

GRAPHS = ["ring", "line", "star", "torus", "exponential", "complete", "random", "random"]
COMPRESSORS = [dcdgd.Quantizer, dcdgd.Quantizer, dcdgd.Identity, dcdgd.Sparsifier, dcdgd.Hybrid]
ACTIONS = ["kill", "kill", "freeze", "cut", "corrupt", "pause"]
# Frames of these kinds put a fault in the middle of a message, a repair or an average.
MOMENTS = [None, None, Kind.PART, Kind.STEP, Kind.VIEW, Kind.NOTE, Kind.VECTOR, Kind.CREDIT]


@dataclass
class Plan:
    seed: int
    topology: dcdgd.Topology
    settings: dict
    wrappers: int
    steps: list[int]  # for each rank, before the optional average
    averages: bool
    loader: int | None  # a rank that loads other weights on the way
    faults: list[Fault]
    block_values: int
    momentum: float
    laggard: int | None  # a rank whose steps are slow
    evaluator: int | None  # a rank that once works alone for longer than the timeout

    def ranks_hit_by(self, *actions):
        return {fault.rank for fault in self.faults if fault.action in actions}

    def broken_links(self):
        return {frozenset((f.rank, f.peer)) for f in self.faults if f.action in ("cut", "corrupt")}


def draw_plan(seed, most_ranks, timeout):
    draw = random.Random(seed)
    size = draw.randint(3, most_ranks)
    if (name := draw.choice(GRAPHS)) == "random":
        tree = random.Random(seed)
        graph = nx.from_prufer_sequence([tree.randrange(size) for _ in range(size - 2)])
        graph.add_edges_from(draw.sample(range(size), 2) for _ in range(draw.randint(0, size)))
        topology = dcdgd.Topology.from_graph(graph)
    else:
        topology = dcdgd.Topology.named(name, size)
    period = draw.choice([1, 1, 2, 3, 5])
    settings = {
        "compressor": draw.choice(COMPRESSORS)(),
        "period": period,
        "delay": draw.randint(0, period),
        "exact": draw.random() < 0.4,
        "init": draw.choice(["broadcast", "keep"]),
        "on_peer_loss": "continue" if draw.random() < 0.85 else "raise",
        "timeout": timeout,
    }
    faults = []
    for rank in draw.sample(range(size), draw.randint(1, min(3, size - 1))):
        action, moment = draw.choice(ACTIONS), draw.choice(MOMENTS)
        frames = draw.randrange(30 if moment in (None, Kind.PART, Kind.STEP) else 6)
        peer = draw.choice(list(topology.neighbors(rank)))
        seconds = timeout * (0.4 if action == "pause" else 3.5)
        faults.append(Fault(action, rank, frames, moment, peer, seconds))
    uneven = draw.random() < 0.4
    if draw.random() < 0.3:
        settings |= {"delay": "auto", "catch_up": draw.random() < 0.5}
    if seed % 5 == 0:
        settings |= {"period": "auto", "delay": settings["delay"] or 1}
    wrappers = 2 if draw.random() < 0.2 else 1
    if wrappers > 1 and settings["period"] == "auto":
        settings.pop("catch_up", None)  # which is refused
    return Plan(
        seed=seed,
        topology=topology,
        settings=settings,
        wrappers=wrappers,
        steps=[draw.randint(6, 14) if uneven else 10 for _ in range(size)],
        averages=draw.random() < 0.5,
        loader=draw.randrange(size) if draw.random() < 0.2 else None,
        faults=faults,
        block_values=draw.choice([2, 5, 12]),  # of the problem's 12
        momentum=draw.choice([0, 0, 0.6]),
        laggard=draw.randrange(size) if draw.random() < 0.4 else None,
        evaluator=draw.randrange(size) if draw.random() < 0.25 else None,
    )
