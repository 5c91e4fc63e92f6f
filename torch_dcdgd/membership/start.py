"""A wrapper's start: check that the ranks fit together, connect them, and share first weights."""

import functools
from collections.abc import Collection
from typing import Any

from ..errors import GossipError
from ..gossip.replica import Replica
from ..transport import rendezvous
from ..transport.fabric import StoreFabric
from ..transport.frames import VERSION, chain
from ..transport.network import Network
from ..weights.layout import WHOLE
from ..weights.tensors import Flat, checksum
from .roster import Roster, ViewChanged
from .tree import Tree


def describe(replica: Replica) -> dict[str, Any]:
    """What must be equal on all ranks."""
    layout, settings = replica.layout, replica.settings
    shared: dict[str, Any] = {"wire version": VERSION, **settings.shared(), **layout.description}
    shared["parameter names"] = [
        name for group in replica.groups for name in group.get("param_names", [])
    ]
    if settings.init == "broadcast":
        shared["frozen parameters"] = [Flat(tensor).description for tensor in layout.frozen]
    return shared


class FirstWeights:
    def __init__(self, replica: Replica) -> None:
        self._replica, self._broadcasts = replica, replica.settings.init == "broadcast"
        self._flats = {"trainable": replica.layout.flats}
        if self._broadcasts:
            self._flats["frozen"] = [Flat(tensor) for tensor in replica.layout.frozen]
        each = {name: [checksum([f.vector]) for f in flats] for name, flats in self._flats.items()}
        self.checksums = {name: _combined(values) for name, values in each.items()}
        self.checksums["unordered"] = _combined(sorted(each["trainable"]))

    def require_one_order(self, differing: Collection[str]) -> None:
        if self._broadcasts and "trainable" in differing and "unordered" not in differing:
            raise GossipError(
                "Ranks give their optimizers the same parameters in different orders. Build the "
                "parameter groups from a list, or sort them: a set's order differs between "
                "processes."
            )

    def share(self, tree: Tree, differing: Collection[str]) -> None:
        """Leaves the replica in need of key frames if ranks keep weights that differ."""
        if "trainable" in differing and not self._broadcasts:
            self._replica.intact = False
            return
        flats = [flat for name in self._flats if name in differing for flat in self._flats[name]]
        vectors, layout = [flat.vector for flat in flats], self._replica.layout
        if layout.shard != WHOLE:  # each value crosses a link once; the host's ranks do the rest
            blocks = layout.blocks if "trainable" in differing else []
            frozen = (
                self._flats["frozen"] if "frozen" in differing and not layout.shard.number else []
            )
            vectors = [*(v for block in blocks for v in block.views), *(f.vector for f in frozen)]
        tree.broadcast(vectors)
        for flat in flats:
            flat.store()
        self._replica.adopt_common_weights()


def join_ranks(fabric: StoreFabric, network: Network, roster: Roster, replica: Replica) -> None:
    weights, timeout = FirstWeights(replica), replica.settings.timeout
    session, differing = rendezvous.meet(fabric, describe(replica), weights.checksums, timeout)
    weights.require_one_order(differing)
    network.connect(fabric, session)
    try:
        weights.share(roster.tree(), differing)
    except ViewChanged:
        raise GossipError(
            "A rank was lost before all had rank 0's weights; start the run again. "
            + "; ".join(roster.faults)
        ) from None


def _combined(checksums: list[int]) -> int:
    return functools.reduce(lambda total, value: chain(value, total), checksums, 0)
