import math

import pytest
import torch

from torch_dcdgd.baselines import GridOverflowError, GridRounding
from torch_dcdgd.compressors.base import MessageError


@pytest.mark.parametrize("bits", [8, 16, 32])
def test_rounds_without_bias_to_the_two_nearest_multiples(bits):
    rounding, count = GridRounding(0.25, bits), 20_000
    values = torch.tensor([-3.3, -0.01, 0.0, 0.125, 2.0, 31.7], dtype=torch.float64)
    vector = values.repeat(count, 1)
    message = rounding.encode(vector, torch.Generator().manual_seed(0))
    decoded = rounding.decode(message, vector)
    assert len(message) == vector.numel() * bits // 8
    assert torch.equal(decoded * 4, (decoded * 4).round())
    assert (decoded - vector).abs().max() < 0.25
    assert (decoded.mean(0) - values).abs().max() < 4 * 0.125 / count**0.5


@pytest.mark.parametrize("bits", [8, 16, 32])
def test_the_ends_of_the_range_pass_and_anything_beyond_overflows(bits):
    rounding, half = GridRounding(bits=bits), 2 ** (bits - 1)
    ends = torch.tensor([-half, half - 1], dtype=torch.float64)
    assert torch.equal(rounding.decode(rounding.encode(ends), ends), ends)
    for beyond in ([-0.01, 0], [0, 0.01], [0, 1e100]):
        with pytest.raises(GridOverflowError, match="larger step or more bits"):
            rounding.encode(ends + torch.tensor(beyond, dtype=torch.float64))


def test_never_decodes_to_infinity():
    rounding, vector = GridRounding(1000), torch.tensor([65504.0], dtype=torch.float16)
    with pytest.raises(GridOverflowError):
        rounding.encode(vector)
    with pytest.raises(MessageError, match="out of range"):
        rounding.decode(torch.tensor([100], dtype=torch.uint8), vector)


@pytest.mark.parametrize("length", [2, 4])
def test_refuses_a_message_of_the_wrong_length(length):
    with pytest.raises(MessageError):
        GridRounding().decode(torch.zeros(length, dtype=torch.uint8), torch.zeros(3))


@pytest.mark.parametrize(
    "settings", [{"step": 0}, {"step": math.nan}, {"step": math.inf}, {"step": "1"}, {"bits": 4}]
)
def test_refuses_bad_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        GridRounding(**settings)
