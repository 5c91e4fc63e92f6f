"""Training over `Hosts` in real processes, which have no process group."""

import functools
import gc
import logging
import socket
import time

import pytest
import torch
import torch.distributed as dist

import torch_dcdgd as dcdgd
from tests.accelerator import DEVICE, Accelerator
from tests.problems import Trainer, start_point
from tests.ranks import run_ranks
from tests.transport.hosts_fabric.ends import OTHER_SECRET, SECRET, endpoint, free_addresses, until
from torch_dcdgd.transport.hosts import station
from torch_dcdgd.transport.process import this_process

SETTINGS = [{}, {"period": 3, "delay": 2, "exact": True, "on_peer_loss": "continue"}]


def trajectory(rank, **settings):
    wrap = functools.partial(dcdgd.DCDGD, momentum=0.5)
    trainer = Trainer(rank, start=start_point(rank, torch.float32), wrap=wrap, **settings)
    with trainer.optimizer:
        steps = trainer.run(20)
        trainer.optimizer.average()
    return torch.cat([steps, trainer.x[None]])


def over_both(rank, addresses):
    over_gloo = [trajectory(rank, **settings) for settings in SETTINGS]
    dist.destroy_process_group()
    time.sleep(0.1 * (3 - rank))
    hosts = dcdgd.Hosts(addresses, rank, SECRET)
    return over_gloo, [trajectory(rank, group=hosts, **settings) for settings in SETTINGS]


def test_results_equal_gloos_bit_for_bit():
    for over_gloo, over_hosts in run_ranks(over_both, 4, [*free_addresses(3), None]):
        assert all(map(torch.equal, over_gloo, over_hosts))


def beside_a_stranger(rank, addresses, folder):
    logging.basicConfig(filename=folder / f"{rank}.log", level=logging.DEBUG)
    hosts = dcdgd.Hosts(addresses, rank, OTHER_SECRET if rank == 2 else SECRET)
    if rank == 2:
        with pytest.raises(dcdgd.PeerLostError) as caught:
            Trainer(rank, group=hosts, on_peer_loss="continue", timeout=30)
        return str(caught.value)
    trainer = Trainer(rank, group=hosts, on_peer_loss="continue", timeout=3)
    with trainer.optimizer as optimizer:
        for step in range(30):
            with socket.create_connection(endpoint(addresses[rank]), 5) as noise:
                noise.sendall(bytes([step]) * 999)
            trainer.step()
        dcdgd.save(folder, optimizer=optimizer)
    return optimizer.stats.live_ranks


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_wrong_secret_is_told_why_and_noise_disturbs_nobody(tmp_path):
    *members, error = run_ranks(beside_a_stranger, 3, free_addresses(3), tmp_path)
    assert members == [(0, 1), (0, 1)]
    assert "secret" in error and OTHER_SECRET not in error
    files = list(tmp_path.iterdir())
    assert len(files) == 5
    assert not any(SECRET.encode() in file.read_bytes().lower() for file in files)


def after_failures(rank, addresses):
    hosts = dcdgd.Hosts(addresses, rank, SECRET)
    if rank == 0:
        with pytest.raises(dcdgd.PeerLostError, match="Could not link up"):
            Trainer(rank, group=hosts, timeout=0.2)
    dist.barrier()
    trainer = Trainer(rank, group=hosts)
    if rank == 0:
        with pytest.raises(dcdgd.PeerLostError, match="rank 1"):
            trainer.run(10)
    else:  # as a restart would
        hosts.close()
        hosts = dcdgd.Hosts(addresses, rank, SECRET)
    with (trainer := Trainer(rank, group=hosts)).optimizer:
        trainer.run(3)
    return trainer.optimizer.stats.live_ranks


def test_wrappers_that_failed_do_not_keep_the_next_from_pairing():
    assert run_ranks(after_failures, 2, free_addresses(2)) == [(0, 1)] * 2


def restart_in_the_second_stage(rank, addresses, ending):
    def stage(timeout):
        return Trainer(rank, group=dcdgd.Hosts(addresses, rank, SECRET), timeout=timeout)

    (trainer := stage(30)).run(2)
    getattr(trainer.optimizer, ending)()
    del trainer
    gc.collect()
    until(lambda: not station._running)
    dist.barrier()
    if rank == 1:
        this_process().completed_sessions.clear()  # as a restart would
    with pytest.raises(dcdgd.PeerLostError, match="Could not link up"):
        stage(1.5)
    return True


@pytest.mark.parametrize("ending", ["close", "average"])
def test_new_hosts_for_each_stage_never_pair_different_stages(ending):
    assert run_ranks(restart_in_the_second_stage, 2, free_addresses(2), ending) == [True] * 2


def move_after_joining(rank, addresses):
    def step():
        for parameter in model.parameters():
            parameter.grad = torch.ones_like(parameter)
        adam.step()

    settings = {"on_peer_loss": "continue", "offload": True, "timeout": 30 if rank else 3}
    if rank == 1:
        dist.barrier()
    with Accelerator():
        model, hosts = torch.nn.Linear(3, 2), dcdgd.Hosts(addresses, rank, SECRET)
        with dcdgd.DCDGD(torch.optim.Adam(model.parameters()), group=hosts, **settings) as adam:
            model.to(DEVICE)
            step()
            if rank == 0:
                dist.barrier()
                until(lambda: step() or len(adam.stats.live_ranks) == 2)
        moments = adam.state[model.weight]
        return moments["exp_avg"].device, int(moments["step"]) > 1


def test_a_joiners_optimizer_follows_a_model_that_moves_after_wrapping():
    assert run_ranks(move_after_joining, 2, free_addresses(2)) == [(DEVICE, True)] * 2
