"""`dcdgd.load` on simulated hosts that died, stopped or came late."""

import math
import time
import warnings

import pytest
import torch

import torch_dcdgd as dcdgd
from tests.churn.network import Net
from tests.churn.test_rejoin import REJOIN, train_until
from tests.problems import Trainer

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def checkpointed(folder, steps, deaths=(), comes_at=(0, 0, 0, 0), net=None, **settings):
    net = net or Net()

    def slot(rank):
        time.sleep(comes_at[rank])
        with net.host(dict(deaths).get(rank, math.inf)):
            trainer = Trainer(rank, momentum=0.5, period=2, **REJOIN | settings)
            objects = {f"x{i}": p for i, p in enumerate(trainer.parameters)}
            objects["optimizer"] = trainer.optimizer
            found, start = dcdgd.load(folder / str(rank), **objects), trainer.optimizer.clock
            while trainer.optimizer.clock < steps:
                train_until(trainer, trainer.optimizer.clock + 1)
                if trainer.optimizer.clock % 10 == 0:
                    dcdgd.save(folder / str(rank), **objects)
            trainer.optimizer.close()
            return found, start, trainer.x

    return dcdgd.simulate(slot, 4)


@pytest.mark.parametrize("mode", ["raise", "continue"])
def test_after_all_hosts_die_load_resumes_bit_for_bit(tmp_path, mode):
    whole = checkpointed(tmp_path / "whole", 50, on_peer_loss=mode)
    checkpointed(tmp_path, 50, dict.fromkeys(range(4), 3.5), on_peer_loss=mode)
    (newest := max((tmp_path / "1").iterdir())).write_bytes(newest.read_bytes()[:-100])
    for (_, _, expected), (found, start, x) in zip(
        whole, checkpointed(tmp_path, 50, on_peer_loss=mode), strict=True
    ):
        assert (found, start) == (True, 20)
        assert torch.equal(x, expected)


def test_hosts_with_stale_or_no_files_take_a_neighbors_weights(tmp_path):
    checkpointed(tmp_path, 60, deaths={1: 1.5, 0: 0.5})
    with pytest.raises(ValueError, match=r"no checkpoint of this run for ranks \[0\]"):
        checkpointed(tmp_path, 100, on_peer_loss="raise")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = checkpointed(tmp_path, 100)
    assert [found for found, _, _ in results] == [False, False, True, True]
    assert all(60 <= start < 70 for _, start, _ in results)
    assert sum("no recent checkpoint" in str(warning.message) for warning in caught) == 2
    assert [(found, start) for found, start, _ in checkpointed(tmp_path, 110)] == [(True, 100)] * 4


def test_the_weights_of_the_last_survivor_travel_from_host_to_host(tmp_path):
    checkpointed(tmp_path, 60, deaths=dict.fromkeys([1, 2, 3], 0.5), topology="line")
    results = checkpointed(tmp_path, 400, net=Net(bytes_a_second=1500), topology="line")
    assert [found for found, _, _ in results] == [True, False, False, False]
    starts = [start for _, start, _ in results]
    assert starts == sorted(set(starts)) and starts[0] == 60


def test_hosts_in_line_for_the_weights_give_up_soon_after_their_holder_dies(tmp_path):
    checkpointed(tmp_path, 60, deaths=dict.fromkeys([1, 2, 3], 0.5), topology="line")
    with pytest.raises(dcdgd.PeerLostError, match="Could not link up"):
        checkpointed(tmp_path, 400, {0: 4}, net=(net := Net(bytes_a_second=1500)), topology="line")
    assert net.now() < 30


def test_load_leaves_a_joiner_with_the_running_jobs_weights(tmp_path):
    checkpointed(tmp_path, 20)
    results = checkpointed(tmp_path, 100, comes_at=(9, 0, 0, 0))
    assert [found for found, _, _ in results] == [False, True, True, True]
    assert results[0][1] > 50
    assert len(list((tmp_path / "0").iterdir())) <= 4


def test_a_joiner_whose_files_are_ahead_of_the_job_says_so_and_keeps_them(tmp_path):
    checkpointed(tmp_path, 200, deaths=dict.fromkeys([0, 1, 2], 2.5))
    files = set((tmp_path / "3").iterdir())
    with pytest.warns(RuntimeWarning, match="holds step 200, but the other hosts began without"):
        checkpointed(tmp_path, 120, comes_at=(0, 0, 0, 8))
    assert files < set((tmp_path / "3").iterdir())


def test_a_crash_during_the_first_save_does_not_block_the_restart(tmp_path):
    checkpointed(tmp_path, 10, on_peer_loss="raise")
    next((tmp_path / "2").iterdir()).unlink()
    with pytest.warns(RuntimeWarning, match="starts anew"):
        results = checkpointed(tmp_path, 5, on_peer_loss="raise")
    assert [(found, start) for found, start, _ in results] == [(False, 0)] * 4
