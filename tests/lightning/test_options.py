"""What the strategies check before any process starts."""

import pickle
import re
import runpy
from pathlib import Path

import pytest

pytest.importorskip("lightning")
from torch_dcdgd.lightning import DCDGDFabricStrategy, DCDGDStrategy

both = pytest.mark.parametrize("strategy", [DCDGDStrategy, DCDGDFabricStrategy])


@both
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"perod": 4}, TypeError, "no option.*perod.*period"),
        ({"on_peer_loss": "continue"}, TypeError, "every rank"),
        ({"group": object()}, TypeError, "every rank"),
        ({"ddp_options": {"static_graph": True}}, ValueError, "only within a local group"),
        ({"local_group": "node"}, ValueError, '"host" or a process group'),
        ({"local_group": "host", "ddp_options": {"process_group": None}}, ValueError, "as local_g"),
    ],
)
def test_bad_options_are_refused(strategy, options, error, message):
    with pytest.raises(error, match=message):
        strategy(**options)


def test_the_trainer_refuses_catch_up():
    with pytest.raises(TypeError, match="same number of batches"):
        DCDGDStrategy(catch_up=True)


@both
def test_a_strategy_can_travel_to_spawned_processes(strategy):
    copy = pickle.loads(pickle.dumps(strategy(period=4, catch_up=False, start_method="spawn")))
    assert copy._options.for_wrapper() == {"period": 4, "catch_up": False}


@pytest.mark.parametrize(
    ("version", "is_tested"),
    [("2.3.3", False), ("2.4.0", True), ("2.6.9", True), ("2.7.0rc1", False), ("2.40.0", False)],
)
def test_a_version_outside_the_extra_gets_a_warning(monkeypatch, recwarn, version, is_tested):
    monkeypatch.setattr("lightning.__version__", version)
    assert runpy.run_module("torch_dcdgd.lightning.__init__")["DCDGDStrategy"](period=2)
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text()
    extra = re.search(r'lightning = \[(".*")\]', project)[1]
    messages = [str(w.message) for w in recwarn if "not tested" in str(w.message)]
    assert len(messages) == (not is_tested)
    assert all(version in message and message.endswith(extra) for message in messages)
