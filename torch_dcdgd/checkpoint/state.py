"""The wrapper's entry in a `state_dict`, of tensors and plain containers only."""

import dataclasses
import zlib
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from ..gossip.replica import Replica
from ..stats import Meter
from ..weights.tensors import checksum
from .migration import upgrade

KEY = "dcdgd"
FORMAT_VERSION = 3


def save(meter: Meter, replica: Replica | None) -> dict[str, Any]:
    gossip = None if replica is None else replica.state()
    counts = dataclasses.asdict(meter)
    return {
        "version": FORMAT_VERSION,
        "meter": counts,
        "gossip": gossip,
        # `torch.load` notices no flipped bit, and one in the pull would act as a gradient for ever.
        "checksum": _digest([counts, gossip]),
    }


def _digest(value: Any) -> int:
    """Blind to devices and to kinds of container, which frameworks change as they load."""
    if isinstance(value, Tensor):
        value = f"{value.dtype} {list(value.shape)} {checksum([value.detach().contiguous()])}"
    elif isinstance(value, Mapping):
        value = sorted((str(key), _digest(item)) for key, item in value.items())
    elif isinstance(value, list | tuple):
        value = [_digest(item) for item in value]
    return zlib.crc32(repr(value).encode())


def prepare_load(saved: Any, meter: Meter, replica: Replica | None) -> Callable[[], None]:
    """Check an entry and return the function that loads it, so that a refusal changes nothing.

    `saved` is None for a bare optimizer's checkpoint.
    """
    try:
        if saved is not None and saved["version"] not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"This checkpoint has format version {saved['version']!r}, and this torch_dcdgd "
                f"reads up to {FORMAT_VERSION}. Upgrade torch_dcdgd."
            )
        if saved is not None and saved["checksum"] != _digest([saved["meter"], saved["gossip"]]):
            raise _damaged("its checksum is wrong")
        counts = dataclasses.asdict(meter if saved is None else Meter(**saved["meter"]))
        gossip = None if saved is None else saved["gossip"]
        load_gossip = None
        if replica is not None:
            replica.refresh()
            replica.flush()
            if gossip is not None:
                gossip = upgrade(gossip, saved["version"], replica)
            load_gossip = replica.prepare_load(gossip)
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise _damaged(repr(error)) from error

    def load() -> None:
        vars(meter).update(counts)
        if load_gossip is not None:
            load_gossip()

    return load


def _damaged(cause: str) -> ValueError:
    return ValueError(
        f"The checkpoint's {KEY!r} entry is damaged ({cause}). Load another checkpoint, or delete "
        "that entry to keep only the optimizer's state."
    )
