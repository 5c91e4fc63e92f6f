"""Checkpoints and pickles, each written by the code that released its format."""

import pickle

import pytest
import torch

import torch_dcdgd as dcdgd
from tests.scenarios.support import (
    assert_gossip_is_sound,
    assert_same,
    bytes_of_step,
    on_ranks,
    train,
)

from . import DATA
from .runs import CHECKPOINTS, SAVED_STEPS, kept_stats, pickled_objects, start


@pytest.mark.parametrize("case", CHECKPOINTS)
@pytest.mark.parametrize("version", [1, 2, 3])
@on_ranks(2)
def test_a_released_checkpoint_continues(rank, version, case):
    """A restart through key frames would warn, which is an error here."""
    path = DATA / f"format-{version}" / f"{case}-rank-{rank}.pt"
    # Twice, because the optimizer may keep the tensors that it is given.
    saved, expected = torch.load(path), torch.load(path)
    entry = saved["optimizer"]["dcdgd"]
    assert (entry["version"], len(entry["gossip"]["in_flight"])) == (version, 2)

    model, optimizer = start(case, seed=1)
    with optimizer:
        optimizer.param_groups[0]["lr"] = 1.0
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
        assert_same(model.state_dict(), expected["model"])
        assert_same(optimizer.optimizer.state_dict()["state"], expected["optimizer"]["state"])
        assert optimizer.param_groups[0]["lr"] == 0.01
        assert kept_stats(optimizer) == pytest.approx(expected["stats"], rel=1e-12)

        # A key frame, even a silent one, would add four bytes for every value.
        values = sum(parameter.numel() for parameter in model.parameters())
        most = (6 if case == "own" else 4) * values
        assert bytes_of_step(model, optimizer, rank, SAVED_STEPS) < most
        train(model, optimizer, rank, 4, SAVED_STEPS + 1)
        assert optimizer.stats.steps == SAVED_STEPS + 5
        # Ranks in bfloat16 may stay one rounding step apart.
        tolerance = 2**-8 + 1e-4 if case == "bfloat16" else 1e-4
        assert_gossip_is_sound(model, optimizer, steps=120, tolerance=tolerance)


@pytest.mark.parametrize("name", pickled_objects())
def test_a_released_pickle_works_like_a_new_object(name):
    old, new = pickle.loads((DATA / f"pickles/{name}.pickle").read_bytes()), pickled_objects()[name]
    assert type(old) is type(new)
    assert repr(old) == repr(new)
    if isinstance(new, dcdgd.Topology):
        assert (old, hash(old), old.fingerprint) == (new, hash(new), new.fingerprint)
        assert (old.neighbors(1), old.default_snr) == (new.neighbors(1), new.default_snr)
        assert_same(old.matrix, new.matrix)
        torch.testing.assert_close(old.eigenvalues, new.eigenvalues)
    else:
        vector = torch.linspace(-2, 3, 40)
        messages = [c.encode(vector, torch.Generator().manual_seed(0)) for c in (old, new)]
        assert old.snr == new.snr
        assert_same(*messages)
        assert_same(old.decode(messages[0], vector), new.decode(messages[0], vector))
