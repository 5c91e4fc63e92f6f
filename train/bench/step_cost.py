"""Measure the CPU time and memory that gossip adds to a step, on real gloo ranks over loopback.

Run it as `python train/bench/step_cost.py` on an otherwise idle Linux machine. It needs about
10 GB of memory and prints Markdown tables. See docs/measurements/step-cost.md.
"""

import argparse
import math
import os
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
import torch.multiprocessing

import torch_dcdgd as dcdgd
from torch_dcdgd import kernels

Shapes = list[tuple[int, ...]]

_RING = 3
_WARM_UP_STEPS = 2  # after the first round
_GRADIENT_SHIFTS = 4096
_SHORT_FRAME_BYTES = 27
_REPEATS = 3
_NO_KERNELS = "STEP_COST_NO_KERNELS"  # the ranks inherit the environment
_TIMEOUT = timedelta(seconds=120)


class Cost(NamedTuple):
    """CPU seconds a step."""

    gossip: float
    adamw: float


class Memory(NamedTuple):
    """In units of the parameters' size."""

    extra: float
    message: float


class Model:
    """Parameters whose gradients are fresh Gaussian noise at every step, for next to no work."""

    def __init__(self, shapes: Shapes, seed: int) -> None:
        self.parameters = [torch.zeros(shape, requires_grad=True) for shape in shapes]
        self.size = size_of(shapes)
        self._generator = torch.Generator().manual_seed(seed)
        self._noise = torch.randn(self.size + _GRADIENT_SHIFTS, generator=self._generator)

    def set_gradients(self) -> None:
        shift = int(torch.randint(_GRADIENT_SHIFTS, (), generator=self._generator))
        pieces = self._noise[shift : shift + self.size].split([p.numel() for p in self.parameters])
        for parameter, piece in zip(self.parameters, pieces, strict=True):
            parameter.grad = piece.view_as(parameter)


class Stopwatch:
    """Adds up the calling thread's CPU time. Its methods fit the optimizer's hooks."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def start(self, *_: Any) -> None:
        self.seconds -= time.thread_time()

    def stop(self, *_: Any) -> None:
        self.seconds += time.thread_time()


def size_of(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes))


def time_steps(shapes: Shapes, steps: int, settings: dict[str, Any]) -> Cost:
    """Gossip's time is all threads' time, less that of AdamW and of setting the gradients."""
    model, warm_up = Model(shapes, dist.get_rank()), settings.get("period", 1) + _WARM_UP_STEPS
    adamw = torch.optim.AdamW(model.parameters)
    adamw_watch, gradient_watch = Stopwatch(), Stopwatch()
    adamw.register_step_pre_hook(adamw_watch.start)
    adamw.register_step_post_hook(adamw_watch.stop)
    with dcdgd.DCDGD(adamw, timeout=_TIMEOUT, **settings) as optimizer:
        for step in range(warm_up + steps):
            if step == warm_up:
                adamw_watch.seconds = gradient_watch.seconds = 0.0
                started = time.process_time()
            gradient_watch.start()
            model.set_gradients()
            gradient_watch.stop()
            optimizer.step()
        gossip = time.process_time() - started - adamw_watch.seconds - gradient_watch.seconds
        return Cost(gossip / steps, adamw_watch.seconds / steps)


def time_bare_gloo(shapes: Shapes, steps: int) -> tuple[float]:
    """CPU seconds a step to swap a short message with both neighbors, with no gossip at all."""
    model, watch = Model(shapes, dist.get_rank()), Stopwatch()
    adamw = torch.optim.AdamW(model.parameters)
    neighbors = [(dist.get_rank() + shift) % _RING for shift in (-1, 1)]
    message, *buffers = torch.zeros(3, _SHORT_FRAME_BYTES, dtype=torch.uint8)
    started = time.process_time()
    for _ in range(steps):
        works = [*map(dist.irecv, buffers, neighbors), *(dist.isend(message, n) for n in neighbors)]
        watch.start()
        model.set_gradients()
        adamw.step()
        watch.stop()
        for work in filter(None, works):
            work.wait()
    return ((time.process_time() - started - watch.seconds) / steps,)


def weigh_steps(shapes: Shapes, steps: int, topology: str) -> Memory:
    """Plain SGD has no temporaries, so none of gossip's peak can hide under the optimizer's."""
    model = Model(shapes, dist.get_rank())
    sgd = torch.optim.SGD(model.parameters, lr=1e-3)
    model.set_gradients()
    sgd.step()
    before = memory_status()
    with dcdgd.DCDGD(sgd, topology=topology, timeout=_TIMEOUT) as optimizer:
        for _ in range(steps):
            model.set_gradients()
            optimizer.step()
        after, message = memory_status(), optimizer.stats.bits_per_param / 32
    library_code = after["RssFile"] - before["RssFile"]
    return Memory((after["VmHWM"] - before["VmRSS"] - library_code) / (4 * model.size), message)


def memory_status() -> dict[str, int]:
    rows = (line.split() for line in Path("/proc/self/status").read_text().splitlines())
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows if row[-1] == "kB"}


def time_round_trips(count: int) -> list[float]:
    """Hybrid's and Quantizer's CPU seconds to encode and decode, taken in turns."""
    generator = torch.Generator().manual_seed(0)
    vector = torch.randn(count, generator=generator)

    def round_trip(compressor: dcdgd.Compressor) -> float:
        started = time.process_time()
        compressor.decode(compressor.encode(vector, generator), vector)
        return time.process_time() - started

    rounds = [(round_trip(dcdgd.Hybrid(3)), round_trip(dcdgd.Quantizer(3))) for _ in range(5)]
    return [median(seconds) for seconds in zip(*rounds, strict=True)]


def bits_per_value(compressor: dcdgd.Compressor, length: int) -> float:
    generator = torch.Generator().manual_seed(0)
    vectors = torch.randn(max(20_000 // length, 1), length, generator=generator)
    return fmean(8 * compressor.encode(vector, generator).numel() / length for vector in vectors)


def on_ranks(world_size: int, job: Callable[..., Any], *args: Any) -> list[Any]:
    """Run `job` in new processes, so that no case inherits another's heap."""
    with tempfile.TemporaryDirectory() as name:
        arguments = (world_size, Path(name), job, args)
        torch.multiprocessing.start_processes(
            _rank_main, arguments, world_size, daemon=True, start_method="forkserver"
        )
        return [torch.load(Path(name, str(rank)), weights_only=False) for rank in range(world_size)]


def _rank_main(rank: int, world_size: int, folder: Path, job: Callable, args: tuple) -> None:
    torch.set_num_threads(1)
    if os.environ.get(_NO_KERNELS):
        kernels.compiled = None
    store = dist.FileStore(str(folder / "store"), world_size)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=world_size, timeout=_TIMEOUT)
    torch.save(tuple(job(*args)), folder / str(rank))
    dist.destroy_process_group()


def fastest(job: Callable[..., Any], *args: Any) -> tuple[float, ...]:
    """The ranks' means in the best of a few runs: other work on the machine can only add time."""
    runs = (on_ranks(_RING, job, *args) for _ in range(_REPEATS))
    return min((tuple(map(fmean, zip(*ranks, strict=True))) for ranks in runs), key=sum)


def cost_of(shapes: Shapes, steps: int, **settings: Any) -> Cost:
    return Cost(*fastest(time_steps, shapes, steps, settings))


def memory_of(shapes: Shapes, steps: int, topology: str = "ring", ranks: int = _RING) -> Memory:
    return Memory(*max(on_ranks(ranks, weigh_steps, shapes, steps, topology)))


def report(what: str, value: float, detail: str = "") -> None:
    print(f"| {what} | {value:.2f} | {detail} |", flush=True)


def report_time(resnet: Shapes) -> None:
    flat: Shapes = [(size_of(resnet),)]
    nanoseconds = []
    for name, shapes, rounds, period in (
        ("ResNet-18's 11M parameters", resnet, 10, 1),
        ("ResNet-18 at `period=32`", resnet, 1, 32),
        ("one tensor of 11M", flat, 6, 1),
        ("112M parameters", 10 * resnet, 3, 1),
    ):
        cost = cost_of(shapes, rounds * period, period=period)
        gossip, adamw = (1e9 * seconds / size_of(shapes) for seconds in cost)
        nanoseconds.append(gossip)
        detail = f"{gossip:.2f} against {adamw:.2f} ns a parameter"
        report(f"Gossip / AdamW, {name}", gossip / adamw, detail)
    growth = nanoseconds[-1] / nanoseconds[0]
    report("Gossip's time a parameter, 112M / 11M", growth, "1 is linear growth")


def report_tensors() -> None:
    for size, steps in ((11_000, 6), (1_000, 30)):
        many, one = cost_of([(size,)] * 1000, steps), cost_of([(1000 * size,)], steps)
        detail = f"{1e3 * many.gossip:.1f} against {1e3 * one.gossip:.1f} ms"
        report(f"1,000 tensors of {size:,} / one tensor", many.gossip / one.gossip, detail)


def report_tiny() -> None:
    (bare,) = fastest(time_bare_gloo, [(57,)], 500)
    for compressor in (dcdgd.Quantizer(), dcdgd.Hybrid()):
        cost = cost_of([(57,)], 500, compressor=compressor)
        what = f"57 parameters, `{type(compressor).__name__}`, ms a step"
        detail = f"bare gloo takes {1e3 * bare:.2f}, and AdamW {1e3 * cost.adamw:.2f}"
        report(what, 1e3 * cost.gossip, detail)


def report_hybrid(count: int) -> None:
    ((hybrid, quantizer),) = on_ranks(1, time_round_trips, count)
    detail = f"{1e9 * hybrid / count:.1f} against {1e9 * quantizer / count:.1f} ns a value"
    report("`Hybrid` / `Quantizer`, encode and decode 11M", hybrid / quantizer, detail)


def report_memory(resnet: Shapes) -> None:
    ring = memory_of(resnet, 12)
    report("Extra memory / parameters, ring, 11M", ring.extra)
    report("Extra memory / parameters, ring, 112M", memory_of(10 * resnet, 4).extra)
    dense = memory_of(resnet, 12, "complete", 6)
    each = (dense.extra - ring.extra) / 3
    detail = f"{each:.2f} for each further neighbor; a message is {dense.message:.3f}"
    report("Extra memory / parameters, 5 neighbors, 11M", dense.extra, detail)


def report_bits() -> None:
    lengths = (57, 1_000, 1_000_000)
    print("\n| Compressor |", " | ".join(f"{length:,} values" for length in lengths), "|")
    print("|---" * (1 + len(lengths)) + "|")
    compressors: list[dcdgd.Compressor] = [dcdgd.Quantizer(snr) for snr in (1, 3, 10)]
    compressors += dcdgd.Hybrid(1), dcdgd.Hybrid(3), dcdgd.Sparsifier(0.75)
    for compressor in [*compressors, dcdgd.Ternary(), dcdgd.Identity()]:
        cells = (f"{bits_per_value(compressor, length):.2f}" for length in lengths)
        print(f"| `{compressor!r}` |", " | ".join(cells), "|")


def resnet_shapes() -> Shapes:
    from torchvision.models import resnet18  # The ranks import this file, and do not need it.

    with torch.device("meta"):
        return [tuple(parameter.shape) for parameter in resnet18(num_classes=10).parameters()]


def main() -> None:
    parts: dict[str, Callable[[], None]] = {
        "time": lambda: report_time(resnet_shapes()),
        "tensors": report_tensors,
        "tiny": report_tiny,
        "hybrid": lambda: report_hybrid(size_of(resnet_shapes())),
        "memory": lambda: report_memory(resnet_shapes()),
        "bits": report_bits,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="parts to run")
    parser.add_argument("--no-kernels", action="store_true", help="as if there were no C compiler")
    options = parser.parse_args()
    chosen = options.only
    if options.no_kernels:
        os.environ[_NO_KERNELS] = "1"
    elif kernels.compiled is None:
        parser.error("the kernels are not built: reinstall with a C compiler, or pass --no-kernels")
    if sys.platform != "linux":
        parser.error("this benchmark reads memory use from /proc, so it needs Linux")
    os.environ.update(GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1")
    torch.multiprocessing.set_forkserver_preload(["torch_dcdgd", "torch._dynamo"])
    if set(chosen) != {"bits"}:
        print("| Measure | Result | Detail |\n|---|---|---|")
    for name, part in parts.items():
        if name in chosen:
            part()


if __name__ == "__main__":
    main()
