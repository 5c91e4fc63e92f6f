import pytest
import torch

import torch_dcdgd as dcdgd
from paper.bit_counts import paper_bits

# At SNR 1 an anchor covers the magnitudes above its half: 8 takes 7, 6 and 5, and 1 takes 0.9 and
# 0.8. That leaves 100 and 0.01 to the sparsifier.
VECTOR = torch.tensor([100, 8, -7, 6, 5, 1, -0.9, 0.8, 0.01])
DECODED = torch.tensor([[200.0, 8, -8, 0, 8, 1, 0, 1, 0], [0, 8, 0, 0, 0, 1, 0, 0, 0]])


@pytest.mark.parametrize(
    ("compressor", "expected"),
    [
        (dcdgd.Sparsifier(0.5), [6 * 32 + 3, 2 * 32 + 7]),
        (dcdgd.Ternary(), [32 + 2 * 8] * 2),
        (dcdgd.Hybrid(1), [3 * 32 + 6 * (2 + 2), 2 * 32 + 7 * (2 + 2)]),
    ],
)
def test_counts_worked_out_from_the_formulas(compressor, expected):
    assert paper_bits(compressor, VECTOR, DECODED).tolist() == expected


def test_the_paper_has_no_count_for_the_quantizer():
    assert paper_bits(dcdgd.Quantizer(1), VECTOR, DECODED).isnan().all()
