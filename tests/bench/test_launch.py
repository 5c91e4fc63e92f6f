import math
from dataclasses import replace

import pytest

import tests.ranks  # noqa: F401  (its fork server has torch imported already)
from bench.launch import RunFailedError, execute
from bench.methods import DDP, DecentDP, Gossip, LocalSGD, PowerSGD
from bench.runs import MEDIUM, Run
from bench.workloads import TRANSFORMER
from tests.bench.test_hosts import needs_hosts

pytestmark = needs_hosts()
PAIR = replace(TRANSFORMER, hosts=2)
MODEL_BYTES = 4 * sum(parameter.numel() for parameter in PAIR.model().parameters())


@pytest.mark.parametrize(
    ("method", "models_sent"),
    [(DDP(), 4), (DDP(fp16=True), 2), (LocalSGD(2), 2), (PowerSGD(1), 0.2)],
    ids=str,
)
def test_peers_send_what_they_should(method, models_sent):
    first, last = execute(Run(PAIR, method, 0.01, 200, timed_steps=(2, 4))).marks
    sent = (last.wire_bytes - first.wire_bytes) / MODEL_BYTES
    assert sent == pytest.approx(models_sent, abs=0.15)


def test_counters_agree_with_stats():
    end = execute(Run(PAIR, Gossip(), 0.01, 200, link=MEDIUM, timed_steps=(2, 6))).averaged
    assert end.reported_bytes > MODEL_BYTES
    assert 0.95 < end.wire_bytes / end.reported_bytes < 1.15


def test_whole_run_is_scored_as_it_learns():
    pytest.importorskip("decent_dp")
    result = execute(Run(PAIR, DecentDP("ring"), 0.03, 12))
    assert [mark.step for mark in result.marks] == [2, 4, 6, 8, 10, 12]
    assert result.averaged.score < result.marks[0].score - 1
    assert 0 < abs(result.validation - result.last.score) < 0.2


def test_divergence_is_a_result():
    result = execute(Run(PAIR, Gossip(), 1e30, 12))
    assert math.isnan(result.last.score) and math.isnan(result.validation)


def test_a_failing_rank_ends_the_run():
    with pytest.raises(RunFailedError, match="exited with 1"):
        execute(Run(PAIR, DDP(), -1.0, 10))
