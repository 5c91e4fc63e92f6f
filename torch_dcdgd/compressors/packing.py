"""Fields of a message: counts, floats, Rice-coded integers and zstd-coded bytes."""

import queue
from collections.abc import Callable

import numpy as np
import torch
import zstandard
from torch import Tensor

from .. import kernels
from .base import MessageError
from .chunks import SHORT

# Does the entropy coding of a rounded vector, later and on any thread. It owns all that it reads.
Pack = Callable[[], bytes]

# Symbols have few long repeats, so zstd is set to spend its time on Huffman coding alone.
_ZSTD_PARAMETERS = zstandard.ZstdCompressionParameters(
    strategy=zstandard.STRATEGY_FAST,
    window_log=17,
    hash_log=6,
    chain_log=6,
    search_log=1,
    min_match=7,
    write_content_size=True,
)
# A zstd context is large and serves one thread at a time, so callers borrow one.
_idle_compressors: queue.SimpleQueue[zstandard.ZstdCompressor] = queue.SimpleQueue()
_idle_decompressors: queue.SimpleQueue[zstandard.ZstdDecompressor] = queue.SimpleQueue()
_MAX_IDLE = 4

_BIT_VALUES = 1 << np.arange(63, dtype=np.int64)


def ready(message: bytes) -> Pack:
    """For a message that needs no more work."""
    return lambda: message


def bytes_to_tensor(data: bytes | memoryview) -> Tensor:
    if len(data) == 0:
        return torch.empty(0, dtype=torch.uint8, device="cpu")
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def tensor_to_bytes(message: Tensor) -> memoryview:
    if not isinstance(message, Tensor):
        raise TypeError(f"A message must be a 1-D uint8 tensor, not {type(message).__name__}.")
    if message.dtype != torch.uint8 or message.dim() != 1:
        raise MessageError(
            f"A message must be a 1-D uint8 tensor, not {message.dim()}-D {message.dtype}."
        )
    return message.cpu().contiguous().numpy().data


def pack_count(count: int) -> bytes:
    """Seven bits a byte, lowest first; the top bit says that more follow."""
    packed = bytearray()
    while count >= 128:
        packed.append(count & 127 | 128)
        count >>= 7
    packed.append(count)
    return bytes(packed)


def pack_floats(values: Tensor) -> bytes:
    return values.view(torch.uint8).cpu().numpy().tobytes() if values.numel() else b""


def zigzag(values: np.ndarray) -> np.ndarray:
    """Map the int64 values 0, -1, 1, -2, ... to 0, 1, 2, 3, ..."""
    return (values << 1) ^ (values >> 63)


def unzigzag(values: np.ndarray) -> np.ndarray:
    return (values >> 1) ^ -(values & 1)


def rice_width(values: np.ndarray) -> int:
    """The number of plain low bits that about minimises the Rice code of `values`."""
    mean = float(np.add.reduce(values, dtype=np.float64)) / len(values)
    return min(int(0.9 * mean).bit_length() - 1, 62) if mean > 2.3 else 0


def pack_rice(values: np.ndarray, width: int) -> bytes:
    """The low `width` bits of every value, then the rest of every value in unary."""
    if kernels.compiled:
        return kernels.compiled.pack_rice(np.ascontiguousarray(values), width)
    low_bits = len(values) * width
    ends = ((values >> width) + 1).cumsum()
    bits = np.zeros(low_bits + ends[-1], np.uint8)
    bits[ends + (low_bits - 1)] = 1
    if width:
        columns = values.view(np.uint8).reshape(-1, 8)
        bits[:low_bits] = np.unpackbits(columns, axis=1, count=width, bitorder="little").ravel()
    return np.packbits(bits, bitorder="little").tobytes()


def _unpack_rice(window: np.ndarray, count: int, width: int) -> tuple[bytes, int, int] | None:
    """The values, the bits used and the longest unary part. None if the window is too short."""
    low_bits = count * width
    bits = np.unpackbits(window, bitorder="little")
    ends = bits[low_bits:].view(np.bool_).nonzero()[0][:count]
    if len(ends) < count:
        return None
    values = ends.copy()
    values[1:] -= ends[:-1] + 1
    longest = int(values.max())
    if width:
        values <<= width
        values += bits[:low_bits].reshape(count, width) @ _BIT_VALUES[:width]
    return values.tobytes(), low_bits + int(ends[-1]) + 1, longest


def pack_integers(values: np.ndarray) -> bytes:
    """Non-negative int64 values, whose number the reader knows."""
    if len(values) == 0:
        return b""
    if len(values) > SHORT:
        itemsize = np.min_scalar_type(int(values.max())).itemsize
        return bytes([itemsize]) + pack_planes(values.astype(f"u{itemsize}"))
    width = rice_width(values)
    return bytes([width]) + pack_rice(values, width)


def pack_planes(symbols: np.ndarray) -> bytes:
    """Integers whose number and size the reader knows, as one zstd frame for each byte of them."""
    planes = symbols.view(np.uint8).reshape(-1, symbols.itemsize).T
    return b"".join(_pack_zstd(np.ascontiguousarray(plane)) for plane in planes)


def _pack_zstd(plane: np.ndarray) -> bytes:
    try:
        compressor = _idle_compressors.get_nowait()
    except queue.Empty:
        compressor = zstandard.ZstdCompressor(compression_params=_ZSTD_PARAMETERS)
    frame = compressor.compress(plane.data)
    if _idle_compressors.qsize() < _MAX_IDLE:
        _idle_compressors.put(compressor)
    return pack_count(len(frame)) + frame


class Reader:
    """Takes fields from the front of an untrusted message, or raises MessageError."""

    def __init__(self, message: bytes | memoryview) -> None:
        self._data = memoryview(message)
        self._position = 0

    def take(self, size: int) -> memoryview:
        start, self._position = self._position, self._position + size
        if self._position > len(self._data):
            raise self._truncated()
        return self._data[start : self._position]

    def rest(self) -> memoryview:
        return self.take(len(self._data) - self._position)

    def finish(self) -> None:
        if extra := len(self._data) - self._position:
            raise MessageError(f"The message has {extra} bytes after its end.")

    def byte(self) -> int:
        return self.take(1)[0]

    def count(self, limit: int) -> int:
        count = 0
        for shift in range(0, 63, 7):
            byte = self.byte()
            count |= (byte & 127) << shift
            if byte < 128:
                break
        if byte >= 128 or count > limit:
            raise MessageError(f"The message gives a count of {count}, where at most {limit} fit.")
        return count

    def floats(self, count: int, dtype: torch.dtype, within: torch.dtype | None = None) -> Tensor:
        """Values of `dtype` that are finite, also after rounding to `within`."""
        if count == 0:
            return torch.empty(0, dtype=dtype, device="cpu")
        values = torch.frombuffer(bytearray(self.take(count * dtype.itemsize)), dtype=dtype)
        array = (values if dtype.itemsize >= 4 else values.float()).numpy()
        largest = torch.finfo(within or dtype).max
        # As Python floats, since numpy 1 warns when it compares a signaling NaN.
        if not (float(array.max()) <= largest and float(array.min()) >= -largest):
            raise MessageError("The message holds NaN, infinity or a value that overflows.")
        return values

    def rice(self, count: int, width: int) -> np.ndarray:
        # With the width that `rice_width` picks, unary parts average under 4 bits.
        window = self._data[self._position : self._position + count * (width + 4) // 8 + 1]
        unpack = kernels.compiled.unpack_rice if kernels.compiled else _unpack_rice
        if (unpacked := unpack(np.frombuffer(window, np.uint8), count, width)) is None:
            raise self._truncated()
        values, used, longest = unpacked
        if self.take((used + 7) // 8)[-1] >> ((used - 1) % 8 + 1):
            raise MessageError("The message has stray bits after a list of integers.")
        if longest >> (63 - width):
            raise MessageError("The message holds an integer of more than 63 bits.")
        return np.frombuffer(values, np.int64)

    def integers(self, count: int) -> np.ndarray:
        if count == 0:
            return np.empty(0, np.int64)
        width = self.byte()
        if count <= SHORT and width <= 62:
            return self.rice(count, width)
        if count > SHORT and width in (1, 2, 4, 8):
            values = self.planes(count, width).view(f"u{width}").astype(np.int64)
            if width < 8 or values.min() >= 0:
                return values
        raise MessageError(f"The message holds integers of an impossible width, {width}.")

    def planes(self, count: int, itemsize: int) -> np.ndarray:
        """Signed integers of `itemsize` bytes, read-only."""
        planes = [self._zstd(count) for _ in range(itemsize)]
        return (planes[0] if itemsize == 1 else np.stack(planes, 1).ravel()).view(f"i{itemsize}")

    def _zstd(self, size: int) -> np.ndarray:
        frame = self.take(self.count(len(self._data)))
        try:
            decompressor = _idle_decompressors.get_nowait()
        except queue.Empty:
            decompressor = zstandard.ZstdDecompressor()
        try:
            stated = zstandard.frame_content_size(frame)
            if stated != size:
                raise MessageError(f"The message expands to {stated} bytes instead of {size}.")
            data = decompressor.decompress(frame, allow_extra_data=False)
        except zstandard.ZstdError as error:
            raise MessageError(f"The message's zstd frame is damaged: {error}") from error
        if _idle_decompressors.qsize() < _MAX_IDLE:
            _idle_decompressors.put(decompressor)
        return np.frombuffer(data, np.uint8)

    def _truncated(self) -> MessageError:
        return MessageError(f"The message is cut short or damaged ({len(self._data)} bytes).")
