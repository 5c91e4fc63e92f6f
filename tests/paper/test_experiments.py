import numpy as np
import pytest
import torch

import torch_dcdgd as dcdgd
from paper import display, five_nodes, ten_nodes
from paper.__main__ import main
from paper.runs import Method, train
from torch_dcdgd.baselines import ADCDGD

RING = dcdgd.Topology.named("ring", 3)


def test_the_command_reports_every_experiment_and_resumes(tmp_path, capsys):
    flags = ["--quick", "--workers", "1", "--out", str(tmp_path)]
    main(flags)
    report = capsys.readouterr().out
    assert len(list(tmp_path.glob("paper-*.png"))) == 3
    assert all(name in report for name in [*five_nodes.METHODS, *ten_nodes.METHODS, "Theorem 3"])
    assert "nan" not in report

    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "raw").iterdir()}
    main([*flags, "--resume", "--only", "theorems"])
    assert (tmp_path / "theorems.md").read_text(encoding="utf-8") in capsys.readouterr().out
    assert written == {path: path.stat().st_mtime_ns for path in (tmp_path / "raw").iterdir()}


def test_a_bad_folder_is_refused_before_any_run(tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit):
        main(["--out", str(tmp_path / "file")])
    assert "cannot write" in capsys.readouterr().err


def test_five_node_matrices_and_gradients_are_the_papers():
    lowest = [five_nodes.ring(name).lambda_min for name in ("W1", "W2")]
    assert lowest == pytest.approx([-0.45, 0.09], abs=0.01)
    draws = five_nodes.Draws(range(1), 2)
    x = torch.tensor([0.3, -1.2], dtype=torch.float64, requires_grad=True)
    for rank in range(5):
        a, b = draws.a[rank].flatten(), draws.b[rank].item()
        loss = torch.log(1 + (a @ x + b) ** 2 / 2) if rank < 2 else (a @ x - b) ** 2 / 2
        (expected,) = torch.autograd.grad(loss, x)
        torch.testing.assert_close(draws.gradient(rank, x).flatten(), expected)


def test_bits_count_each_message_once_and_an_overflow_ends_the_trace():
    method = Method("ADC-DGD", "black", ADCDGD, {})
    trace = train(method, RING, lambda rank, x: -torch.ones(5), torch.zeros(5), lr=10, steps=12)
    # 10 t^1.2 passes 127 at t = 9, when other ranks may still be in step 8.
    assert trace.bits[:8].tolist() == [3 * 8 * (5 + 12) * step for step in range(8)]
    assert trace.iterates[9:].isnan().all()
    errors = trace.iterates[None, :, 0, 0].numpy()
    assert display.final_error(errors, [trace.failure]) == "GridOverflowError in step 9"


def test_quantizer_reaches_the_goal_on_the_second_graph_within_80_000_bits():
    run = ten_nodes.ten_nodes("paper-2", 0.1, "DC-DGD, Quantizer", 30, 30, seed=0)
    assert run["bits"][run["errors"] < 1e-2].min() < 8e4


def test_trials_that_share_a_run_differ_and_are_each_charged_their_own_bits():
    case = "paper-2", 0.1, "ADC-DGD, integers", 4, 4, 0
    alone, together = ten_nodes.ten_nodes(*case), ten_nodes.ten_nodes(*case, trials=3)
    assert np.array_equal(together["bits"], alone["bits"].repeat(3, 0))
    assert len(set(together["errors"][:, -1])) == 3
