"""The parts of the real-size benchmark that need no model."""

import pytest

from bench.runs import SLOW

pytest.importorskip("accelerate")
transformers = pytest.importorskip("transformers")
from bench.real_size import __main__  # noqa: E402
from bench.real_size.methods import DiLoCo  # noqa: E402
from bench.real_size.study import Store, Study  # noqa: E402
from bench.real_size.workload import Workload  # noqa: E402


def test_diloco_gets_equal_bits_and_a_delay_that_hides_a_fragment():
    assert DiLoCo.matching(0.125, 82_000_000, 1.2, SLOW) == DiLoCo(32, 16, 2)


def test_the_command_offers_every_part(tmp_path):
    assert tuple(Study(Store(tmp_path), Workload()).parts()) == __main__.PARTS
    with pytest.raises(FileNotFoundError, match="leave out --report"):
        __main__.main(["--report", "--out", str(tmp_path)])
