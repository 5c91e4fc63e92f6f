import pytest
import torch
from torch import nn

from tests.scenarios.support import on_ranks, sgd


@on_ranks(2)
def test_a_buffer_that_is_not_finite_stays_out_of_the_average(rank):
    model = nn.BatchNorm1d(2)
    model.register_buffer("mask", torch.tensor([rank, -torch.inf]))
    model.running_mean.fill_(torch.nan if rank else 3)
    model.running_var.fill_(rank)
    with sgd(model) as optimizer, pytest.warns(RuntimeWarning, match="in 1 buffer"):
        optimizer.average(model)
    assert model.running_mean.isnan().all() if rank else model.running_mean.tolist() == [3, 3]
    assert model.running_var.tolist() == [0.5, 0.5] and model.mask.tolist() == [0.5, -torch.inf]
