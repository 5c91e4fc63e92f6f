"""Hosts that start late, die and restart, lose links for a while, and lag: all from one seed."""

import random
from dataclasses import dataclass
from typing import NamedTuple

import torch_dcdgd as dcdgd

GRAPHS = ["ring", "ring", "ring", "line", "star", "complete", "exponential"]


class Outage(NamedTuple):
    action: str  # late, kill, power (a death that closes no socket), or cut
    rank: int
    start: float
    end: float
    peer: int | None = None  # of a cut; None cuts the host off from all


@dataclass
class Plan:
    seed: int
    topology: dcdgd.Topology
    settings: dict
    momentum: float
    step_seconds: list[float]
    faults: list[Outage]
    average_at: float | None  # all hosts average once, in the midst of it
    block_values: int

    def is_cut(self, a, b, seconds):
        return any(
            fault.action == "cut"
            and fault.start <= seconds < fault.end
            and fault.rank in (a, b)
            and fault.peer in (None, a, b)
            for fault in self.faults
        )

    def deaths(self, rank):
        return [f for f in self.faults if f.rank == rank and f.action != "cut"]


def draw_plan(seed, most_ranks, timeout):
    draw = random.Random(seed)
    size = draw.randint(3, most_ranks)
    topology = dcdgd.Topology.named(draw.choice(GRAPHS), size)
    period = draw.choice([1, 2, 3, 5])
    settings = {
        "compressor": draw.choice([dcdgd.Quantizer, dcdgd.Quantizer, dcdgd.Identity])(),
        "period": period,
        "delay": draw.choice([draw.randint(0, period), "auto"]),
        "catch_up": draw.random() < 0.2,
        "exact": draw.random() < 0.4,
        "on_peer_loss": "continue",
        "timeout": timeout,
    }
    faults = []
    for rank in draw.sample(range(size), draw.randint(1, min(3, size - 2))):
        action = draw.choice(["late", "kill", "kill", "power", "cut", "cut"])
        start = 0.0 if action == "late" else draw.uniform(0.3, 2.5) * timeout
        end = start + draw.choice([0.05, 0.4, 1.3, 2.0]) * timeout
        peer = draw.choice([None, *topology.neighbors(rank)])
        faults.append(Outage(action, rank, start, end, peer))
        if action != "cut" and draw.random() < 0.3:  # again, perhaps while it joins
            again = end + draw.uniform(0.01, 0.5) * timeout
            faults.append(Outage("kill", rank, again, again + 0.1 * timeout))
    laggard = draw.randrange(2 * size)
    if seed % 5 == 0:
        settings |= {"period": "auto", "delay": settings["delay"] or 1}
    return Plan(
        seed=seed,
        topology=topology,
        settings=settings,
        momentum=draw.choice([0, 0, 0.6]),
        step_seconds=[timeout / 4 * (3 if rank == laggard else 1) for rank in range(size)],
        faults=faults,
        average_at=draw.uniform(0.5, 3) * timeout if draw.random() < 0.25 else None,
        block_values=draw.choice([2, 5, 12]),
    )
