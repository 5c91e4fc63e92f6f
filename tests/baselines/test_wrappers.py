import functools
import io
import os
import warnings

import pytest
import torch

import torch_dcdgd as dcdgd
from tests.problems import SIZE, Trainer, gradient, start_point
from tests.ranks import run_ranks
from torch_dcdgd.baselines import ADCDGD, DGD, ECDPSGD, QDGD, GridOverflowError, GridRounding

WORLD, STEPS, LR, GAMMA, GRID = 4, 12, 0.05, 0.8, 1 / 16
MIXING = dcdgd.Topology.named("line", WORLD).matrix
HEADER_BYTES = 12


class Recorder(GridRounding):
    """Keeps each input and its rounded form, so that the reference can share the random draws."""

    def __init__(self):
        super().__init__(GRID)
        self.pairs = []

    def encode(self, vector, generator=None):
        message = super().encode(vector, generator)
        self.pairs.append(torch.stack([vector, self.decode(message, vector)]))
        return message


def dgd(x, h, g, t, q):
    return MIXING @ x - LR * g, None


def qdgd(x, h, g, t, q):
    e, own = t**-0.5, MIXING.diag()
    return (1 - e + e * own[:, None]) * x + e * (MIXING - own.diag()) @ q(x) - LR * e * g, None


def adc_dgd(x, h, g, t, q):
    x = MIXING @ h - LR * g
    return x, h + q(t**GAMMA * (x - h)) / t**GAMMA


def ecd_psgd(x, h, g, t, q):
    new_x, k = MIXING @ h - LR * g, t + 1
    return new_x, (1 - 2 / k) * h + (2 / k) * q((1 - k / 2) * x + (k / 2) * new_x)


EQUATIONS = {DGD: dgd, QDGD: qdgd, ADCDGD: adc_dgd, ECDPSGD: ecd_psgd}
every_method = pytest.mark.parametrize("method", EQUATIONS)


def trainer(method, rank, compressor=None, **options):
    if method is not DGD:
        options["compressor"] = compressor or GridRounding(GRID)
    if method is ADCDGD:
        options.setdefault("gamma", GAMMA)
    return Trainer(rank, wrap=method, **{"lr": LR, "topology": "line", **options})


def record_run(method, rank):
    recorder = Recorder()
    run = trainer(method, rank, recorder, start=start_point(rank), init="keep")
    with run.optimizer as optimizer:
        path, stats = run.run(STEPS), optimizer.stats
        optimizer.average()
    return {"path": path, "pairs": recorder.pairs, "stats": stats, "average": run.x}


def resume_run(method, rank):
    first, second = (trainer(method, rank, momentum=0.5, seed=seed) for seed in (3, 4))
    with first.optimizer, second.optimizer:
        first.run(4)
        file = io.BytesIO()
        torch.save(first.checkpoint(), file)
        straight = first.run(4)
        second.restore(torch.load(io.BytesIO(file.getvalue())))
        return {"straight": straight, "resumed": second.run(4)}


def run_all(rank):
    warnings.simplefilter("error")
    return {method: record_run(method, rank) | resume_run(method, rank) for method in EQUATIONS}


@pytest.fixture(scope="module")
def gloo():
    ranks = run_ranks(run_all, WORLD)
    return {method: [rank[method] for rank in ranks] for method in EQUATIONS}


@every_method
def test_follows_its_equations(gloo, method):
    def replay(step, vectors):
        inputs, rounded = torch.stack([rank["pairs"][step] for rank in gloo[method]], 1)
        torch.testing.assert_close(inputs, vectors, rtol=0, atol=1e-12)
        return rounded

    x = h = torch.stack([start_point(rank) for rank in range(WORLD)])
    for step in range(STEPS):
        g = torch.stack([gradient(rank, x[rank]) for rank in range(WORLD)])
        x, h = EQUATIONS[method](x, h, g, step + 1, functools.partial(replay, step))
        found = torch.stack([rank["path"][step] for rank in gloo[method]])
        torch.testing.assert_close(found, x, rtol=0, atol=1e-12)


@every_method
def test_sends_one_packed_message_a_step(gloo, method):
    payload = SIZE * (8 if method is DGD else 1)
    for rank in gloo[method]:
        assert rank["stats"].bits_per_param == pytest.approx(8 * (payload + HEADER_BYTES) / SIZE)


@every_method
def test_average_gives_every_rank_the_mean(gloo, method):
    mean = torch.stack([rank["path"][-1] for rank in gloo[method]]).mean(0)
    for rank in gloo[method]:
        torch.testing.assert_close(rank["average"], mean)


@every_method
def test_a_checkpoint_resumes_bit_for_bit(gloo, method):
    for rank in gloo[method]:
        assert torch.equal(rank["resumed"], rank["straight"])


@every_method
def test_the_simulator_matches_gloo(gloo, method):
    simulated = dcdgd.simulate(functools.partial(record_run, method), WORLD)
    for ours, theirs in zip(simulated, gloo[method], strict=True):
        assert torch.equal(ours["path"], theirs["path"])


@every_method
def test_weights_loaded_between_steps_are_kept(method):
    def load_and_idle(rank):
        run = trainer(method, rank, GridRounding(2**-12, bits=32), lr=0.0)
        with run.optimizer:
            run.run(3)
            run.load(start_point(9))
            return run.run(4)

    for path in dcdgd.simulate(load_and_idle, 3):
        assert (path - start_point(9)).abs().max() < 2e-3


@every_method
def test_a_rank_with_fewer_batches_holds_up_nobody(method):
    def uneven(rank):
        run = trainer(method, rank)
        with run.optimizer:
            run.run(2 + 3 * rank)
            run.optimizer.average()
        return run.x

    first, *others = dcdgd.simulate(uneven, 3)
    assert all(torch.equal(first, other) for other in others)
    assert not torch.equal(first, start_point(0))


@every_method
def test_blocks_of_several_dtypes_reach_consensus(method):
    def mix(rank):
        dtypes = (torch.bfloat16, torch.float64, torch.float32)
        weights = [torch.full((3,), float(rank), dtype=d, requires_grad=True) for d in dtypes]
        options = {} if method is DGD else {"compressor": GridRounding(2**-10, bits=16)}
        with method(torch.optim.SGD(weights, lr=0.1), init="keep", **options) as optimizer:
            for _ in range(5):
                optimizer.step()
        return torch.cat([weight.detach().double() for weight in weights])

    assert (torch.stack(dcdgd.simulate(mix, 3)) - 1).abs().max() < 0.02


def lose_last_rank(rank):
    warnings.simplefilter("ignore")
    runs = [
        trainer(method, rank, GridRounding(2**-12, bits=32), on_peer_loss="continue")
        for method in EQUATIONS
    ]
    for run in runs:
        run.run(5)
    if rank == 2:
        os._exit(0)
    ends = []
    for run in runs:
        run.optimizer.param_groups[0]["lr"] = 0.0
        ends.append((run.run(40), run.optimizer.stats.live_ranks))
        run.optimizer.close()
    return ends


def test_survivors_of_a_lost_peer_come_to_agree_and_do_not_drift():
    first, second, _ = run_ranks(lose_last_rank, 3, lost=[2])
    for (path, live), (other_path, _) in zip(first, second, strict=True):
        assert live == (0, 1)
        assert (path[-1] - other_path[-1]).abs().max() < 3e-3
        assert ((path + other_path)[-1] - (path + other_path)[10]).abs().max() < 3e-3


def drift_until_failure(rank, method):
    weight = torch.zeros(3, requires_grad=True)
    optimizer = method(torch.optim.SGD([weight], lr=1.0), timeout=30)
    try:
        with optimizer:
            for _ in range(500):
                weight.grad = torch.full((3,), -1.0)
                optimizer.step()
    except dcdgd.GossipError as error:
        return error, optimizer.stats.steps, weight.detach()


@pytest.mark.parametrize(("method", "about"), [(ADCDGD, 127 ** (1 / 1.2)), (ECDPSGD, 127 / 1.5)])
def test_overflow_is_reported_and_leaves_the_weights_sound(method, about):
    outcomes = run_ranks(drift_until_failure, 2, method)
    assert any(isinstance(error, GridOverflowError) for error, _, _ in outcomes)
    for error, steps, weight in outcomes:
        assert isinstance(error, GridOverflowError | dcdgd.PeerLostError)
        assert steps == pytest.approx(about, abs=4)
        assert (weight - (steps + 1)).abs().max() < 4


def test_qdgd_reports_weights_beyond_its_grid():
    with pytest.raises(GridOverflowError, match=r"-8 to 7\.9375"):
        dcdgd.simulate(lambda rank: trainer(QDGD, rank, start=start_point(0) + 20).step(), 2)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda rank: trainer([QDGD, ECDPSGD][rank], rank), "method"),
        (lambda rank: trainer(ADCDGD, rank, gamma=1 + rank), "gamma=2"),
        (lambda rank: trainer(QDGD, rank, GridRounding(1 + rank)), "step=2"),
    ],
)
def test_ranks_must_share_their_settings(make, cause):
    with pytest.raises(dcdgd.GossipError, match=cause):
        dcdgd.simulate(make, 2)


@every_method
@pytest.mark.parametrize("option", ["period", "delay", "exact"])
def test_refuses_the_options_of_dcdgd_alone(method, option):
    with pytest.raises(TypeError, match=f"takes no {option}"):
        trainer(method, 0, **{option: 1})


def test_refuses_a_compressor_for_dgd_and_a_small_gamma():
    with pytest.raises(TypeError, match="takes no compressor"):
        Trainer(0, wrap=DGD, compressor=dcdgd.Ternary())
    with pytest.raises(ValueError, match=r"above 0\.5"):
        trainer(ADCDGD, 0, gamma=0.5)
