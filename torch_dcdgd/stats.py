"""What a wrapper reports about its run."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import NamedTuple


@dataclass(frozen=True)
class NeighborStats:
    """One link, as this rank sees it.

    Attributes:
        bytes_sent: this link's share of `Stats.bytes_sent`.
        bytes_received: likewise.
        wait_seconds: time spent blocked while this neighbor's message was missing.
        lag_seconds: how long after this rank's own message the neighbor's matching one has lately
            arrived. It is negative for a neighbor that is ahead.
    """

    bytes_sent: int = 0
    bytes_received: int = 0
    wait_seconds: float = 0.0
    lag_seconds: float = 0.0


@dataclass(frozen=True)
class Stats:
    """A snapshot for one rank. All but the times carry over a checkpoint.

    Attributes:
        steps: calls of `step`.
        bytes_sent: on all links, with headers, key frames and averages, but not heartbeats.
        bytes_received: likewise, counted when they are used.
        bits_per_param: one outgoing step message's bits, with headers, per parameter and step.
        snr: the energy of all differences sent over that of their compression noise.
        wait_seconds: time spent blocked on neighbors.
        live_neighbors: the neighbors that this rank still has a link to.
        live_ranks: the ranks that it can still reach through them, itself included.
        disagreement: the distance from this rank's weights to its neighbors' mean, over the
            distance that they have travelled.
        neighbors: the figures of each link by the neighbor's rank, lost links included.
        period: the period in force, which "auto" keeps fitting.
        delay: likewise. With delay="auto", the longest that a slice may wait.
    """

    steps: int
    bytes_sent: int
    bytes_received: int
    bits_per_param: float
    snr: float
    wait_seconds: float
    live_neighbors: tuple[int, ...]
    live_ranks: tuple[int, ...]
    disagreement: float = 0.0
    neighbors: dict[int, NeighborStats] = field(default_factory=dict, compare=False)
    period: int = field(default=1, compare=False)
    delay: int = field(default=1, compare=False)

    def as_dict(self) -> dict[str, float]:
        """Numbers by name, as TensorBoard and Weights & Biases take them. Ranks are counted."""
        flat = dataclasses.asdict(self)
        for rank, link in flat.pop("neighbors").items():
            flat.update({f"neighbor_{rank}/{name}": value for name, value in link.items()})
        return flat | {name: len(flat[name]) for name in ("live_neighbors", "live_ranks")}

    def __str__(self) -> str:
        lines = [
            f"step {self.steps}, {len(self.live_ranks)} live rank(s), {self.bits_per_param:.3g} "
            f"bits a parameter and step, SNR {self.snr:.3g}, disagreement {self.disagreement:.2g}, "
            f"period {self.period}",
            f"  all links: {_traffic_text(self)}",
        ]
        for rank, link in self.neighbors.items():
            lag = f"lag {1e3 * link.lag_seconds:.1f} ms" if rank in self.live_neighbors else "lost"
            lines.append(f"  rank {rank}: {_traffic_text(link)}, {lag}")
        return "\n".join(lines)


def _traffic_text(counts: Stats | NeighborStats) -> str:
    return (
        f"sent {format_bytes(counts.bytes_sent)}, received {format_bytes(counts.bytes_received)}, "
        f"waited {counts.wait_seconds:.1f} s"
    )


def format_bytes(size: float) -> str:
    power = min(int(math.log10(max(size, 1))) // 3, 3)
    return f"{size / 1000**power:.4g} {('B', 'kB', 'MB', 'GB')[power]}"


class Traffic(NamedTuple):
    """The links' part of `Stats`."""

    bytes_sent: int
    bytes_received: int
    wait_seconds: float
    live_neighbors: tuple[int, ...]
    live_ranks: tuple[int, ...]
    disagreement: float
    neighbors: dict[int, NeighborStats]


@dataclass
class Meter:
    """The running sums behind `Stats`."""

    steps: int = 0
    message_bits: int = 0
    parameter_steps: int = 0
    signal: float = 0.0
    noise: float = 0.0

    def snapshot(self, traffic: Traffic | None, period: int, delay: int) -> Stats:
        """A lone node has no `traffic`."""
        traffic = traffic or Traffic(0, 0, 0.0, (), (0,), 0.0, {})
        bits = self.message_bits / self.parameter_steps if self.parameter_steps else 0.0
        snr = self.signal / self.noise if self.noise else math.inf
        return Stats(
            self.steps,
            bits_per_param=bits,
            snr=snr,
            period=period,
            delay=delay,
            **traffic._asdict(),
        )
