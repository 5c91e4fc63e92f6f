import copy
import math
import pickle

import pytest
import torch

from torch_dcdgd.compressors import Hybrid, Identity, Quantizer, Sparsifier, Ternary

from .inputs import COMPRESSORS, gaussian, round_trip, seeded

each_compressor = pytest.mark.parametrize("compressor", COMPRESSORS, ids=repr)
DTYPES = [torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.float8_e5m2]


@each_compressor
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_any_shape_and_dtype_and_the_input_is_kept(compressor, dtype):
    values = gaussian(2400).to(dtype)
    views = [values[0], values[:0], values[:0].view(3, 0), values.view(40, 60).T, values[::7]]
    for vector in [*views, values[:1].expand(5), torch.nn.Parameter(values.view(2, 3, -1))]:
        message = compressor.encode(vector, seeded())
        decoded = compressor.decode(message, vector)
        assert (message.dtype, message.dim(), message.is_cpu) == (torch.uint8, 1, True)
        assert (decoded.shape, decoded.dtype) == (vector.shape, dtype)
        assert torch.equal(message, compressor.encode(vector.contiguous().view(-1), seeded()))
    assert torch.equal(values.double(), gaussian(2400).to(dtype).double())


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_identity_is_lossless_and_has_no_overhead(dtype):
    vector = torch.cat([gaussian(99), torch.tensor([-0.0, 1e-42])]).to(dtype)
    assert torch.equal(Identity().encode(vector), vector.view(torch.uint8))
    assert torch.equal(
        round_trip(Identity(), vector, None).view(torch.uint8), vector.view(torch.uint8)
    )


@each_compressor
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_non_finite_input_is_refused(compressor, bad):
    for count in (1, 57, 70_000):
        vector = gaussian(count).float()
        vector[-1] = bad
        with pytest.raises(ValueError, match="NaN or infinity"):
            compressor.encode(vector)


@each_compressor
def test_other_types_are_refused(compressor):
    for vector in (torch.arange(4), torch.ones(2, dtype=torch.complex64), [1.0]):
        with pytest.raises(TypeError, match="floating-point tensor"):
            compressor.encode(vector)


@each_compressor
@pytest.mark.parametrize("count", [57, 70_001])
def test_the_generator_alone_decides_the_message(compressor, count):
    vector = gaussian(count).float()
    global_state = torch.get_rng_state()
    first = compressor.encode(vector, seeded(1))
    other = compressor.encode(vector, seeded(2))
    assert torch.equal(torch.get_rng_state(), global_state)
    assert torch.equal(compressor.encode(vector, seeded(1)), first)
    assert torch.equal(other, first) == isinstance(compressor, Identity)


@each_compressor
def test_without_a_generator_the_global_seed_decides(compressor):
    with torch.random.fork_rng():
        torch.manual_seed(5)
        message = compressor.encode(gaussian(2000))
    assert torch.equal(message, compressor.encode(gaussian(2000), seeded(5)))


@pytest.mark.parametrize(
    ("unset", "explicit"),
    [(Sparsifier(), Sparsifier(0.75)), (Hybrid(), Hybrid(3)), (Quantizer(), Quantizer(3))],
    ids=repr,
)
def test_unset_strength_acts_as_snr_3(unset, explicit):
    assert torch.equal(
        unset.encode(gaussian(57), seeded()), explicit.encode(gaussian(57), seeded())
    )


def test_stated_guarantees():
    assert [compressor.snr for compressor in COMPRESSORS] == [math.inf, 3, None, 3, 3]
    assert Sparsifier(1).snr == math.inf
    assert Ternary().snr is None


@pytest.mark.parametrize("kind", [Sparsifier, Hybrid, Quantizer])
@pytest.mark.parametrize("bad", [0, -1, math.nan, math.inf, "3", True])
def test_bad_strength_is_refused(kind, bad):
    with pytest.raises(ValueError, match="must be"):
        kind(bad)


def test_p_above_one_is_refused():
    with pytest.raises(ValueError, match=r"p = snr / \(1 \+ snr\)"):
        Sparsifier(3)


@pytest.mark.parametrize("kind", [Hybrid, Quantizer])
@pytest.mark.parametrize("count", [1, 57, 5000])
def test_absurd_strengths_still_work(kind, count):
    vector = gaussian(count).float()
    for snr in (1e9, 1e14, 1e300):
        assert torch.allclose(round_trip(kind(snr), vector, seeded()), vector, atol=1e-3, rtol=0)
    for snr in (1e-9, 1e-300):
        assert round_trip(kind(snr), vector, seeded()).isfinite().all()


@each_compressor
def test_copies_and_pickles(compressor):
    for twin in (copy.deepcopy(compressor), pickle.loads(pickle.dumps(compressor))):
        assert (repr(twin), twin.snr) == (repr(compressor), compressor.snr)
