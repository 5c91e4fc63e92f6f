import math

import pytest
import torch

from bench.__main__ import main
from bench.methods import DDP, Gossip
from bench.plots import draw
from bench.runs import LINKS, SLOW, UNLIMITED, Mark, Result, Run, RunStore
from bench.store import NotMeasuredError
from bench.study import Study
from bench.tables import Tables
from bench.workloads import MLP, TRANSFORMER
from support.fashion_mnist import Split


def invented(score, averaging_gain=0.0, averaging_seconds=0.0, validation=None):
    """An executor whose first two steps take a second each, and the others 10 ms."""

    def execute(run):
        execute.calls.append(run)
        steps = [2, sum(run.timed_steps)] if run.timed_steps else [2, run.steps]
        marks = [Mark(step, 2 + (step - 2) / 100, 5000 * step, None, score(run)) for step in steps]
        end = marks[-1]
        seconds = end.seconds + averaging_seconds
        averaged = Mark(end.step, seconds, 0, None, end.score + averaging_gain)
        return Result(marks, averaged, (validation or score)(run))

    execute.calls = []
    return execute


@pytest.mark.parametrize("best_lr", [0.0125, 0.1, 0.8])
def test_search_extends_until_the_best_rate_is_inside(tmp_path, best_lr):
    execute = invented(lambda run: -abs(math.log(run.lr / best_lr)))
    assert Study(RunStore(tmp_path, execute)).tuned(MLP, DDP()).lr == pytest.approx(best_lr)
    assert {best_lr / 2, best_lr * 2} <= {run.lr for run in execute.calls}


def test_search_ignores_the_test_score(tmp_path):
    execute = invented(lambda run: run.lr, validation=lambda run: -abs(math.log(run.lr / 0.025)))
    for store in (RunStore(tmp_path, execute), RunStore(tmp_path)):
        assert Study(store).tuned(MLP, DDP()).lr == pytest.approx(0.025)


def test_the_splits_share_no_example(monkeypatch, tmp_path):
    known = Split(torch.arange(60).view(60, 1, 1), torch.arange(60))
    test = Split(known.images[:5] + 60, known.labels[:5] + 60)
    monkeypatch.setattr("support.fashion_mnist.load", lambda folder: (known, test))
    images = MLP.data(tmp_path)
    assert [len(part.targets) for part in images] == [50, 10, 5]
    assert torch.cat([part.inputs.flatten() for part in images]).tolist() == list(range(65))
    train, *held_out = (set(map(bytes, part.inputs.tolist())) for part in TRANSFORMER.data(None))
    for one, other in [held_out, *((part, train) for part in held_out)]:
        assert len(one & other) < len(one) / 10  # a few phrases recur in the text


def test_search_minimizes_a_loss_and_backs_away_from_divergence(tmp_path):
    stable = TRANSFORMER.central_lr / 4
    execute = invented(lambda run: math.nan if run.lr > stable else 1 / run.lr)
    assert Study(RunStore(tmp_path, execute)).tuned(TRANSFORMER, DDP()).lr == stable


@pytest.mark.parametrize("needed", [200, 500, 1000, 5000])
def test_steps_to_target_lie_between_budgets(tmp_path, needed):
    study = Study(RunStore(tmp_path, invented(lambda run: 87 + math.log(run.steps / needed))))
    expected = pytest.approx(needed) if needed < 1200 else None
    assert study.steps_to_target(MLP, DDP(), averaged=False) == expected


@pytest.mark.parametrize(("averaging_seconds", "seconds"), [(1, 7.98), (6, 11.98)])
def test_arrival_averages_only_when_that_is_sooner(tmp_path, averaging_seconds, seconds):
    execute = invented(lambda run: 87 + math.log2(run.steps / 1000), 1, averaging_seconds)
    arrival = Study(RunStore(tmp_path, execute)).arrival(MLP, Gossip(), SLOW)
    assert arrival.seconds == pytest.approx(seconds)
    assert arrival.averaged == (averaging_seconds == 1)


def test_timings_are_taken_in_turns_and_the_fastest_counts(tmp_path):
    calls = []

    def execute(run):
        calls.append((run.repeat, run.link, run.method))
        seconds = [0.05, 0.03, 0.04][run.repeat]
        wire_bytes = 124_000  # which take 49.6 ms at 20 Mbit/s
        marks = [Mark(step, step * seconds, step * wire_bytes, None, None) for step in (1, 2)]
        return Result(marks, marks[-1])

    study, methods = Study(RunStore(tmp_path, execute)), [DDP(), Gossip()]
    study.time_in_turns(MLP, methods)
    assert calls[:8] == [(0, link, method) for link in LINKS for method in methods]
    assert [repeat for repeat, *_ in calls[8:]] == [1] * 4 + [2] * 4
    assert study.pace(MLP, DDP(), UNLIMITED).step_seconds == pytest.approx(0.03)
    assert study.pace(MLP, DDP(), SLOW).step_seconds == pytest.approx(0.05)


def test_store_resumes_and_names_a_damaged_file(tmp_path):
    run, execute = Run(MLP, DDP(), 0.1, 600), invented(lambda run: 80.0)
    with pytest.raises(NotMeasuredError):
        RunStore(tmp_path).result(run)
    assert RunStore(tmp_path, execute).result(run) == RunStore(tmp_path, execute).result(run)
    assert execute.calls == [run]
    (path,) = tmp_path.iterdir()
    path.write_text("{")
    with pytest.raises(ValueError, match="delete it"):
        RunStore(tmp_path).result(run)


def test_report_shows_stored_runs_and_marks_the_gaps(tmp_path, capsys):
    store = RunStore(tmp_path / "runs", invented(lambda run: 80 + run.seed - abs(run.lr - 0.1)))
    Tables(Study(store), MLP).summary([DDP()])
    assert draw(Study(store), MLP, [DDP()], tmp_path / "alone.png")
    main(["mlp", "--report", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "| DDP | 0.1 | 81.00 ± 1.00 | 81.00 ± 1.00 | 3 | 5.0 | 10.0 | 8.0 | 0.0 |" in printed
    assert "| DDP fp16 | - |" in printed
    assert (tmp_path / "mlp.png").read_bytes().startswith(b"\x89PNG")
