import pytest
import torch

from torch_dcdgd.compressors import Hybrid
from torch_dcdgd.compressors.anchors import hybrid_groups

from .inputs import SHAPES, gaussian, heavy_tailed, round_trip, seeded


def algorithm_2(z, snr):
    """The paper's steps 1 to 5, with an anchor's set limited to values no larger than itself."""
    p = snr / (1 + snr)
    size = [abs(value) for value in z]
    remaining = sorted(range(len(z)), key=lambda index: -size[index])
    groups = []
    while remaining:
        sets = {
            j: [
                k
                for k in remaining
                if size[k] <= size[j] and size[k] * (size[j] - size[k]) < size[k] ** 2 / snr
            ]
            for j in remaining
        }
        anchor = max(sets, key=lambda j: len(sets[j]))
        s = len(sets[anchor])
        # The margin keeps rounding from deciding an exact tie, such as s = 2 at SNR 1.
        if not 32 + 2 * (s - 1) < (32 * p + 2 * (1 - p)) * s - 1e-9:
            break
        groups.append((size[anchor], sorted(sets[anchor])))
        remaining = [k for k in remaining if k not in sets[anchor]]
    return groups


@pytest.mark.parametrize("snr", [0.25, 0.5, 1, 2, 3, 3.26, 20])
def test_groups_are_those_of_algorithm_2(snr):
    vectors = [make(count) for make in SHAPES.values() for count in (1, 2, 5, 57)]
    vectors += [gaussian(40, seed) for seed in range(15)]
    vectors += [(4 * gaussian(40, seed)).round() for seed in range(10)]  # Ties and window edges.
    for vector in vectors:
        for typed in (vector, vector.float()):
            groups = [(anchor, where.tolist()) for anchor, where in hybrid_groups(typed, snr)]
            assert groups == algorithm_2(typed.tolist(), snr)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    ("count", "snr"), [(57, 3), (9001, 0.5), (9001, 3), (9001, 40), (5001, 1e4)]
)
def test_every_value_is_coded_against_its_own_anchor(count, snr, dtype):
    vector = heavy_tailed(count).to(dtype)
    p = snr / (1 + snr)
    targets = vector.abs() / p
    for anchor, where in hybrid_groups(vector, snr):
        members = vector[where].abs().double()
        assert len(where) > 1 / p
        assert (members <= anchor).all() and (members > p * anchor).all()
        targets[where] = anchor
    decoded = round_trip(Hybrid(snr), vector, seeded())
    kept = decoded != 0
    assert kept.double().mean() > 0.8 * p
    assert torch.equal(decoded[kept], (targets * vector.sign())[kept])


def test_counting_finds_about_the_groups_that_sorting_does():
    vector = gaussian(4097).float()
    counted, exact = hybrid_groups(vector, 3), hybrid_groups(vector[:-1], 3)
    assert len(counted[0][1]) >= 0.85 * len(exact[0][1])
    assert sum(len(where) for _, where in counted) >= 0.99 * len(vector)
