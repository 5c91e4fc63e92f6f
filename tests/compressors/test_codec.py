import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch

from torch_dcdgd.compressors import Hybrid, Quantizer, Sparsifier, packing
from torch_dcdgd.compressors.base import MessageError
from torch_dcdgd.compressors.codec import Codec
from torch_dcdgd.compressors.pieces import piece_sizes

from .inputs import COMPRESSORS, OTHER_STRENGTHS, SHAPES, gaussian, heavy_tailed, seeded

each_compressor = pytest.mark.parametrize("compressor", COMPRESSORS, ids=repr)


class Halves:
    """A user's compressor that inherits from nothing."""

    def encode(self, vector, generator=None):
        return vector.half().view(torch.uint8)

    def decode(self, message, like):
        return message.view(torch.float16).to(like)


def gossip(codec, vector):
    """The message, the sender's copy, and what a neighbor adds up."""
    sent, received = vector.clone(), torch.ones_like(vector)
    message = codec.round(sent, seeded())[0]()
    codec.accumulate(received, [(0.3, codec.parse(message, vector))] * 2)
    return message, sent.numpy().tobytes(), received.numpy().tobytes()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    "compressor", [*COMPRESSORS, *OTHER_STRENGTHS, Halves()], ids=lambda c: type(c).__name__
)
def test_codec_agrees_with_encode_and_decode(compressor, dtype):
    codec = Codec(compressor, 3)
    vectors = [make(count) for make in SHAPES.values() for count in (1, 57, 1025)]
    tiny = [scale * gaussian(1025) for scale in (1e-42, 1e-38, 2e-38, 1e-37)]
    for vector in [*vectors, -torch.zeros(9), *tiny, SHAPES["layers"](131_075)]:
        vector = vector.to(dtype)
        sent = vector.clone()
        pack, energy, _ = codec.round(sent, seeded())
        message = pack()
        encoded = compressor.encode(vector, seeded())
        decoded = compressor.decode(encoded, vector)
        assert message == encoded.numpy().tobytes()
        assert len(message) <= codec.max_bytes(vector)
        assert sent.numpy().tobytes() == decoded.numpy().tobytes()
        assert energy == pytest.approx(vector.double().square().sum().item(), rel=1e-4, abs=0)

        parsed, out = codec.parse(memoryview(message), vector), vector.clone()
        codec.accumulate(out, [(0.25, parsed), (-1.5, parsed)])
        tolerance = 4 * torch.finfo(dtype).eps * (vector.abs() + 2 * decoded.abs()) + 1e-44
        assert ((out - (vector - 1.25 * decoded)).abs() <= tolerance).all()


@pytest.mark.parametrize("compressor", [*COMPRESSORS, Halves()], ids=lambda c: type(c).__name__)
def test_reported_noise_is_the_noise_that_occurs(compressor):
    vector = gaussian(100_001).float()
    sent = vector.clone()
    _, _, noise = Codec(compressor, 3).round(sent, seeded())
    assert noise == pytest.approx((sent - vector).square().sum().item(), rel=0.04)


@each_compressor
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_results_do_not_depend_on_the_thread_count(compressor, dtype):
    codec, vector = Codec(compressor, 3), heavy_tailed(200_001).clamp(-9, 9).to(dtype)
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            # A thread of its own keeps OpenMP's pool away from the one that later tests fork.
            with ThreadPoolExecutor(1, initializer=torch.set_num_threads, initargs=[count]) as pool:
                results.append(pool.submit(gossip, codec, vector).result())
    finally:
        torch.set_num_threads(threads)
    assert results[0] == results[1]


@each_compressor
def test_threads_can_share_a_codec(compressor):
    codec = Codec(compressor, 3)
    vectors = [gaussian(20_000, seed).float() for seed in range(16)]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda vector: gossip(codec, vector), vectors))
    assert together == [gossip(codec, vector) for vector in vectors]


@each_compressor
@pytest.mark.parametrize("count", [57, 20_001])
@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize("path", ["kernels", "torch"])
def test_packing_can_wait_and_move_to_another_thread(compressor, count, in_pieces, path, request):
    if path == "torch":
        request.getfixturevalue("without_numpy")
    codec, sizes = Codec(compressor, 3), piece_sizes([9, count - 9]) if in_pieces else None
    vector, generator = heavy_tailed(count).float(), seeded()
    at_once = codec.round(vector.clone(), seeded(), sizes)[0]()
    with mock.patch.object(packing, "_pack_zstd", side_effect=AssertionError("zstd ran early")):
        pack, _, _ = codec.round(vector, generator, sizes)
    codec.round(vector.copy_(gaussian(count)), generator, sizes)
    drawn = generator.get_state()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(pack).result() == pack() == at_once
    assert torch.equal(generator.get_state(), drawn)


def test_a_users_compressor_serves_one_thread_at_a_time():
    class OneBuffer(Halves):
        buffer = torch.zeros(50)

        def decode(self, message, like):
            self.buffer.copy_(super().decode(message, like))
            time.sleep(0.001)
            return self.buffer

    codec, vectors = Codec(OneBuffer(), 3), [gaussian(50, seed).float() for seed in range(8)]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda vector: gossip(codec, vector), vectors))
    assert together == [gossip(codec, vector) for vector in vectors]


@pytest.mark.parametrize(
    ("kind", "description"),
    [(Quantizer, "Quantizer(snr=4)"), (Hybrid, "Hybrid(snr=4)"), (Sparsifier, "Sparsifier(p=0.8)")],
)
def test_the_default_snr_fills_a_copy(kind, description):
    shared = kind()
    codec = Codec(shared, 4)
    assert (codec.description, codec.snr) == (description, pytest.approx(4))
    assert shared.snr is None
    assert Codec(codec.compressor, 9).description == description


def test_a_users_compressor_is_described_by_name_and_snr():
    compressor = Halves()
    assert (Codec(compressor, 3).description, Codec(compressor, 3).snr) == ("Halves()", None)
    compressor.snr = 1e6
    assert Codec(compressor, 3).description == "Halves(snr=1000000)"
    compressor.snr = -1
    with pytest.raises(ValueError, match="snr"):
        Codec(compressor, 3)


@pytest.mark.parametrize("wrong", ["quantizer", b"", None, 3, Quantizer])
def test_other_objects_are_refused_with_the_fix(wrong):
    with pytest.raises(TypeError, match=r"Quantizer\(\)"):
        Codec(wrong, 3)


def test_overridden_methods_are_called():
    calls = []

    class Recording(Quantizer):
        def encode(self, vector, generator=None):
            calls.append("encode")
            return super().encode(vector, generator)

    patched = Quantizer(2)
    patched.decode = lambda *args: calls.append("decode") or Quantizer().decode(*args)
    vector = gaussian(57).float()
    plain = gossip(Codec(Quantizer(), 2), vector)
    for compressor in (Recording(), patched):
        assert gossip(Codec(compressor, 2), vector)[:2] == plain[:2]
    assert calls == ["encode", "decode", "decode"]


@pytest.mark.parametrize(
    ("decode", "cause"),
    [
        (lambda message, like: 1 / 0, "ZeroDivisionError"),
        (lambda message, like: like[1:], "shape"),
        (lambda message, like: None, "NoneType"),
        (lambda message, like: like / 0, "NaN"),
    ],
)
def test_a_failing_decode_is_a_message_error(decode, cause):
    compressor, like = Halves(), torch.ones(4)
    compressor.decode = decode
    with pytest.raises(MessageError, match=cause):
        Codec(compressor, 3).parse(bytes(8), like)


@pytest.mark.parametrize(
    ("result", "error"),
    [(b"bytes", TypeError), (torch.ones(4), TypeError), (torch.ones(9999).byte(), ValueError)],
)
def test_a_wrong_encode_is_named_and_the_vector_is_kept(result, error):
    compressor, vector = Halves(), torch.ones(4)
    compressor.encode = lambda vector, generator: (vector.zero_(), result)[1]
    with pytest.raises(error, match=r"Halves\.encode"):
        Codec(compressor, 3).round(vector, seeded())
    assert vector.tolist() == [1] * 4


@pytest.mark.parametrize("compressor", [Quantizer(), Halves()], ids=["built in", "user's"])
def test_non_finite_input_and_oversized_messages_are_refused(compressor):
    codec, vector = Codec(compressor, 3), torch.tensor([1, torch.nan])
    with pytest.raises(ValueError, match="NaN"):
        codec.round(vector, seeded())
    with pytest.raises(MessageError, match="more than 2 values can need"):
        codec.parse(bytes(codec.max_bytes(vector) + 1), vector)
