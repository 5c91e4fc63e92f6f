"""torchft's DiLoCo, set up to heal a host that returns."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any

import torch
from torch.optim import Optimizer

from bench.churn.crew import Seat
from bench.hosts import Host
from bench.launch import CONTEXT, end_with_parent
from bench.periods.methods.packaged import replica_manager
from bench.periods.workloads import TEXT

_PERIOD, _PORT = 32, 29510
# Far below its defaults, under which each death would stop all hosts for five seconds or more.
_HEARTBEAT_MS = 500
_JOIN_MS = 3000  # for live hosts. At under a round, one that has fallen behind never gets back in.
_TIMEOUT = timedelta(seconds=5)


@contextmanager
def diloco(seat: Seat, model: torch.nn.Module) -> Iterator[tuple[Optimizer, Callable[[], int]]]:
    """In float32, at the period and settings of the tuned streaming DiLoCo."""
    from torchft.local_sgd import DiLoCo

    inner = TEXT.optimizer(model.parameters(), 0.5, 0.0)
    outer = torch.optim.SGD(model.parameters(), 1.0, 0.8, nesterov=True)
    with ExitStack() as cleanup:
        manager = _manager(seat, model, inner, cleanup)
        method = DiLoCo(
            manager, [model], inner, outer, _PERIOD, pin_memory=False, use_bucketization=True
        )
        with method:
            yield inner, lambda: manager.current_step() * _PERIOD + method._local_step
        time.sleep(10)  # others may still need its store


def _manager(seat: Seat, model: torch.nn.Module, inner: Optimizer, cleanup: ExitStack) -> Any:
    from torchft import ProcessGroupGloo
    from torchft.checkpointing.pg_transport import PGTransport

    def load(state: dict[str, Any]) -> None:
        model.load_state_dict(state["model"])
        inner.load_state_dict(state["inner"])

    group = ProcessGroupGloo(_TIMEOUT)
    return replica_manager(
        seat.host.address,
        seat.rank,
        f"{seat.hosts[0].address}:{_PORT}",
        cleanup,
        pg=group,
        load_state_dict=load,
        state_dict=lambda: {"model": model.state_dict(), "inner": inner.state_dict()},
        min_replica_size=len(seat.hosts) // 2,
        timeout=_TIMEOUT,
        checkpoint_transport=PGTransport(group, _TIMEOUT, torch.device("cpu")),
    )


@contextmanager
def lighthouse(host: Host, ranks: int) -> Iterator[None]:
    """Its coordinator, in a process of its own that is never killed."""
    (process := CONTEXT.Process(target=_serve, args=(host, ranks))).start()
    try:
        yield
    finally:
        process.kill()
        process.join(10)


def _serve(host: Host, ranks: int) -> None:
    end_with_parent()
    host.enter()
    from torchft.coordination import LighthouseServer

    server = LighthouseServer(
        f"{host.address}:{_PORT}",
        ranks // 2,
        join_timeout_ms=_JOIN_MS,
        heartbeat_timeout_ms=_HEARTBEAT_MS,
    )
    time.sleep(3600)
    server.shutdown()
