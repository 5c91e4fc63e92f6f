import sys
from unittest import mock

import pytest
import torch

from tests.accelerator import DEVICE, HOST, Accelerator
from tests.ranks import CONTEXT, run_ranks
from torch_dcdgd.__main__ import main
from torch_dcdgd.cli.device import checks, timings
from torch_dcdgd.compressors import codec
from torch_dcdgd.weights import layout
from torch_dcdgd.weights.copies.follow import Copies

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks")


def run_into(path, arguments):
    with path.open("w") as sys.stdout, mock.patch.object(sys, "stderr", sys.stdout):
        torch.set_num_threads(1)
        main(["device", *arguments])


def command(tmp_path, *arguments):
    process = CONTEXT.Process(target=run_into, args=(tmp_path / "out", arguments))
    process.start()
    process.join(120)
    process.kill()
    return process.exitcode, (tmp_path / "out").read_text()


def test_it_checks_and_times_the_cpu(tmp_path):
    code, output = command(tmp_path, "--device", "cpu", "--params", "300k")
    assert code == 0, output
    assert output.count("\nok ") == len(checks.CHECKS) and output.count("ms a step") == 3


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_with_no_accelerator_it_says_what_to_pass(tmp_path):
    code, output = command(tmp_path)
    assert code == 1 and "--device cpu" in output


def passed_on_the_stand_in(rank, is_faulty):
    layout.BLOCK_VALUES, checks._SIZES = 6000, (8000, 33, 7, 2000)
    round_on_device = codec.round_on_device

    def keep_other_values_than_are_sent(vector, *rest):
        finish = round_on_device(vector, *rest)
        vector.mul_(1.01)
        return finish

    if is_faulty:
        codec.round_on_device = keep_other_values_than_are_sent
    chosen = [checks._decoded] if is_faulty else checks.CHECKS.values()
    with Accelerator():
        return [check(HOST if rank else DEVICE) for check in chosen]


def test_the_checks_pass_on_the_stand_in_for_an_accelerator():
    verdicts, _ = run_ranks(passed_on_the_stand_in, 2, False)
    assert all(verdict.passed for verdict in verdicts), verdicts


def test_a_device_that_rounds_wrongly_fails():
    assert not all(verdict.passed for (verdict,) in run_ranks(passed_on_the_stand_in, 2, True))


def searches_while_timed(rank):
    clock, before_step = [0.0], Copies._before_step

    def search_slowly(self, *, searches):
        clock[0] += searches
        return before_step(self, searches=searches)

    with (
        mock.patch.object(Copies, "_before_step", search_slowly),
        mock.patch.object(timings, "_waited", lambda _: 0.0),
        mock.patch.object(timings, "time", mock.Mock(perf_counter=lambda: clock[0])),
    ):
        return timings.time_steps(HOST, 100, 8, False).seconds, clock[0]


def test_timings_leave_out_the_search_for_copies():
    for seconds, searches in run_ranks(searches_while_timed, 2):
        assert seconds == 0 < searches
