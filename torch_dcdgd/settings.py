"""The wrapper's arguments, checked."""

import functools
import math
import numbers
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from .compressors import Quantizer
from .compressors.codec import Codec
from .logs import log
from .stability import MOMENTUM_SNR, stable_strength
from .topology import Topology, resolve_topology

DEFAULT_TIMEOUT_SECONDS = 300.0
DEFAULT_PATIENCE_SECONDS = 1800.0
# At a whole weight, a ring that loses a rank could need a higher SNR than it did before.
_BRIDGE_SHARE = 0.5
_MOST_SHARES = 4


@dataclass(frozen=True)
class Settings:
    method: str
    topology: Topology
    codec: Codec
    period: int | None  # None: fitted to the link
    delay: int  # the least under a fitted period; else with `on_arrival`, the longest
    on_arrival: bool
    catch_up: bool
    exact: bool
    momentum: float
    strength: float  # the factor on the graph's weights that keeps momentum stable
    share_moments: bool
    offload: bool
    init: str
    seed: int
    timeout: float
    patience: float
    on_peer_loss: str
    rejoins: bool  # whether lost hosts and links may come back

    @classmethod
    def checked(cls, method: str, world_size: int, *, can_relink: bool, **given: Any) -> "Settings":
        topology = resolve_topology(given["topology"], world_size)
        compressor = Quantizer() if given["compressor"] is None else given["compressor"]
        period = _integer_or_auto("period", given["period"])
        catch_up = bool(_choice("catch_up", given["catch_up"], (False, True)))
        delay = _integer_or_auto("delay", given["delay"])
        on_peer_loss = _choice("on_peer_loss", given["on_peer_loss"], ("raise", "continue"))
        _require_timetable(period, delay)
        timeout = _seconds("timeout", given["timeout"], DEFAULT_TIMEOUT_SECONDS)
        patience = _seconds("patience", given["patience"], DEFAULT_PATIENCE_SECONDS)
        if patience < timeout and patience != DEFAULT_PATIENCE_SECONDS:
            log.warning(
                "patience=%g counts as %g, since it is never less than timeout.", patience, timeout
            )
        exact = bool(_choice("exact", given["exact"], (False, True)))
        momentum = _momentum(given["momentum"])
        codec = Codec(compressor, MOMENTUM_SNR if momentum else topology.default_snr)
        if momentum and codec.snr is None:
            raise ValueError(
                f"momentum feeds compression noise back, so it needs a guaranteed SNR, and "
                f"{codec.description} has none. Use Quantizer(), or leave momentum at 0."
            )
        return cls(
            method=method,
            topology=topology,
            codec=codec,
            period=period,
            delay=(period or 1) if catch_up or delay is None else delay,
            on_arrival=catch_up or delay is None,
            catch_up=catch_up,
            exact=exact,
            momentum=momentum,
            strength=stable_strength(topology, momentum, codec.snr, exact) if momentum else 1.0,
            share_moments=bool(_choice("share_moments", given["share_moments"], (False, True))),
            offload=bool(_choice("offload", given["offload"], (False, True))),
            init=_choice("init", given["init"], ("broadcast", "keep")),
            seed=0 if given["seed"] is None else _integer("seed", given["seed"]),
            timeout=timeout,
            patience=max(patience, timeout),
            on_peer_loss=on_peer_loss,
            rejoins=can_relink and on_peer_loss == "continue",
        )

    @functools.cached_property
    def closes_gaps(self) -> bool:
        """Whether the graph is a ring in the order of the ranks, and may link past lost ones."""
        size, neighbors = self.topology.world_size, self.topology.neighbors
        return self.rejoins and all(
            neighbors(rank).keys() == {(rank - 1) % size, (rank + 1) % size} for rank in range(size)
        )

    @functools.cached_property
    def repairs_locally(self) -> bool:
        """It takes a copy of the model for each neighbor but one, too many on a dense graph."""
        if self.on_peer_loss != "continue" or self.rejoins:
            return self.rejoins
        ranks = range(self.topology.world_size)
        return all(len(self.topology.neighbors(rank)) <= _MOST_SHARES for rank in ranks)

    def weights(self, rank: int) -> dict[int, float]:
        """Of every link that this rank may come to have."""
        topology = self.topology
        weights = dict(topology.neighbors(rank))
        if self.closes_gaps:
            ranks = range(topology.world_size)
            bridge = _BRIDGE_SHARE * min(min(topology.neighbors(r).values()) for r in ranks)
            weights |= {other: bridge for other in ranks if other != rank and other not in weights}
        return {other: self.strength * weight for other, weight in weights.items()}

    def of_recurrence(self) -> dict[str, Any]:
        """What gossip state depends on. A checkpoint resumes bit for bit only if these match."""
        return {
            "method": self.method,
            "topology": self.topology.fingerprint,
            "compressor": self.codec.description,
            "period": self.period or "auto",
            "delay": self.delay,
            "exact": self.exact,
            # Only where set, so that the checkpoints of releases without them still match.
            **({"momentum": self.momentum, "strength": self.strength} if self.momentum else {}),
            **({"share_moments": True} if self.share_moments else {}),
            **({"delay is auto": True} if self.on_arrival else {}),
        }

    def shared(self) -> dict[str, Any]:
        """What must be equal on all ranks."""
        return {
            **self.of_recurrence(),
            "topology": (
                f"a graph that joins rank 0 to {list(self.topology.neighbors(0))[:8]} "
                f"(weights {self.topology.fingerprint})"
            ),
            "momentum": self.momentum,
            "share_moments": self.share_moments,
            "delay is auto": self.on_arrival,
            "init": self.init,
            "on_peer_loss": self.on_peer_loss,
        }


def _require_timetable(period: int | None, delay: int | None) -> None:
    if period is not None and period < 1:
        raise ValueError(f"period must be at least 1, not {period}.")
    if period is None and delay is not None and delay < 1:
        raise ValueError(
            f'period="auto" hides gossip behind the next steps, which delay={delay} forbids. '
            "Leave delay out, or give a number as the period."
        )
    if period is not None and delay is not None and not 0 <= delay <= period:
        raise ValueError(f"delay must be from 0 to period ({period}), not {delay}.")


def _integer_or_auto(name: str, value: Any) -> int | None:
    is_auto = isinstance(value, str) and value == "auto"
    return None if is_auto else _integer(name, value, ' or "auto"')


def _integer(name: str, value: Any, other_forms: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer{other_forms}, not {value!r}.")
    return int(value)


def _momentum(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"momentum must be a number, not {value!r}.")
    if not 0 <= float(value) < 1:
        raise ValueError(f"momentum must be at least 0 and below 1, such as 0.8, not {value!r}.")
    return float(value)


def _choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def _seconds(name: str, value: Any, default: float) -> float:
    if value is None:
        return default
    seconds: Any = value.total_seconds() if isinstance(value, timedelta) else value
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real):
        raise TypeError(f"{name} must be seconds or a timedelta, not {value!r}.")
    if not 0 < float(seconds) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}.")
    return float(seconds)
