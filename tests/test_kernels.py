"""The compiled kernels against the tensor operations that they stand in for."""

import os
import random

import numpy as np
import pytest
import torch

import torch_dcdgd as dcdgd
from torch_dcdgd import kernels
from torch_dcdgd.compressors import grid, packing, piece_search, step_search
from torch_dcdgd.compressors.chunks import norm_of
from torch_dcdgd.compressors.codec import Codec
from torch_dcdgd.compressors.pieces import Steps
from torch_dcdgd.weights import layout

pytestmark = pytest.mark.skipif(
    kernels.compiled is None and not os.environ.get("DCDGD_REQUIRE_KERNELS"),
    reason="the kernels are not built: install a C compiler, then the package again",
)
# Without FMA, torch rounds a scaled sum twice where the kernels round once.
same_rounding = pytest.mark.skipif(
    torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"), reason="torch lacks FMA here"
)
LENGTHS = [1, 57, 1024, 1025, 4099, (1 << 17) + 1]


@pytest.fixture
def both_ways(monkeypatch):
    def run(job):
        assert kernels.compiled is not None
        compiled = job()
        with monkeypatch.context() as patch:
            patch.setattr(kernels, "compiled", None)
            return compiled, job()

    return run


def addresses(*arrays):
    return [(array.ctypes.data, len(array)) for array in arrays]


def heavy_tailed(length):
    normal = torch.randn(2, length, generator=torch.Generator().manual_seed(length))
    return normal[0] * normal[1].exp()


@same_rounding
@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize(("step", "density"), [(20.0, 0.1), (1.7, 1), (0.11, 1), (0.0013, 1)])
def test_rounding_and_decoding_agree_bit_for_bit(both_ways, length, step, density):
    def round_trip():
        vector, out = heavy_tailed(length), torch.linspace(-1, 1, length)
        rms, generator = norm_of(vector) / step / length**0.5, torch.Generator().manual_seed(1)
        layout, pack = grid.round_to_grid(vector, step, rms, density, generator)
        packed = pack()
        grid.parse_grid(layout, packing.Reader(packed), step, length, out.dtype).add_to(out, 0.3)
        return layout, packed, vector.tolist(), out.tolist()

    compiled, plain = both_ways(round_trip)
    assert compiled == plain


PIECES = [[1, 1], [3, 1, 50, 970], [1, 2, 255, 1, 1, 256, 257, 4099], [131_071, 3, 1, 600]]


@same_rounding
@pytest.mark.parametrize("sizes", PIECES, ids=str)
@pytest.mark.parametrize(("rms", "density"), [(0.1, 0.1), (1.5, 1), (20, 1), (2000, 1)])
def test_rounding_and_decoding_of_pieces_agree_bit_for_bit(both_ways, sizes, rms, density):
    scales, length = np.resize([1, 1e-20, 0, 1e12, 0.3], len(sizes)), sum(sizes)
    steps = Steps((2.7 * scales / rms).astype("f4"), np.array(sizes))

    def round_trip():
        units = torch.from_numpy(scales.repeat(sizes)).float()
        vector, out = heavy_tailed(length) * units, torch.linspace(-1, 1, length) * units
        generator = torch.Generator().manual_seed(1)
        layout, pack = grid.round_to_grid(vector, steps, rms, density, generator)
        packed = pack()
        grid.parse_grid(layout, packing.Reader(packed), steps, length, out.dtype).add_to(out, 0.3)
        return layout, packed, vector.numpy().tobytes(), out.numpy().tobytes()

    compiled, plain = both_ways(round_trip)
    assert compiled == plain


@same_rounding
@pytest.mark.parametrize("sizes", [None, *map(np.array, PIECES[2:])], ids=str)
def test_messages_of_every_layout_add_up_alike_in_one_pass(both_ways, sizes):
    length, terms, layouts = 4099 if sizes is None else int(sum(sizes)), [], []
    for shift, snr in enumerate([3, 0.01, 100, 3, 1e6]):
        codec, vector = Codec(dcdgd.Quantizer(snr), 3), heavy_tailed(length).roll(shift)
        pack, _, _ = codec.round(vector, torch.Generator().manual_seed(shift), sizes)
        terms.append((0.3 - 0.11 * shift, parsed := codec.parse(pack(), vector, sizes)))
        layouts.append(parsed.layout)
    assert set(layouts) == {grid.SPARSE, grid.NIBBLES, grid.BYTES, grid.WORDS}

    def add_up():
        codec.accumulate(out := torch.linspace(-1, 1, length), terms)
        return out.numpy().tobytes()

    compiled, plain = both_ways(add_up)
    assert compiled == plain


@pytest.mark.parametrize("sizes", PIECES, ids=str)
@pytest.mark.parametrize("budget", [2.0, 1 / 3, 1e-4])
def test_the_searches_for_pieces_agree(both_ways, sizes, budget):
    scales = np.resize([1, 1e-20, 0, 1e-41, 1e30], len(sizes)).repeat(sizes)
    vector = (heavy_tailed(sum(sizes)) * torch.from_numpy(scales)).float()
    compiled, plain = both_ways(lambda: piece_search.plan_steps(vector, np.array(sizes), budget))
    np.testing.assert_allclose(compiled.steps, plain.steps, rtol=0.02)
    assert compiled[1:] == pytest.approx(plain[1:], rel=0.04)


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("budget", [2.0, 1 / 3, 1e-4])
def test_the_step_fits_the_budget_by_a_float64_sum(both_ways, length, budget):
    vector = heavy_tailed(length)
    norm = norm_of(vector)
    compiled, plain = both_ways(lambda: step_search.find_step(vector, norm, budget))
    step, noise = compiled
    fractions = (vector.double().abs() / step).frac()
    true_noise = float((fractions * (1 - fractions)).sum()) * (step / norm) ** 2
    assert true_noise <= budget
    assert noise == pytest.approx(true_noise, rel=0.005)
    assert step == pytest.approx(plain[0], rel=0.005)


def test_rice_codes_agree_also_on_random_bytes(both_ways):
    def outcomes():
        draw, found = random.Random(0), []
        for _ in range(1500):
            count, width = draw.randint(1, 30), draw.choice([0, 0, 1, 2, 7, 31, 60, 62])
            top = min(2 << width, 2**63 - 1)
            values = np.array([draw.randrange(top) for _ in range(count)])
            packed = packing.pack_rice(values, width)
            assert packing.Reader(packed).rice(count, width).tolist() == values.tolist()
            noise = bytes(draw.getrandbits(8) & draw.getrandbits(8) for _ in packed * 2)
            try:
                found.append((packed, packing.Reader(noise).rice(count, width).tolist()))
            except ValueError as error:
                found.append((packed, str(error).split()[3]))
        return found

    compiled, plain = both_ways(outcomes)
    assert compiled == plain
    assert {"cut", "stray", "an"} <= {found for _, found in compiled if isinstance(found, str)}


@same_rounding
@pytest.mark.parametrize(("period", "delay"), [(1, 1), (2, 1), (2, 0)])
def test_a_run_agrees_bit_for_bit(both_ways, monkeypatch, period, delay):
    monkeypatch.setattr(layout, "BLOCK_VALUES", 700)

    def train(rank):
        weights = [heavy_tailed(size).requires_grad_() for size in (1, 1500, 33, 64)]
        with dcdgd.DCDGD(torch.optim.SGD(weights, lr=0.1), period=period, delay=delay) as optimizer:
            for _ in range(6):
                for weight in weights:
                    weight.grad = (weight.detach() - rank).sin()
                optimizer.step()
        return torch.cat(weights).tolist()

    compiled, plain = both_ways(lambda: dcdgd.simulate(train, 3))
    assert compiled == plain


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_one_bad_value_is_found_anywhere(value):
    pieces = [np.full(size, np.finfo("f4").max, "f4") for size in (0, 37, 3)]
    assert kernels.compiled.all_finite(addresses(*pieces))
    for piece in pieces:
        for index in range(len(piece)):
            piece[index] = value
            assert not kernels.compiled.all_finite(addresses(*pieces))
            piece[index] = 0


def zeros(count, dtype="f4"):
    return np.zeros(count, dtype)


def nibbles(positions=(), escapes=0, step=1.0):
    """A grid of four values."""
    return zeros(2, "i1"), 4, np.array(positions, "i8"), zeros(escapes), step, 1.0


FOUR = zeros(4)
MISFITS = [
    ("all_finite", [(0, 4)]),
    ("rounding_noise", zeros(4, "f8"), 1.0, 0.0),
    ("rounding_noise", zeros(8)[::2], 1.0, 0.0),
    ("rounding_noise", zeros(4, ">f4"), 1.0, 0.0),
    ("rounding_noise", zeros(()), 1.0, 0.0),
    ("subtract", zeros(3), addresses(FOUR), zeros(4), None),
    ("subtract", zeros(4), addresses(FOUR), zeros(4), zeros(3)),
    ("advance", addresses(FOUR, FOUR), zeros(4), zeros(4), zeros(4), 1.0),
    ("advance", addresses(FOUR), np.frombuffer(bytes(16), "f4"), zeros(4), zeros(4), 1.0),
    ("round_to_symbols", zeros(4), [zeros(5)], 1.0, 4),
    ("round_to_symbols", zeros(4), [zeros(3), zeros(1)], 1.0, 4),
    ("round_to_symbols", zeros(4), [zeros(4)], 1.0, 5),
    ("add_grids", zeros(5), [nibbles()]),
    ("add_grids", zeros(4), [nibbles(), nibbles(positions=[4], escapes=1)]),
    ("add_grids", zeros(4), [nibbles(positions=[-1], escapes=1)]),
    ("add_grids", zeros(4), [nibbles(positions=[1], escapes=2)]),
    ("round_to_codes", zeros(4), zeros(3), 1.0),
    ("add_codes", zeros(4), zeros(3, "i8"), 1.0, 1.0),
    ("find_steps", zeros(1), zeros(4), np.array([2, 2]), 0.3, 0.0),
    ("find_steps", zeros(2), zeros(4), np.array([5, -1]), 0.3, 0.0),
    ("round_to_symbols", zeros(4), [zeros(4)], (zeros(2), np.array([2, 1])), 4),
    ("round_to_codes", zeros(4), zeros(4), (zeros(1), np.array([2, 2]))),
    ("add_codes", zeros(4), zeros(4, "i8"), (zeros(2), np.array([2, 3])), 1.0),
    ("add_grids", zeros(4), [nibbles(step=(FOUR, zeros(4, "i8")))]),
    ("pack_rice", np.array([-1]), 0),
    ("pack_rice", np.array([2**62, 2**62]), 0),
    ("unpack_rice", zeros(1, "u1"), 1, 63),
]


@pytest.mark.parametrize("call", MISFITS, ids=lambda call: call[0])
def test_arguments_that_would_overrun_memory_are_refused(call):
    name, *arguments = call
    kernel = getattr(kernels.compiled, name)
    with pytest.raises(
        (TypeError, ValueError), match=r"fit|differ|range|type|neg|contig|read-only"
    ):
        kernel(*arguments)


def test_a_graph_from_before_the_step_is_refused_as_stale():
    def train(rank):
        weight = torch.ones(3, requires_grad=True)
        with dcdgd.DCDGD(torch.optim.SGD([weight], lr=0.1)) as optimizer:
            loss = weight.square().sum()
            optimizer.step()  # with no gradient, only gossip writes
            with pytest.raises(RuntimeError, match="inplace operation"):
                loss.backward()

    dcdgd.simulate(train, 2)


def test_weights_that_are_not_aligned_in_memory_train():
    def train(rank):
        weight = torch.frombuffer(bytearray(17), dtype=torch.float32, offset=1).requires_grad_()
        weight.data.fill_(rank)
        inner = torch.optim.SGD([weight], lr=0)
        with dcdgd.DCDGD(inner, init="keep", compressor=dcdgd.Identity()) as optimizer:
            optimizer.step()
        return weight.tolist()

    assert dcdgd.simulate(train, 2) == [[0.5] * 4] * 2


def test_storage_that_moves_while_a_step_waits_is_followed():
    def train(rank):
        weight = torch.full((5000,), float(rank), requires_grad=True)
        inner = torch.optim.SGD([weight], lr=0)
        with dcdgd.DCDGD(inner, init="keep", delay=0, compressor=dcdgd.Identity()) as optimizer:
            exchange = optimizer._replica._exchange
            send = exchange.send
            exchange.send = lambda *arguments: (
                weight.share_memory_().data.zero_(),
                send(*arguments),
            )[1]
            weight.data.add_(1e-3)
            optimizer._replica._edits.settle(stepped=False)  # not a load of weights
            optimizer.step()
        return weight.detach()

    for weight in dcdgd.simulate(train, 2):
        torch.testing.assert_close(weight, torch.full((5000,), 0.501))


def test_one_node_leaves_storage_resizable():
    weight = torch.ones(8, requires_grad=True)
    with dcdgd.DCDGD(torch.optim.SGD([weight], lr=0.1)) as optimizer:
        optimizer.step()
    assert weight.untyped_storage().resizable()
