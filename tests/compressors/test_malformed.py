"""A decoder given any bytes either returns finite values or raises MessageError."""

import os
import random
import tracemalloc

import numpy as np
import pytest
import torch
import zstandard

from torch_dcdgd.compressors import Hybrid, Identity, Quantizer, Sparsifier, Ternary, grid
from torch_dcdgd.compressors.base import MessageError
from torch_dcdgd.compressors.codec import Codec
from torch_dcdgd.compressors.packing import (
    Reader,
    bytes_to_tensor,
    pack_count,
    pack_integers,
    pack_planes,
)
from torch_dcdgd.compressors.pieces import piece_sizes
from torch_dcdgd.compressors.step_search import step_to_code

from .inputs import COMPRESSORS, Coarse, gaussian, heavy_tailed, in_pieces, seeded

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "60"))
EVERY_LAYOUT = [*COMPRESSORS, Quantizer(0.3), Quantizer(1e3), Quantizer(1e6), Hybrid(300)]

pytestmark = pytest.mark.filterwarnings("error")


def decode(compressor, data, like):
    return compressor.decode(bytes_to_tensor(data), like)


def encode(compressor, vector):
    return compressor.encode(vector, seeded()).numpy().tobytes()


def mutate(message, rng):
    data = bytearray(message)
    for _ in range(rng.choice([1, 1, 2, 5])):
        # Most structure is at the front.
        at = rng.randrange(min(len(data), rng.choice([4, 16, 10**9])) or 1)
        kind = rng.randrange(6)
        if kind < 2 and data:
            data[at] ^= 1 << rng.randrange(8)
        elif kind == 2:
            data[at : at + 1] = rng.randbytes(1)
        elif kind == 3:
            run = rng.randint(1, 9)
            data[at : at + run] = rng.choice([b"\0", b"\xff", b"\x7f"]) * run
        elif kind == 4:
            data[at : at + rng.randint(0, 4)] = rng.randbytes(rng.randint(0, 4))
        else:
            data[at:] = rng.randbytes(rng.choice([0, 5, len(data) - at]))
    return bytes(data)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.float16], ids=str)
@pytest.mark.parametrize("compressor", EVERY_LAYOUT, ids=repr)
def test_fuzz(compressor, dtype):
    rng = random.Random(0)
    refused = 0
    for count, rounds in ((1, ROUNDS), (57, ROUNDS), (1501, ROUNDS), (60_001, ROUNDS // 10)):
        vector = (gaussian(count) * gaussian(count, 1).exp()).to(dtype)
        message = encode(compressor, vector)
        for _ in range(rounds):
            try:
                decoded = decode(compressor, mutate(message, rng), vector)
            except MessageError:
                refused += 1
            else:
                assert decoded.shape == vector.shape and decoded.isfinite().all()
    assert refused > ROUNDS / 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    "compressor", [Quantizer(0.01), Quantizer(3), Quantizer(1e6), Ternary(), Coarse()], ids=repr
)
@pytest.mark.parametrize("twin", [False, True], ids=["kernels", "torch"])
def test_fuzz_with_pieces(compressor, dtype, twin, request):
    if twin:
        request.getfixturevalue("without_numpy")
    rng, codec, refused = random.Random(0), Codec(compressor, 3), 0
    for last, tiny in ((40, 1e-3), (1500, 1e-3), (1500, torch.finfo(dtype).tiny / 8)):
        sizes = piece_sizes([1, 7, 3, last])
        vector = in_pieces(sizes, [1e30, tiny, 0, 1], dtype)
        message = codec.round(vector, seeded(), sizes)[0]()
        for data in [*(message[:-1][:length] for length in (*range(20), None)), message + b"\0"]:
            with pytest.raises(MessageError):
                codec.parse(data, vector, sizes)
        for _ in range(ROUNDS):
            try:
                parsed = codec.parse(mutate(message, rng), vector, sizes)
            except MessageError:
                refused += 1
            else:
                codec.accumulate(vector.zero_(), [(1.0, parsed)])
                assert vector.isfinite().all()
    assert refused > ROUNDS / 2


def test_the_steps_of_pieces_are_checked():
    codec, out, sizes = Codec(Quantizer(), 3), torch.zeros(3), piece_sizes([2, 1])

    def message(codes, integer=1, exact=b""):
        escape = one_escape(0, 2 * integer - 1)
        return bytes([5, grid.SPARSE]) + np.array(codes, "<u2").tobytes() + escape + exact

    valid = message([0x8000, 0xFF00], exact=np.float32(7).tobytes())
    codec.accumulate(out, [(1.0, codec.parse(valid, out, sizes))])
    assert out.tolist() == [2, 0, 7]
    for data, cause in [
        (message([0x8000, 0xFF01]), "out of range"),
        (message([0xFE00, 0], integer=2), "overflow"),
        (message([0x8000, 0xFF00], exact=np.float32("nan").tobytes()), "NaN"),
    ]:
        with pytest.raises(MessageError, match=cause):
            codec.parse(data, out, sizes)
    with pytest.raises(MessageError, match="mode"):
        codec.parse(valid, out)
    with pytest.raises(MessageError, match="impossible scale"):
        Codec(Coarse(), 3).parse(bytes([0, 254]) + encode(Coarse(), out), out, sizes)


@pytest.mark.parametrize("count", [1, 57, 1501])
@pytest.mark.parametrize("compressor", EVERY_LAYOUT, ids=repr)
def test_truncated_and_extended_messages_are_refused(compressor, count):
    vector = heavy_tailed(count).float()
    message, codec = encode(compressor, vector), Codec(compressor, 3)
    lengths = {*range(min(len(message), 24)), len(message) // 2, len(message) - 1}
    for data in [*(message[:length] for length in lengths), message + b"\0", message + message]:
        with pytest.raises(MessageError):
            codec.parse(data, vector)


@pytest.mark.parametrize("compressor", COMPRESSORS[1:], ids=repr)
def test_unknown_mode_is_refused(compressor):
    vector = gaussian(57).float()
    with pytest.raises(MessageError, match="mode"):
        decode(compressor, b"\x07" + encode(compressor, vector)[1:], vector)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(
    ("compressor", "before", "after"),
    [
        (Identity(), b"", b""),
        (Quantizer(), b"\0", b""),
        (Sparsifier(), b"\x01\x01", b""),
        (Ternary(), b"\x08", b"\x04"),
        (Hybrid(), b"\x01\0\0\x04", b""),
    ],
    ids=repr,
)
def test_non_finite_values_are_refused(compressor, before, after, bad):
    like = torch.zeros(1)
    assert decode(compressor, before + np.float32(2).tobytes() + after, like).item() == 2
    with pytest.raises(MessageError, match="NaN"):
        decode(compressor, before + np.float32(bad).tobytes() + after, like)


def quantizer_header(layout, step=1.0):
    return (layout | step_to_code(step) << 5).to_bytes(3, "little")


def one_escape(position, code):
    return b"\x01" + pack_integers(np.array([position])) + pack_integers(np.array([code]))


def test_escapes_are_checked():
    like, header = torch.zeros(2000), quantizer_header(grid.SPARSE, 2.0**100)
    assert decode(Quantizer(), header + one_escape(1999, 1), like)[-1] == 2.0**100
    with pytest.raises(MessageError, match="beyond the end"):
        decode(Quantizer(), header + one_escape(2000, 1), like)
    with pytest.raises(MessageError, match="overflow"):
        decode(Quantizer(), header + one_escape(0, 2**40), like)
    with pytest.raises(MessageError, match="count"):
        decode(Quantizer(), header + pack_count(2**50), like)


@pytest.mark.parametrize("stated", ["true size", "no size", "expected size"])
def test_expansion_is_refused_in_bounded_memory(stated):
    compressor = zstandard.ZstdCompressor(write_content_size=stated == "true size")
    frame = compressor.compress(bytes(20_000_000))
    if stated == "expected size":  # Set the header's flag for a two-byte size, and add the size.
        frame = (
            frame[:4] + bytes([frame[4] | 64, frame[5]]) + (744).to_bytes(2, "little") + frame[6:]
        )
        assert zstandard.frame_content_size(frame) == 1000
    message = quantizer_header(grid.NIBBLES) + b"\0" + pack_count(len(frame)) + frame
    tracemalloc.start()
    try:
        with pytest.raises(MessageError, match=r"expands|damaged"):
            decode(Quantizer(), message, torch.zeros(2000))
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


def test_a_message_must_be_a_byte_vector():
    for message in (torch.zeros(4), torch.zeros(2, 2, dtype=torch.uint8)):
        with pytest.raises(MessageError, match="1-D uint8"):
            Identity().decode(message, torch.zeros(1))


def test_fields_round_trip():
    rng = np.random.default_rng(0)
    for bits in range(63):
        for count in (1, 9, 300, 1025):
            even = rng.integers(0, 2**bits, count, endpoint=True)
            for values in (even, even * (np.arange(count) == 0), np.full(count, 2**bits)):
                plane = values.astype(f"i{2 ** (bits % 3)}")
                reader = Reader(pack_integers(values) + pack_count(2**bits) + pack_planes(plane))
                assert np.array_equal(reader.integers(count), values)
                assert reader.count(2**62) == 2**bits
                assert np.array_equal(reader.planes(count, plane.itemsize), plane)
                reader.finish()
