import time

import pytest
import torch

import torch_dcdgd as dcdgd

from .network import Net


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_death_during_the_start_sends_no_endless_wave_round_the_ring():
    net, size = Net(latency=0.05), 16

    def train():
        inner = torch.optim.SGD([torch.zeros(4, requires_grad=True)], 0.1)
        with dcdgd.DCDGD(inner, on_peer_loss="continue", timeout=20, patience=60) as optimizer:
            started = net.now(), len(optimizer.stats.live_ranks)
            for _ in range(3):
                optimizer.step()
        return started

    def slot(rank):
        if rank == 1:
            with net.host(0.4, "kill"):
                train()
            time.sleep(0.2)
        with net.host():
            return train()

    for seconds, members in dcdgd.simulate(slot, size):
        assert seconds < 20 and members == size
