"""The accelerators' quantizer, run on plain tensors, against float64 arithmetic."""

import numpy as np
import pytest
import torch

from torch_dcdgd.compressors import Quantizer
from torch_dcdgd.compressors.codec import Codec
from torch_dcdgd.compressors.on_device import round_on_device, suits_device
from torch_dcdgd.compressors.pieces import Steps, piece_sizes

from .inputs import EXTREMES, SHAPES, gaussian, in_pieces, seeded

INPUTS = SHAPES | EXTREMES
DTYPES = [torch.float32, torch.float64]
LAYOUTS = [[1], [57], [5001], [300, 1, 40], [3000, 7, 1, 2000, 500]]
SCALES = [1, 1e-4, 0, 30, 1]


def round_trip(vector, sizes, snr, seed=0):
    """What the sender keeps, each piece's step, the message, and its energy and noise."""
    codec, kept, pieces = Codec(Quantizer(snr), snr), vector.clone(), piece_sizes(sizes)
    finish = round_on_device(kept, pieces, codec.compressor._budget(vector.dtype), seeded(seed))
    message, energy, noise = finish()
    parsed, decoded = codec.parse(message, vector, pieces), torch.zeros_like(vector)
    codec.accumulate(decoded, [(1.0, parsed)])
    assert torch.equal(decoded, kept) and kept.isfinite().all()
    steps = parsed.step.values.tolist() if isinstance(parsed.step, Steps) else [parsed.step]
    return kept, steps, message, energy, noise


def assert_guarantee(vector, sizes, snr):
    kept, steps, _, energy, noise = round_trip(vector, sizes, snr)
    vector, kept = vector.double(), kept.double()
    for piece, rounded, step in zip(vector.split(sizes), kept.split(sizes), steps, strict=True):
        units = piece / step
        fractions = units - units.floor()
        assert (fractions * (1 - fractions)).sum() <= units.square().sum() / snr
        assert ((rounded / step - units).abs() <= 1).all() and not rounded[piece == 0].any()
    assert energy == pytest.approx(float(vector.square().sum()), rel=1e-2, abs=0)
    assert noise == pytest.approx(float((kept - vector).square().sum()), rel=1e-2, abs=0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", INPUTS)
def test_each_piece_keeps_its_snr_and_decodes_to_what_the_sender_kept(shape, dtype):
    for sizes in LAYOUTS:
        vector = in_pieces(sizes, SCALES[: len(sizes)], dtype, INPUTS[shape])
        for snr in (0.01, 3, 500, 5e5):
            assert_guarantee(vector, sizes, snr)


@pytest.mark.parametrize("shape", ["constant", "gaussian", "spike in noise"])
def test_a_whole_block_keeps_its_snr(shape):
    assert_guarantee(INPUTS[shape](1 << 19).float(), [1 << 19], 3)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", ["gaussian", "heavy tails", "layers", "signs", "1e-30"])
def test_it_is_unbiased(shape, dtype):
    """Each value comes many times in one vector, which gives as many independent draws."""
    values, draws = INPUTS[shape](24).to(dtype), 4000
    kept, (step, _), *_ = round_trip(values.repeat(2 * draws), [24 * draws] * 2, 3)
    units = values.double() / step
    fractions = units - units.floor()
    errors = (kept.double() / step).view(-1, 24).mean(0) - units
    deviations = (fractions * (1 - fractions) / (2 * draws)).sqrt()
    assert (errors.abs() <= 4.5 * deviations + 1 / draws).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", sorted(INPUTS.keys() - {"constant"}))  # there, luck decides
def test_it_takes_about_the_bits_of_the_cpus_quantizer(shape, dtype):
    for sizes in ([30_000], [20_000, 100, 9000]):
        vector = in_pieces(sizes, [1, 1e-2, 5][: len(sizes)], dtype, INPUTS[shape])
        for snr in (1, 3, 100):
            pack, _, _ = Codec(Quantizer(snr), snr).round(
                vector.clone(), seeded(), piece_sizes(sizes)
            )
            assert len(round_trip(vector, sizes, snr)[2]) <= 1.05 * len(pack()) + 32, (sizes, snr)


@pytest.mark.parametrize("dtype", DTYPES)
def test_any_input_gives_a_message_that_neighbors_accept(dtype):
    limits = torch.finfo(dtype)
    for odd in (limits.max, limits.tiny, limits.tiny / 64, np.inf, np.nan):
        for sizes in ([2000], [1000, 1000]):
            vector = (gaussian(2000).sign() * odd).to(dtype)
            for snr in (1e-4, 3):
                kept = round_trip(vector, sizes, snr)[0]
                assert not (kept.sign() * vector.sign() < 0).any()


def test_integers_fit_16_bits_wherever_it_is_used():
    count, snr = 1 << 16, 54_000
    assert suits_device(count, 1 / snr) and not suits_device(count, 1 / (1.1 * snr))
    vector = 1e-3 * gaussian(count).float()
    vector[5] = -1000
    assert_guarantee(vector, [count], snr)
