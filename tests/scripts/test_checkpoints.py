"""What the scripts add to `dcdgd.save` and `dcdgd.load`: settings that must stay, and one line."""

import shutil
import time
from unittest import mock

import pytest
import torch

import spambase
import torch_dcdgd as dcdgd
import vision
from support.world import World
from tests.ranks import run_ranks
from tests.release import DATA
from tests.release.runs import SCRIPT_FLAGS, SCRIPT_RANKS

from .test_vision import arguments, weights, write_images


def rewrite_as_unversioned(folder, rank, without=()):
    """Give this rank's files the form in which release 0.2 wrote them."""
    for path in folder.glob(f"rank{rank}-run*.pt"):
        saved, step = torch.load(path), path.stem.partition("-step")[2]
        state = {name: value for name, value in saved["state"].items() if name not in without}
        if "schedule" in state:  # under DDP, the name has no step
            step = state["schedule"]["last_epoch"]
        if step:
            settings = {"world size": saved["world_size"], **state.pop("settings")}
            torch.save({"settings": settings, "state": state}, folder / f"rank{rank}-step{step}.pt")
        path.unlink()


def exit_codes(size, main):
    def run(rank):
        try:
            return main()
        except SystemExit as stop:
            return stop.code

    return dcdgd.simulate(run, size)


def contents(folder):
    return {path: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("released", [True, False])
@pytest.mark.parametrize(
    ("size", "flags", "message"),
    [
        (2, "", "saved with world size 3, but this run has 2"),
        (4, "", "saved with world size 3, but this run has 4"),
        (3, "--lr 0.2", "saved with --lr 0.1, but this run has 0.2"),
        (3, "--period 2", "saved with --period 1, but this run has 2"),
        (3, "--steps 5", "the checkpoint is at step 12, past --steps"),
    ],
)
def test_a_changed_run_is_refused_and_loses_nothing(
    tmp_path, capsys, released, size, flags, message
):
    argv = [*SCRIPT_FLAGS, "--steps", "12", "--checkpoint", str(tmp_path)]
    if released:
        shutil.copytree(DATA / "spambase-checkpoint", tmp_path, dirs_exist_ok=True)
    else:
        assert exit_codes(SCRIPT_RANKS, lambda: spambase.main(argv)) == [None] * SCRIPT_RANKS
    before = contents(tmp_path)
    assert exit_codes(size, lambda: spambase.main([*argv, *flags.split()])) == [2] * size
    assert capsys.readouterr().err.count(message) == 1
    assert contents(tmp_path) == before


def resume_from_the_first_save(rank, data, folder, flags):
    argv = f"--epochs 0.4 --checkpoint {folder}/saved --checkpoint-every 4 {flags}"
    vision.main(arguments(data, folder / "whole", argv))
    rewrite_as_unversioned(folder / "saved", rank)
    (folder / "saved" / f"rank{rank}-step6.pt").unlink()
    vision.main(arguments(data, folder / "resumed", argv))
    return sorted(path.name for path in (folder / "saved").glob(f"rank{rank}-*"))


@pytest.mark.parametrize("flags", ["", "--ddp"])
def test_vision_resumes_from_unversioned_files(tmp_path, flags):
    names = run_ranks(resume_from_the_first_save, 2, write_images(tmp_path), tmp_path, flags)
    assert names[1] == [f"rank1-run0-save5{'' if flags else '-step6'}.pt", "rank1-step4.pt"]
    whole, resumed = weights(tmp_path / "whole"), weights(tmp_path / "resumed")
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)


def lag_on_rank_1(rank, argv):
    objective = spambase.problem.objective

    def slowly(*args):
        time.sleep(0.1 * rank)
        return objective(*args)

    with mock.patch.object(spambase.problem, "objective", slowly):
        spambase.main(argv)


def test_a_rank_that_skips_the_last_step_saves_and_records_the_end(tmp_path):
    argv = f"--steps 45 --period 8 --catch-up --checkpoint {tmp_path}".split()
    run_ranks(lag_on_rank_1, 2, argv)
    (file,) = tmp_path.glob("rank1-*step*.pt")
    saved = torch.load(file)["state"]
    assert saved["optimizer"]["dcdgd"]["meter"]["steps"] < 45
    assert saved["optimizer"]["dcdgd"]["gossip"]["clock"] == max(saved["history"]) == 45


def test_patience_reaches_the_wrapper_and_may_change_on_a_resume(tmp_path):
    with mock.patch.object(dcdgd, "DCDGD", wraps=dcdgd.DCDGD) as wrapper:
        for flags in ("--steps 1", "--steps 2 --patience 900"):
            spambase.main([*flags.split(), "--checkpoint", str(tmp_path)])
    assert [call.kwargs["patience"] for call in wrapper.call_args_list] == [1800, 900]


def test_differing_settings_are_named_once(capsys):
    def compare():
        world = World()
        with world.setup():
            world.require_equal({"seed": 0, "steps": 10 + world.rank // 2})

    assert exit_codes(3, compare) == [2] * 3
    assert capsys.readouterr().err == "error: ranks differ in steps: 10 on rank 0, 11 on rank 2\n"
