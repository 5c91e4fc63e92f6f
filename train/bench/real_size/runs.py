"""One run: what defines it, how it is carried out on the hosts, and what it measures."""

import functools
import gc
import os
import re
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import fsum
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch
import torch.distributed as dist
from transformers import PrinterCallback, TrainerCallback, TrainingArguments, logging

from bench.hosts import Host
from bench.launch import on_hosts
from bench.real_size.methods import AfterStep, Alone, Method
from bench.real_size.workload import HOSTS, Texts, Workload, held_out_loss
from bench.runs import UNLIMITED, Link

Result = dict[str, float]
_COMPUTE_STEPS = 6
_WARM_UP_SHARE = 0.05


@dataclass(frozen=True)
class Run:
    workload: Workload
    method: Method | None  # None only scores the pretrained model
    lr: float = 0.0
    link: Link = UNLIMITED
    one_step: bool = False  # only for its time
    times_average: bool = False  # else the link's limit is lifted after the last step

    @property
    def name(self) -> str:
        if self.method is None:
            return "the untrained model"
        extent = "one step" if self.one_step else f"lr {self.lr * self.method.rate:g}"
        return f"{self.method.label}, {extent}, {self.link.name}"


def execute(run: Run, texts: Texts) -> Result:
    """Times and memory are the worst rank's, and all else is the ranks' mean."""
    ranks = on_hosts(functools.partial(_rank_main, run, texts), HOSTS, run.link, run.name)
    return {
        key: (max if key.endswith(("seconds", "memory")) else fmean)([rank[key] for rank in ranks])
        for key in ranks[0]
    }


class _Clock(TrainerCallback):
    """The last of the callbacks, so that a method's own work counts."""

    def __init__(self, after_last_step: Callable[[], None] = lambda: None) -> None:
        self.times: list[float] = []  # before the first step, and after each
        self._after_last_step = after_last_step

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if not self.times:
            self.times.append(time.perf_counter())

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.times.append(time.perf_counter())
        if state.global_step == state.max_steps:
            self._after_last_step()

    def steps(self) -> list[float]:
        return [end - start for start, end in zip(self.times, self.times[1:], strict=False)]


def _rank_main(run: Run, texts: Texts, rank: int, host: Host) -> Result:
    _become_host(rank)
    if run.method is None:
        return _scores(run.workload.load_model(), texts, rank)
    result = {}
    with tempfile.TemporaryDirectory() as folder:
        if run.link.megabits:
            result["compute_seconds"] = _time_compute(run, texts, folder)
            gc.collect()
        return result | _train(run, run.method, texts, folder, rank, host)


def _become_host(rank: int) -> None:
    """One core for all threads, and the variables by which Accelerate knows a launcher."""
    cores = sorted(os.sched_getaffinity(0))
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {cores[rank % len(cores)]})
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(HOSTS), LOCAL_RANK="0", LOCAL_WORLD_SIZE="1")
    os.environ.update(OMP_NUM_THREADS="1", MASTER_ADDR="localhost")  # unused: the group exists
    logging.disable_progress_bar()


def _trainer(run: Run, method: Method, texts: Texts, folder: str) -> Any:
    steps = 1 if run.one_step else run.workload.steps
    args = TrainingArguments(
        folder,
        use_cpu=True,
        max_steps=steps,
        per_device_train_batch_size=run.workload.batch_size,
        learning_rate=run.lr * method.rate,
        adam_beta1=method.beta1,
        optim="adamw_torch_fused",
        warmup_steps=round(_WARM_UP_SHARE * steps),
        average_tokens_across_devices=False,  # all batches are full, and it would be a collective
        logging_strategy="no",
        save_strategy="no",
        report_to=[],
        disable_tqdm=True,
        log_level="error",
        log_level_replica="error",
    )
    examples = [{"input_ids": row, "labels": row} for row in texts.train]
    trainer = method.trainer(model=run.workload.load_model(), args=args, train_dataset=examples)
    trainer.remove_callback(PrinterCallback)
    return trainer


def _time_compute(run: Run, texts: Texts, folder: str) -> float:
    """A few steps with no communication, in this process and just before the timed ones."""
    short = replace(run, workload=replace(run.workload, steps=_COMPUTE_STEPS), one_step=False)
    trainer, clock = _trainer(short, Alone(), texts, folder), _Clock()
    trainer.add_callback(clock)
    trainer.train()
    return median(clock.steps()[1:])


def _train(run: Run, method: Method, texts: Texts, folder: str, rank: int, host: Host) -> Result:
    trainer, result = _trainer(run, method, texts, folder), Result()
    size, steps = trainer.model.num_parameters(), trainer.args.max_steps
    average_start = 0.0

    def after_last_step() -> None:
        nonlocal average_start
        if gossip := getattr(trainer, "gossip", None):
            stats = gossip.stats
            result.update(message_bits=stats.bits_per_param, wait_seconds=stats.wait_seconds)
            result.update(period=stats.period, delay=stats.delay, rounds=fsum(shares))
        if not run.one_step:
            result.update(_scores(trainer.model, texts, rank))
        dist.barrier()  # by now, the last step's messages have left too
        result["bits"] = 8 * (host.bytes_sent() - bytes_before) / size / steps
        if run.link.megabits and not run.times_average:
            host.run("tc", "qdisc", "del", "dev", host.interface, "root")
        average_start = time.perf_counter()

    clock, shares = _Clock(after_last_step), list[float]()
    if hasattr(trainer, "gossip"):
        trainer.add_callback(AfterStep(lambda _: shares.append(1 / trainer.gossip.stats.period)))
    trainer.add_callback(clock)
    dist.barrier()
    start, bytes_before = time.perf_counter(), host.bytes_sent()
    trainer.train()
    if run.times_average:
        result["average_seconds"] = time.perf_counter() - average_start
    result.update(size=size, start_seconds=clock.times[0] - start, peak_memory=_peak_memory())
    result.update(
        step_seconds=fmean(clock.steps()), late_seconds=fmean(clock.steps()[steps // 2 :])
    )
    if not run.one_step:
        if not hasattr(trainer, "gossip"):
            _average(trainer.model)
        result["averaged_test"] = held_out_loss(trainer.model, texts.test, rank)
    dist.barrier()
    return result


def _scores(model: Any, texts: Texts, rank: int) -> Result:
    return {name: held_out_loss(model, getattr(texts, name), rank) for name in texts._fields[1:]}


@torch.no_grad()
def _average(model: Any) -> None:
    for parameter in model.parameters():
        dist.all_reduce(parameter.div_(HOSTS))


def _peak_memory() -> float:
    """Resident bytes, libraries included."""
    return 1024 * float(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
