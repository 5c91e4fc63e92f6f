import gzip
import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.distributed.run import get_args_parser

import vision
from support import fashion_mnist
from support import vision_problem as problem
from tests.ranks import run_ranks
from tests.transport.hosts_fabric.ends import SECRET, free_addresses
from torch_dcdgd.recipe import recipe_for

from .test_spambase import die_before_saving


def write_images(folder, count=240, side=28):
    """Noise, with a bright row whose height gives the label."""
    generator = torch.Generator().manual_seed(0)
    for name in ("train", "t10k"):
        labels = (torch.arange(count) % 10).byte()
        images = torch.randint(128, (count, side, side), generator=generator).byte()
        images[torch.arange(count), 2 * labels.long()] = 255
        for kind, values in [("images-idx3", images), ("labels-idx1", labels)]:
            header = struct.pack(f">3sB{values.dim()}I", b"\0\0\x08", values.dim(), *values.shape)
            content = gzip.compress(header + values.numpy().tobytes(), compresslevel=1)
            (folder / f"{name}-{kind}-ubyte.gz").write_bytes(content)
    return folder


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_images(tmp_path_factory.mktemp("images"))


def arguments(data, out, flags=""):
    return f"--data {data} --out {out} --batch-size 8 --lr 0.02 {flags}".split()


def script(rank, argv, death=None):
    """Run the script on this rank. Returns how many collectives it called on the default group."""
    if death:
        die_before_saving(*death)
    before = dist.group.WORLD._get_sequence_number_for_group()
    vision.main(argv)
    return dist.group.WORLD._get_sequence_number_for_group() - before


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def weights(folder):
    return torch.load(folder / "model.pt")


def test_gossip_learns_from_skewed_shards_without_collectives(data, tmp_path):
    (graph := tmp_path / "line.edgelist").write_text("0 1\n1 2\n")
    argv = arguments(data, tmp_path, f"--dirichlet 0.3 --topology {graph} --epochs 4")
    assert run_ranks(script, 3, argv) == [0, 0, 0]
    result = summary(tmp_path)
    assert result["test_accuracy"] > 0.9
    assert (result["steps"], result["ranks"]) == (40, [0, 1, 2])
    assert 0 < result["bits_per_param"] < 3


def test_ddp_takes_the_same_first_step_and_resumes(data, tmp_path):
    """Exact gossip and an average are, for one step, an all-reduce."""
    ddp, gossip = tmp_path / "ddp", tmp_path / "gossip"
    argv = arguments(data, ddp, f"--epochs 0.01 --ddp --checkpoint {ddp}")
    assert min(run_ranks(script, 2, argv)) > 0
    run_ranks(script, 2, arguments(data, gossip, "--epochs 0.01 --compressor identity"))
    torch.testing.assert_close(weights(ddp), weights(gossip))
    (ddp / "model.pt").unlink()
    run_ranks(script, 2, argv)
    torch.testing.assert_close(weights(ddp), weights(gossip))


def test_a_survivor_reports_when_rank_0_dies(data, tmp_path):
    flags = f"--on-peer-loss continue --timeout 30 --checkpoint {tmp_path} --checkpoint-every 5"
    run_ranks(script, 3, arguments(data, tmp_path, flags), (0, 10), lost=(0,))
    assert summary(tmp_path)["ranks"] == [1, 2]
    assert summary(tmp_path)["test_accuracy"] > 0.9


def on_a_host(rank, argv, addresses):
    dist.destroy_process_group()
    os.environ["DCDGD_SECRET"] = SECRET
    vision.main([*argv, "--hosts", ",".join(addresses), "--rank", str(rank)])


def test_the_recipe_trains_on_hosts_that_catch_up(data, tmp_path):
    flags = f"--period 4 --recipe --catch-up --epochs 6 --checkpoint {tmp_path}"
    run_ranks(on_a_host, 2, arguments(data, tmp_path, flags), free_addresses(2))
    assert summary(tmp_path)["ranks"] == [0, 1]
    assert summary(tmp_path)["test_accuracy"] > 0.9
    saved, recipe = (
        torch.load(min(tmp_path.glob("rank0*step*.pt")))["state"]["optimizer"],
        recipe_for(4),
    )
    assert saved["dcdgd"]["gossip"]["owner"]["momentum"] == recipe.momentum
    (group,) = saved["param_groups"]
    assert group["initial_lr"] / (1 - group["momentum"]) == pytest.approx(recipe.rate * 0.02 / 0.1)


def test_resnet18_trains_on_two_ranks(data, tmp_path):
    run_ranks(script, 2, arguments(data, tmp_path, "--model resnet18 --epochs 0.1 --period 4"))
    trained = weights(tmp_path)
    torch.manual_seed(0)
    start = problem.make_model("resnet18")
    assert trained["layer4.1.bn2.num_batches_tracked"] == 2
    assert all(not torch.equal(trained[name], value) for name, value in start.named_parameters())


def test_torchrun_restarts_bit_for_bit_after_a_kill_in_mid_epoch(data, tmp_path):
    (graph := tmp_path / "pair.edgelist").write_text("0 1\n")
    flags = (
        f"--model cnn --dirichlet 1 --epochs 2 --autocast on --topology {graph} --seed 3 "
        "--compressor hybrid --snr 4 --period 3 --delay 2 --exact --timeout 100 "
        "--momentum 0.3 --patience 200 --on-peer-loss raise --checkpoint-every 9"
    )
    run_ranks(script, 2, arguments(data, tmp_path, flags))
    root, out, entry = Path(__file__).parents[2], tmp_path / "restarted", tmp_path / "entry.py"
    entry.write_text(
        "import os, signal, vision\n"
        "signal.signal(signal.SIGTERM, signal.SIG_DFL)  # and not the agent's handler\n"
        "if os.environ['TORCHELASTIC_RESTART_COUNT'] == '0':\n"
        "    from tests.scripts.test_spambase import die_before_saving\n"
        "    die_before_saving(1, 27)\n"
        "vision.main()\n"
    )
    argv = arguments(data, out, f"{flags} --checkpoint {out}")
    every_flag = set(vision.make_parser()._option_string_actions)
    tested_apart = {"--ddp", "--recipe", "--catch-up", "--hosts", "--rank"}
    assert every_flag - set(argv) == {"-h", "--help", *tested_apart}
    torchrun = "-m torch.distributed.run --standalone --nproc_per_node=2 --max-restarts=1"
    torchrun += " --run-path --start-method=fork"  # so that torch is imported once
    paths = os.pathsep.join(map(str, [root, root / "train"]))
    result = subprocess.run(
        [sys.executable, *torchrun.split(), entry, *argv],
        env={**os.environ, "PYTHONPATH": paths, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert result.returncode == 0, result.stderr
    assert "Resuming after step 18." in result.stdout
    assert "30/30" in result.stderr  # the progress bar
    torch.testing.assert_close(weights(out), weights(tmp_path), rtol=0, atol=0)


def test_torchrun_passes_every_flag_on():
    flags = list(vision.make_parser()._option_string_actions)
    assert get_args_parser().parse_args(["script.py", *flags]).training_script_args == flags


def test_autocast_changes_the_arithmetic_but_not_the_weights_dtype(data, tmp_path):
    for choice in ("on", "off"):
        vision.main(arguments(data, tmp_path / choice, f"--epochs 0.05 --autocast {choice}"))
    on, off = (weights(tmp_path / choice)["0.weight"] for choice in ("on", "off"))
    assert on.dtype == torch.float32
    assert 0 < (on - off).norm() < 0.05 * off.norm()


@pytest.mark.parametrize("alpha", [None, 0.1])
def test_ranks_share_out_each_epoch_and_can_start_at_any_step(alpha):
    split = fashion_mnist.Split(torch.arange(120), torch.arange(120) % 10)
    seen = []
    for rank in range(3):
        batches = problem.Batches(split, 8, rank, 3, alpha, seed=1)
        stream = batches.after(0)
        seen.append(torch.stack([next(stream)[0] for _ in range(10)]))
        assert torch.equal(next(batches.after(7))[0], seen[rank][7])
    first, second = torch.stack(seen).split(5, dim=1)
    assert sorted(first.flatten()) == sorted(second.flatten()) == list(range(120))
    assert not torch.equal(first, second)
    keeps_its_shard = sorted(first[0].flatten()) == sorted(second[0].flatten())
    assert keeps_its_shard == (alpha is not None)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data absent", "Found neither absent/train-images"),
        ("--batch-size 500", "only 240 images; lower --batch-size"),
        ("--ddp --period 4", "--period has no meaning with --ddp"),
        ("--recipe --momentum 0.5", "--recipe sets the momentum"),
        ("--hosts a:1,b:1", "--hosts and --rank go together"),
        ("--hosts a:1,b:1 --rank 0", "DCDGD_SECRET"),
        ("--delay 2", "--delay 2 must not exceed --period 1"),
        ("--topology rung", "neither a file nor one of"),
        ("--dirichlet 0", "--dirichlet: must be a finite number above 0"),
    ],
)
def test_bad_flags_are_named(data, tmp_path, capsys, flags, message):
    with pytest.raises(SystemExit, match="2"):
        vision.main(arguments(data, tmp_path, flags))
    assert message in capsys.readouterr().err


def test_images_of_another_size_are_refused(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        vision.main(arguments(write_images(tmp_path, side=32), tmp_path))
    assert "has shape (32, 32)" in capsys.readouterr().err


@pytest.mark.parametrize(("flag", "message"), [("", "not finite"), ("--ddp", "diverged")])
def test_divergence_is_an_error_and_not_an_accuracy(data, tmp_path, flag, message):
    with pytest.raises(SystemExit, match=message):
        vision.main(arguments(data, tmp_path, f"--epochs 0.2 --lr 1e30 {flag}"))
