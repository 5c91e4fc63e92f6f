"""What a loss and a join cost the other hosts, at 11M parameters on 20 Mbit/s."""

import itertools

import torch

import torch_dcdgd as dcdgd
from bench.churn.crew import Crew, Seat, crew_of, lasting

PARAMETERS, HOSTS, MEGABITS = 11_000_000, 4, 20
STEP_SECONDS, PERIOD = 0.5, 8  # gossip then fills half of each uplink
_CALM_STEPS = 48


def _train(seat: Seat) -> None:
    torch.manual_seed(0)
    weights = [torch.randn(PARAMETERS // 10).requires_grad_() for _ in range(10)]
    inner = torch.optim.AdamW(weights, 1e-4, fused=True)
    noise = torch.randn(2 * len(weights[0]), generator=torch.Generator().manual_seed(seat.rank))
    optimizer = dcdgd.DCDGD(inner, group=seat.group(), period=PERIOD, on_peer_loss="continue")
    while not seat["stop"]:
        with lasting(STEP_SECONDS):
            for weight in weights:
                start = int(torch.randint(len(weight), ()))
                weight.grad = noise[start : start + len(weight)]
        optimizer.step()
        seat["steps"] += 1
        seat["neighbors"] = sum(1 << rank for rank in optimizer.stats.live_neighbors)


def _after_steps(crew: Crew, count: int) -> tuple[float, float]:
    """The time and the steps of host 0, which neighbors the victim, once it has taken more."""
    goal = crew.seats[0]["steps"] + count
    return crew.until(lambda: crew.seats[0]["steps"] >= goal), goal


def measure() -> dict[str, float]:
    """Each cost is the time that host 0 took, less that of as many undisturbed steps."""
    with crew_of(_train, HOSTS, MEGABITS) as crew:
        marks = [_after_steps(crew, PERIOD), _after_steps(crew, _CALM_STEPS)]
        crew.kill(1)
        marks.append(_after_steps(crew, PERIOD))
        crew.until(lambda: crew.seats[0]["neighbors"] == 0b1100)
        marks.append(_after_steps(crew, 2))
        crew.start(1)
        joined = crew.until(lambda: crew.seats[1]["neighbors"])
        crew.until(lambda: crew.seats[1]["neighbors"] == 0b0101)
        marks.append(_after_steps(crew, 4))
    spans = [(b[0] - a[0], b[1] - a[1]) for a, b in itertools.pairwise(marks)]
    pace = spans[0][0] / spans[0][1]
    result = {"seconds a step": pace, "seconds until the joiner trains": joined - marks[3][0]}
    for name, (seconds, steps) in zip(("loss", "closing the ring", "join"), spans[1:], strict=True):
        result |= {f"{name}: seconds lost": seconds - steps * pace, f"{name}: lasts": seconds}
    return result
