"""One run of a plan, and all that must be true after it."""

import functools
import logging
import time
import warnings
from unittest import mock

import torch
import torch.distributed as dist

import torch_dcdgd as dcdgd
from tests.faults import Injector, Killed
from tests.problems import Trainer, reach_one_step, settled_state, start_point, worst_pull_error
from tests.ranks import run_ranks
from tests.soak.plans import draw_plan
from torch_dcdgd.checkpoint.state import FORMAT_VERSION
from torch_dcdgd.weights import layout

SMALL_FRAME_BYTES = 48  # so that most messages span several frames
TOLERANCE = 1e-9


def run_rank(rank, plan):
    warnings.simplefilter("ignore", RuntimeWarning)
    wrap = functools.partial(dcdgd.DCDGD, topology=plan.topology, momentum=plan.momentum)
    trainers = [
        Trainer(rank, start=start_point(rank), wrap=wrap, **plan.settings)
        for _ in range(plan.wrappers)
    ]
    optimizers = [trainer.optimizer for trainer in trainers]
    for optimizer in optimizers:
        optimizer._node._network._fabric.frame_bytes = SMALL_FRAME_BYTES
    dist.barrier()  # a loss during set-up is an error in either mode
    try:
        train(rank, plan, trainers, Injector(rank, optimizers, plan.faults))
        return [inspect_and_average(trainer) for trainer in trainers] + close(optimizers)
    except Killed:
        return None
    except dcdgd.PeerLostError as error:
        for optimizer in optimizers:
            assert optimizer.state_dict()["dcdgd"]["version"] == FORMAT_VERSION
            optimizer.close()
        return error


def train(rank, plan, trainers, injector):
    for step in range(plan.steps[rank]):
        for trainer in trainers:
            if rank == plan.loader and step == 4:
                trainer.load(start_point(99))
            if rank == plan.evaluator and step == 5:
                time.sleep(1.5 * plan.settings["timeout"])
            if rank == plan.laggard:
                time.sleep(0.03)
            trainer.step()
    for trainer in trainers if plan.averages else []:
        trainer.optimizer.average()
    injector.strike_the_rest()
    settings = trainers[0].optimizer._settings
    for _ in range(2 * settings.delay + 4 if settings.period else 40):  # for every fault to show
        for trainer in trainers:
            trainer.step()
    for trainer in trainers:
        reach_one_step(trainer.optimizer)


def inspect_and_average(trainer):
    replica = trainer.optimizer._replica
    state, in_flight = replica._state, [block for block, _ in replica._exchange.in_flight]
    settled = settled_state(trainer.optimizer)
    pulls = settled[1].split([block.size for block in state.blocks])
    for index in in_flight if state.correction else []:  # with "auto", ranks differ in these
        state.correction.absorb(state.blocks[index], pulls[index])
    report = {
        "state": settled,
        "correction": torch.cat(state.correction.buffers) if state.correction else torch.zeros(1),
        "part": trainer.optimizer.stats.live_ranks,
        "own": trainer.x,
        "strength": trainer.optimizer._settings.strength,
    }
    trainer.optimizer.average()
    return {**report, "average": trainer.x}


def close(optimizers):
    for optimizer in optimizers:
        optimizer.close()
    return []


def check(plan, outcomes):
    victims = plan.ranks_hit_by("kill", "freeze")
    suspects = victims.union(*plan.broken_links())
    others = {rank: outcomes[rank] for rank in range(len(outcomes)) if rank not in victims}
    if plan.settings["on_peer_loss"] == "raise" and suspects:
        for rank, outcome in others.items():
            assert isinstance(outcome, dcdgd.PeerLostError), f"rank {rank} did not raise"
            assert outcome.rank in suspects, f"rank {rank} blamed a healthy rank: {outcome}"
        return
    for rank, outcome in others.items():
        assert isinstance(outcome, list), f"rank {rank} failed: {outcome}"
    for wrapper in range(plan.wrappers):
        reports = {r: o[wrapper] for r, o in enumerate(outcomes) if isinstance(o, list)}
        (strength,) = {report["strength"] for report in reports.values()} or {1}
        states = {rank: report["state"] for rank, report in reports.items()}
        assert worst_pull_error(states, plan.topology, strength) < TOLERANCE
        for rank, report in reports.items():
            for other in plan.topology.neighbors(rank).keys() - set(report["state"][2]):
                excused = {rank, other} & victims or {rank, other} in plan.broken_links()
                assert excused, f"rank {rank} dropped its healthy link to rank {other}"
            part = [reports[member] for member in report["part"]]
            assert sum(member["correction"] for member in part).abs().max() < TOLERANCE
            assert all(torch.equal(member["average"], report["average"]) for member in part)
            mean = torch.stack([member["own"] for member in part]).mean(0)
            assert (report["average"] - mean).abs().max() < TOLERANCE


def blocks_of(plan):
    return mock.patch.object(layout, "BLOCK_VALUES", plan.block_values)


def run_real_rank(rank, plan):
    logging.getLogger("torch_dcdgd").disabled = True
    with blocks_of(plan):
        return run_rank(rank, plan)


def simulated_run(seed):
    plan = draw_plan(seed, most_ranks=9, timeout=10.0)
    with warnings.catch_warnings(), blocks_of(plan):
        check(plan, dcdgd.simulate(lambda rank: run_rank(rank, plan), plan.topology.world_size))
    return plan


def real_run(seed):
    plan = draw_plan(seed, most_ranks=5, timeout=3.0)
    size, killed = plan.topology.world_size, plan.ranks_hit_by("kill")
    check(plan, run_ranks(run_real_rank, size, plan, lost=killed, timeout=90))
    return plan
