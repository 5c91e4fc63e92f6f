"""The bytes that the peers send. Sender and receiver both know how many values a message has."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

_BLOCK = 256
_MAGNITUDES = torch.tensor([0.0, *(2.0**exponent for exponent in range(-6, 1))])
_BORDERS = (_MAGNITUDES[1:] + _MAGNITUDES[:-1]) / 2
_E3M0_VALUES = torch.cat([_MAGNITUDES, -_MAGNITUDES])


class Code(NamedTuple):
    encode: Callable[[Tensor], bytes]
    decode: Callable[[bytes, int], Tensor]
    bits: float  # a value, in a long message


def _to_bits(numbers: np.ndarray, width: int) -> np.ndarray:
    bits = np.empty((len(numbers), width), np.uint8)
    narrow = numbers.astype(np.min_scalar_type(2**width - 1))
    for place in range(width):  # by columns: numpy is slow along a short last axis
        bits[:, place] = narrow >> place & 1
    return bits.ravel()


def _from_bits(bits: np.ndarray, count: int, width: int) -> np.ndarray:
    numbers = np.zeros(count, np.min_scalar_type(2**width - 1))
    for place in range(width):
        numbers |= bits[place : count * width : width].astype(numbers.dtype) << place
    return numbers.astype(np.int64)


def _bits_of(data: bytes) -> np.ndarray:
    return np.unpackbits(np.frombuffer(data, np.uint8))


def _pack(scales: Tensor, numbers: Tensor, width: int) -> bytes:
    head = scales.bfloat16().view(torch.int16).numpy().tobytes()
    return head + np.packbits(_to_bits(numbers.numpy(), width)).tobytes()


def _unpack(data: bytes, scales: int, count: int, width: int) -> tuple[Tensor, Tensor]:
    head = torch.from_numpy(np.frombuffer(data, np.int16, scales).copy())
    numbers = _from_bits(_bits_of(data[2 * scales :]), count, width)
    return head.view(torch.bfloat16).float(), torch.from_numpy(numbers)


def _blocks(values: Tensor) -> Tensor:
    return functional.pad(values, (0, -len(values) % _BLOCK)).view(-1, _BLOCK)


def _encode_e3m0(values: Tensor) -> bytes:
    """A sign and three bits of exponent, below the largest magnitude of each block."""
    sizes = _blocks(values).abs()
    scales = sizes.amax(1, keepdim=True).bfloat16().float()
    exponents = torch.bucketize(sizes / scales.clamp_min(1e-37), _BORDERS).flatten()
    return _pack(scales.flatten(), exponents[: len(values)] + 8 * (values < 0), 4)


def _decode_e3m0(data: bytes, count: int) -> Tensor:
    scales, numbers = _unpack(data, math.ceil(count / _BLOCK), count, 4)
    return (_blocks(_E3M0_VALUES[numbers]) * scales[:, None]).flatten()[:count]


def _encode_two_bits(values: Tensor) -> bytes:
    """A sign, and the mean of either the smaller or the larger magnitudes of each block."""
    sizes, real = _blocks(values).abs(), _blocks(torch.ones_like(values)) > 0

    def mean(chosen: Tensor) -> Tensor:
        return (sizes * chosen).sum(1) / chosen.sum(1).clamp_min(1)

    large = sizes > mean(real)[:, None]
    levels = torch.stack([mean(real & ~large), mean(large)], 1)
    return _pack(levels.flatten(), large.flatten()[: len(values)] + 2 * (values < 0), 2)


def _decode_two_bits(data: bytes, count: int) -> Tensor:
    levels, numbers = _unpack(data, 2 * math.ceil(count / _BLOCK), count, 2)
    return levels[torch.arange(count) // _BLOCK * 2 + numbers % 2] * (1 - (numbers & 2))


FLOAT32 = Code(
    lambda values: values.numpy().tobytes(),
    lambda data, count: torch.from_numpy(np.frombuffer(data, np.float32, count).copy()),
    32,
)
E3M0 = Code(_encode_e3m0, _decode_e3m0, 4 + 16 / _BLOCK)
TWO_BITS = Code(_encode_two_bits, _decode_two_bits, 2 + 32 / _BLOCK)


def _rice_width(count: int, length: int) -> int:
    return max(0, round(math.log2(length / count * math.log(2))))


def encode_sparse(places: Tensor, values: Tensor, length: int, code: Code) -> bytes:
    """Rice codes of the gaps between the rising `places`, then the values."""
    width = _rice_width(len(places), length)
    gaps = np.diff(places.numpy(), prepend=-1) - 1
    ends = np.cumsum((gaps >> width) + 1)
    unary = np.zeros(ends[-1], np.uint8)
    unary[ends - 1] = 1
    return np.packbits(np.append(_to_bits(gaps, width), unary)).tobytes() + code.encode(values)


@functools.lru_cache(maxsize=128)  # simulated ranks all decode the same messages
def decode_sparse(data: bytes, count: int, length: int, code: Code) -> tuple[Tensor, Tensor]:
    width, bits = _rice_width(count, length), _bits_of(data)
    ends = np.flatnonzero(bits[count * width :])[:count] + 1
    gaps = (np.diff(ends, prepend=0) - 1 << width) + _from_bits(bits, count, width)
    values = code.decode(data[math.ceil((count * width + ends[-1]) / 8) :], count)
    return torch.from_numpy(np.cumsum(gaps + 1) - 1), values


def density_for(bits: float, code: Code) -> float:
    """The share of values that a sparse message can hold, with `bits` for each value there is."""
    low, high = 0.0, 1.0
    for _ in range(40):
        middle = (low + high) / 2
        cost = middle * (math.log2(math.e / middle) + code.bits)
        low, high = (middle, high) if cost <= bits else (low, middle)
    return low
