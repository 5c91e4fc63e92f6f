import numpy as np
import pytest
import torch

from torch_dcdgd.compressors import Quantizer, grid
from torch_dcdgd.compressors.step_search import code_to_step

from .inputs import EXTREMES, SHAPES, bits_per_value, gaussian, heavy_tailed, round_trip, seeded


def header_of(message):
    code, layout = divmod(int.from_bytes(bytes(message[:3].tolist()), "little"), 32)
    return layout, code_to_step(code)


def exact_snr(vector, step):
    ratios = np.abs(vector.double().numpy()) / step
    fractions = ratios % 1
    return (ratios**2).sum() / max((fractions * (1 - fractions)).sum(), 1e-300)


@pytest.mark.parametrize("shape", [name for name in SHAPES | EXTREMES if name != "zeros"])
@pytest.mark.parametrize("snr", [0.1, 1, 3, 100])
def test_the_step_in_the_message_keeps_the_snr_exactly(shape, snr):
    for count in (1, 2, 57, 1024, 1025, 70_001):
        vector = (SHAPES | EXTREMES)[shape](count).float()
        if vector.any():
            _, step = header_of(Quantizer(snr).encode(vector, seeded()))
            assert exact_snr(vector, step) >= snr


@pytest.mark.parametrize("shape", ["gaussian", "heavy tails", "layers", "signs", "spike in noise"])
@pytest.mark.parametrize("count", [57, 5000, 200_001])
def test_little_of_the_noise_budget_is_left_over(shape, count):
    vector = SHAPES[shape](count).float()
    _, step = header_of(Quantizer(3).encode(vector, seeded()))
    assert exact_snr(vector, step) <= 3.45


@pytest.mark.parametrize("on_sample", [0.0, 1e-3, 100.0])
def test_a_misleading_sample_does_not_break_the_guarantee(on_sample):
    vector = gaussian(1 << 17).float()
    for stride in range(3, 35, 2):
        misleading = vector.clone()
        misleading[::stride] *= on_sample
        _, step = header_of(Quantizer(3).encode(misleading, seeded()))
        assert 3 <= exact_snr(misleading, step) <= 3.45


@pytest.mark.parametrize(
    ("snr", "layout"),
    [(0.02, grid.SPARSE), (3, grid.NIBBLES), (1e3, grid.BYTES), (1e6, grid.WORDS)],
)
def test_every_layout_rounds_to_a_neighboring_multiple(snr, layout):
    vector = gaussian(140_001).float()
    vector[[0, 131_071, 131_072, 70_000, -1]] = torch.tensor([90.0, -90, 80, -70, 99])  # Escapes.
    message = Quantizer(snr).encode(vector, seeded())
    found, step = header_of(message)
    multiples = Quantizer().decode(message, vector).double() / step
    assert found == layout
    assert (multiples - multiples.round()).abs().max() < 0.01
    assert (multiples - vector.double() / step).abs().max() < 1.01


@pytest.mark.parametrize("make", [gaussian, heavy_tailed, SHAPES["layers"]])
def test_messages_are_near_the_entropy(make):
    vector = make(300_000).float()
    _, counts = round_trip(Quantizer(3), vector, seeded()).unique(return_counts=True)
    shares = counts / counts.sum()
    entropy = -(shares * shares.log2()).sum().item()
    assert bits_per_value(Quantizer(3), vector) <= 1.05 * entropy + 0.05


def test_zeros_cost_four_bytes():
    assert Quantizer().encode(torch.zeros(100_000)).numel() == 4
