import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
import torch.distributed as dist

from tests.ranks import CONTEXT
from torch_dcdgd.__main__ import main
from torch_dcdgd.cli import local_ranks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and reads /proc")

PARAMETERS = 65 * 256 + 257 * 10


def table(output):
    rows = re.findall(r"^ *(\d+) +([\d.]+) +([\d.]+)% +([\d,]+) kB +([\d,]+) kB$", output, re.M)
    return [[float(cell.replace(",", "")) for cell in row] for row in rows]


def test_it_learns_on_a_fraction_of_the_bytes(tmp_path):
    result = subprocess.run(
        [sys.executable, "-m", "torch_dcdgd", "demo", "--steps", "60"],
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert (result.returncode, result.stderr) == (0, "")
    steps, losses, accuracies, sent, all_reduce = zip(*table(result.stdout), strict=True)
    assert steps == (0, 25, 50, 60)
    assert losses[-1] < 0.6 * losses[0] and accuracies[0] < 30 and accuracies[-1] > 80
    assert all_reduce[-1] == round(60 * 1.5 * 4 * PARAMETERS / 1000)
    assert 0.02 < sent[-1] / all_reduce[-1] < 0.15
    assert list(tmp_path.iterdir()) == []


def as_a_command(folder, flags, silence_seconds):
    os.setsid()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    tempfile.tempdir = str(folder / "temporary")
    local_ranks.SILENCE_SECONDS = silence_seconds
    with open(folder / "output", "w") as output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    main(["demo", *flags.split()])


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Demo:
    def __init__(self, folder, flags, silence_seconds=60):
        self.temporary, self._output = folder / "temporary", folder / "output"
        self.temporary.mkdir()
        self._output.touch()
        self.process = CONTEXT.Process(target=as_a_command, args=(folder, flags, silence_seconds))
        self.process.start()
        self.pid = self.process.pid

    def __enter__(self):
        return self

    def __exit__(self, *error):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)

    def output(self):
        return self._output.read_text()

    def ranks_in_training(self):
        wait_until(lambda: table(self.output()))
        children = Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text()
        return sorted(map(int, children.split()))

    def exit_code(self):
        self.process.join(100)
        return self.process.exitcode


def is_running(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return "State:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    return False


def test_without_compression_two_ranks_send_what_an_all_reduce_would(tmp_path):
    with Demo(tmp_path, "--ranks 2 --steps 10 --compressor identity") as demo:
        assert demo.exit_code() == 0
    *_, sent, all_reduce = table(demo.output())[-1]
    assert sent == pytest.approx(all_reduce, rel=0.01)


@pytest.mark.parametrize(
    ("stop", "exit_code", "words"),
    [
        (lambda demo, ranks: os.killpg(demo.pid, signal.SIGINT), 130, "Interrupted"),
        (lambda demo, ranks: os.kill(demo.pid, signal.SIGTERM), 130, "Interrupted"),
        (lambda demo, ranks: os.kill(ranks[1], signal.SIGKILL), 1, "error: .*[Rr]ank 1"),
    ],
    ids=["ctrl-c", "terminated", "a rank dies"],
)
def test_an_early_end_leaves_nothing_behind(tmp_path, stop, exit_code, words):
    with Demo(tmp_path, "--ranks 2 --steps 100000") as demo:
        ranks = demo.ranks_in_training()
        stop(demo, ranks)
        assert demo.exit_code() == exit_code
        assert len(ranks) == 2 and not any(map(is_running, ranks))
    assert re.search(words, demo.output()) and "Traceback" not in demo.output()
    assert list(demo.temporary.glob("dcdgd*")) == []


def fail_on_rank_1(rank):
    dist.barrier()  # both have connected
    yield rank
    yield 1 // (1 - rank)


def hear_of_a_failure():
    with local_ranks.local_ranks(fail_on_rank_1, 2) as next_reports:
        assert next_reports() == [0, 1]
        with pytest.raises(ChildProcessError, match="rank 1 failed: ZeroDivisionError"):
            next_reports()


def test_a_ranks_exception_is_named():
    parent = CONTEXT.Process(target=hear_of_a_failure)
    parent.start()
    parent.join(100)
    parent.kill()
    assert parent.exitcode == 0


def test_ranks_end_when_their_parent_is_killed(tmp_path):
    with Demo(tmp_path, "--ranks 2 --steps 100000") as demo:
        ranks = demo.ranks_in_training()
        os.kill(demo.pid, signal.SIGKILL)
        wait_until(lambda: not any(map(is_running, ranks)))


def test_a_frozen_rank_is_not_awaited_for_ever(tmp_path):
    with Demo(tmp_path, "--ranks 2 --steps 100000", silence_seconds=3) as demo:
        ranks = demo.ranks_in_training()
        os.kill(ranks[0], signal.SIGSTOP)
        assert demo.exit_code() == 1
        assert not any(map(is_running, ranks))
    assert "silent for 3 s" in demo.output()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--ranks 1", "at least 2"),
        ("--ranks 1000", "at most 32"),
        ("--steps 0", "at least 1"),
        ("--topology rign", "rign"),
    ],
)
def test_bad_flags_are_refused(capsys, flags, words):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", *flags.split()])
    assert words in capsys.readouterr().err
