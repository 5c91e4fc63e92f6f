"""What a joiner gets besides p: the optimizer's state, and any frozen weights that it lacks.

These are several models' worth of bytes, so they are written into the cargo and read in place.
"""

import struct
from typing import IO, Any, cast

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..logs import warn
from ..transport.frames import Buffer, FrameError
from ..transport.streams import Appender, Viewer
from ..weights.tensors import Flat, checksum

_LENGTH = struct.Struct("<Q")  # of the first archive; the optimizer's follows it


def frozen_checksum(frozen: list[Tensor]) -> int:
    return checksum([Flat(tensor).vector for tensor in frozen])


def pack(
    cargo: bytearray, optimizer: Optimizer, frozen: list[Tensor], records: dict[str, Any]
) -> None:
    """`records` are the wrapper's own. An odd optimizer must not cost the donor its run."""
    head = len(cargo)
    cargo += bytes(_LENGTH.size)
    _append({"frozen": [tensor.detach() for tensor in frozen], "records": records}, cargo)
    end = len(cargo)
    _LENGTH.pack_into(cargo, head, end - head - _LENGTH.size)
    try:
        _append(optimizer.state_dict(), cargo)
    except Exception as error:
        del cargo[end:]
        _append(repr(error), cargo)


def unpack(data: Buffer, optimizer: Optimizer, frozen: list[Tensor]) -> dict[str, Any]:
    """Load the optimizer and the frozen weights, and return the wrapper's records."""
    archives = memoryview(data)[_LENGTH.size :]
    try:
        (length,) = _LENGTH.unpack_from(data)
        content = _loaded(archives[:length])
        records = dict(content["records"])
        pairs = list(zip(frozen, content["frozen"], strict=True)) if content["frozen"] else []
        if any(own.shape != theirs.shape for own, theirs in pairs):
            raise ValueError("frozen weights of another shape")
    except Exception as error:  # torch.load raises many kinds
        raise FrameError(f"a handover cannot be read: {error!r}") from error
    for own, theirs in pairs:
        own.detach().copy_(theirs)
    try:
        if isinstance(state := _loaded(archives[length:]), str):
            raise ValueError(state)
        optimizer.load_state_dict(state)
    except Exception as error:
        records.pop("copies", None)
        warn(
            f"This host took the weights, but its {type(optimizer).__name__} starts afresh: the "
            f"donor's state_dict must hold only tensors and plain values, and fit it ({error})"
        )
    if records.get("frozen withheld"):
        warn(
            'Under init="keep", this host keeps its own frozen parameters, and they differ from '
            "its donor's. If the job trained them before it froze them, load those values before "
            'wrapping, or use init="broadcast".'
        )
    return records


def _append(value: Any, cargo: bytearray) -> None:
    torch.save(value, cast(IO[bytes], Appender(cargo)))


def _loaded(data: memoryview) -> Any:
    return torch.load(cast(IO[bytes], Viewer(data)), map_location="cpu", weights_only=True)
