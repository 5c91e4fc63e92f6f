"""Messages other than steps: vectors of raw values, and notes of integers."""

import json
from collections.abc import Collection, Iterable, Iterator

import torch
from torch import Tensor

from .frames import Buffer, FrameError, Kind
from .limits import VECTOR_BYTES
from .network import Network


def host_bytes(vector: Tensor) -> memoryview:
    """The raw bytes of a contiguous vector; no copy is made on the CPU."""
    return vector.view(torch.uint8).cpu().numpy().data


def read_vector(payload: Buffer, like: Tensor) -> Tensor:
    if len(payload) != like.nbytes:
        raise FrameError(f"a vector has {len(payload)} bytes where {like.nbytes} were due")
    return torch.frombuffer(payload, dtype=torch.uint8).view(like.dtype).to(like.device)


def require_finite(vector: Tensor) -> Tensor:
    if not vector.isfinite().all():
        raise FrameError("a vector holds NaN or infinity")
    return vector


def chunks(vectors: Iterable[Tensor]) -> Iterator[Tensor]:
    for vector in vectors:
        if vector.numel():
            yield from vector.split(VECTOR_BYTES // vector.element_size())


def pack_integers(numbers: list[int]) -> bytes:
    return json.dumps(numbers, separators=(",", ":")).encode()


def parse_integers(payload: Buffer) -> list[int]:
    try:
        numbers = json.loads(bytes(payload))
    except (ValueError, RecursionError) as error:
        raise FrameError("a control message is not JSON") from error
    if not isinstance(numbers, list) or any(type(number) is not int for number in numbers):
        raise FrameError("a control message is not a list of integers")
    return numbers


def send_note(network: Network, ranks: Collection[int], note: list[int]) -> None:
    network.send(ranks, Kind.NOTE, pack_integers(note))


def receive_notes(
    network: Network, ranks: Collection[int], length: int | None
) -> dict[int, list[int]]:
    notes = {}
    for rank, message in network.receive(ranks, Kind.NOTE).items():
        with network.blaming(rank):
            notes[rank] = parse_integers(message.payload)
            if length not in (None, len(notes[rank])):
                raise FrameError(f"a note has {len(notes[rank])} numbers where {length} were due")
    return notes


def swap_number(network: Network, number: int) -> dict[int, int]:
    """Give every neighbor this number, and return theirs."""
    send_note(network, network.peers, [number])
    return {rank: note[0] for rank, note in receive_notes(network, list(network.peers), 1).items()}
