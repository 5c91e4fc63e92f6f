"""Blocks of several tensors, judged piece by piece."""

import numpy as np
import pytest
import torch

from torch_dcdgd import kernels
from torch_dcdgd.compressors import Hybrid, Identity, Quantizer, Sparsifier, Ternary
from torch_dcdgd.compressors.codec import Codec
from torch_dcdgd.compressors.pieces import Magnitudes, piece_sizes

from .inputs import COMPRESSORS, SHAPES, Coarse, gaussian, in_pieces, seeded
from .test_guarantees import WithoutFloat64

pytestmark = pytest.mark.filterwarnings("error")

SHORT, LONG = piece_sizes([1, 300, 7, 1, 64, 33]), piece_sizes([1, 3001, 7, 1, 640, 1025])
SCALES = [1e-3, 1e10, 0, 1e-30, 1e-30, 1]
each_block = pytest.mark.parametrize("sizes", [SHORT, LONG], ids=["short", "long"])
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
each_compressor = pytest.mark.parametrize("compressor", [*COMPRESSORS, Coarse()], ids=repr)


@pytest.fixture(params=["kernels", "numpy", "torch"])
def every_path(request, monkeypatch):
    if request.param == "torch":
        request.getfixturevalue("without_numpy")
    elif request.param == "numpy":
        monkeypatch.setattr(kernels, "compiled", None)


def send(compressor, vector, sizes, seed=0):
    """The message and its values, on which the sender and a receiver must agree."""
    codec, sent, received = Codec(compressor, 3), vector.clone(), torch.zeros_like(vector)
    message = codec.round(sent, seeded(seed), sizes)[0]()
    codec.accumulate(received, [(1.0, codec.parse(memoryview(message), vector, sizes))])
    assert torch.equal(sent, received) and sent.isfinite().all()
    return message, sent


def steps_in(message, sizes):
    return (np.frombuffer(message, "<u2", len(sizes), 2).astype("u4") << 15).view("f4")


def exact_snrs(vector, sizes, snr):
    message, _ = send(Quantizer(snr), vector, sizes)
    for piece, step in zip(vector.split(sizes.tolist()), steps_in(message, sizes), strict=True):
        if piece.any():
            ratios = piece.double().abs() / float(step)
            yield ratios.square().sum() / (ratios.frac() * (1 - ratios.frac())).sum()


@each_block
@pytest.mark.parametrize("snr", [0.01, 1, 3, 1e3, 1e6])
def test_each_piece_keeps_the_snr_exactly(sizes, snr, every_path):
    for name, make in SHAPES.items():
        found = list(exact_snrs(in_pieces(sizes, SCALES, make=make), sizes, snr))
        assert all(own >= snr for own in found) and (found or name == "zeros")


@pytest.mark.parametrize("shape", ["gaussian", "heavy tails", "layers", "signs", "spike in noise"])
def test_little_of_a_long_piece_s_budget_is_left_over(shape, every_path):
    sizes = piece_sizes([2000, 140_001, 5000])
    vector = in_pieces(sizes, [1e-5, 1, 1e3], make=SHAPES[shape])
    assert all(3 <= own <= 3.15 for own in exact_snrs(vector, sizes, 3))


@each_block
@each_dtype
@each_compressor
def test_no_piece_is_biased_or_gets_the_noise_of_another(compressor, dtype, sizes):
    vector, draws = in_pieces(sizes, SCALES, dtype), 40
    decoded = torch.stack([send(compressor, vector, sizes, seed)[1] for seed in range(draws)])
    pieces = vector.double().split(sizes.tolist()), decoded.double().split(sizes.tolist(), 1)
    for piece, copies in zip(*pieces, strict=True):
        energy, errors = piece.square().sum(), copies - piece
        if compressor.snr is None:
            bound = 1.01 * piece.abs().max() * piece.abs().sum() - energy
        else:
            bound = energy / compressor.snr
        # A rare event on a lone value weighs as much as its energy.
        noises, rare = errors.square().sum(1), 2 * energy / draws * (len(piece) == 1)
        assert noises.mean() <= bound + 4 * noises.std() / draws**0.5 + rare
        assert errors.mean(0).square().sum() <= 9 * bound / draws + rare / draws


@each_block
@pytest.mark.parametrize("compressor", COMPRESSORS, ids=repr)
def test_zeros_stay_zero(compressor, sizes, every_path):
    vector = in_pieces(sizes, SCALES, make=SHAPES["layers"])
    assert not send(compressor, vector, sizes)[1][vector == 0].any()
    assert not send(compressor, 0 * vector, sizes)[1].any()


@each_block
@each_dtype
@pytest.mark.parametrize("compressor", [Quantizer(3), Ternary()], ids=repr)
def test_only_a_piece_at_the_end_of_the_range_travels_as_it_is(
    compressor, dtype, sizes, every_path
):
    limits = torch.finfo(dtype)
    vector = in_pieces(sizes, [1, 1, limits.tiny / 50, 1, limits.max / 4, 1], dtype)
    message, decoded = send(compressor, vector, sizes)
    pairs = zip(vector.split(sizes.tolist()), decoded.split(sizes.tolist()), strict=True)
    assert [torch.equal(*pair) for pair in pairs] == [False, False, True, False, True, False]
    assert len(message) < (sizes[2] + sizes[4] + 6) * dtype.itemsize + len(vector) / 2


@each_dtype
@pytest.mark.parametrize("snr", [2.4e8, 3e8, 1e30])
def test_messages_stay_within_their_limit_at_any_snr(snr, dtype, every_path):
    sizes = piece_sizes([1] * 3000)
    vector = gaussian(3000).to(dtype)
    torch.testing.assert_close(send(Quantizer(snr), vector, sizes)[1], vector, rtol=2e-4, atol=0)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@each_compressor
def test_non_finite_values_are_refused_before_any_change(compressor, bad, every_path):
    vector = in_pieces(LONG, SCALES)
    vector[3003] = bad
    before = vector.numpy().tobytes()
    with pytest.raises(ValueError, match="NaN or infinity"):
        Codec(compressor, 3).round(vector, seeded(), LONG)
    assert vector.numpy().tobytes() == before


@each_compressor
def test_energy_and_noise_are_reported_in_true_units(compressor, every_path):
    sizes = piece_sizes([50_000, 9, 30_001])
    vector = in_pieces(sizes, [0.3, 0, 1])
    sent = vector.clone()
    _, energy, noise = Codec(compressor, 3).round(sent, seeded(), sizes)
    assert energy == pytest.approx(vector.square().sum().item(), rel=1e-4)
    assert noise == pytest.approx((sent - vector).square().sum().item(), rel=0.05)


def test_pieces_cost_about_what_they_would_alone():
    sizes = piece_sizes([100_000, 200_000, 50_001, 64])
    vector = in_pieces(sizes, [1, 0, 1e-6, 1e4])
    alone = sum(len(Quantizer(3).encode(piece, seeded())) for piece in vector.split(sizes.tolist()))
    assert len(send(Quantizer(3), vector, sizes)[0]) < 1.02 * alone


@pytest.mark.parametrize("compressor", [Identity(), Sparsifier(0.75), Hybrid(3)], ids=repr)
def test_a_guarantee_for_each_value_needs_no_pieces(compressor):
    vector = in_pieces(LONG, SCALES)
    assert send(compressor, vector, LONG)[0] == send(compressor, vector, None)[0]


def test_one_tensor_beside_empty_ones_is_one_piece():
    assert piece_sizes([0, 57, 0]) is None
    assert piece_sizes([2, 0, 3]).tolist() == [2, 3]


@each_compressor
def test_a_message_without_pieces_can_be_read_with_them(compressor):
    codec, vector = Codec(compressor, 3), in_pieces(LONG, [1, 2, 3, 4, 5, 6])
    message, sent = send(compressor, vector, None)
    parsed = codec.parse(codec.for_pieces(message, LONG), vector, LONG)
    codec.accumulate(vector.zero_(), [(1.0, parsed)])
    assert torch.equal(vector, sent)


def test_a_users_compressor_sees_level_pieces_and_only_its_own_bytes():
    seen = []

    class Plain:
        def encode(self, vector, generator=None):
            seen.append(vector.tolist())
            return vector.view(torch.uint8)

        def decode(self, message, like):
            return message.view(like.dtype)

    vector = torch.tensor([-6, 1, 1.5, 1.75, 0, 2.0**-149])
    message, decoded = send(Plain(), vector, piece_sizes([2, 1, 1, 1, 1]))
    assert seen == [[-6, 1, 6, 3.5, 0, 4]]
    assert list(message[:5]) == [0, 2, 1, 253, 151]
    assert torch.equal(decoded, vector)


@each_block
@pytest.mark.parametrize("compressor", [Quantizer(3), Ternary()], ids=repr)
def test_float32_pieces_need_no_float64(compressor, sizes, without_numpy):
    vector = in_pieces(sizes, SCALES)
    with WithoutFloat64():
        assert send(compressor, vector, sizes)[1].any()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@each_block
@pytest.mark.parametrize("compressor", COMPRESSORS, ids=repr)
def test_pieces_on_cuda(compressor, sizes):
    vector = in_pieces(sizes, SCALES).cuda()
    assert send(compressor, vector, sizes)[0] == send(compressor, vector, sizes)[0]


def test_the_noise_of_pieces_does_not_depend_on_the_default_device():
    vector, sizes = torch.tensor([1.5, 2.25, 7.5], dtype=torch.float64), np.array([2, 1])
    with torch.device("meta"):
        noise = Magnitudes(vector, sizes).rounding_noise(np.ones(2, bool), np.ones(2), 0.0)
    assert noise.tolist() == [0.5 * 0.5 + 0.25 * 0.75, 0.5 * 0.5]
