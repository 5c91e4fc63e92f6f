"""Measure how much of one long, fast link gossip uses, beside a plain TCP stream on the same link.

Run it as root: `PYTHONPATH=train python -m bench.throughput`. See docs/measurements/links.md.
"""

import argparse
import contextlib
import functools
import secrets
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist

import torch_dcdgd as dcdgd
from bench.hosts import Host, missing_requirement
from bench.launch import CONTEXT, on_hosts
from bench.runs import Link
from torch_dcdgd.transport.send_buffer import send_buffer_request

_PORT = 7000
_SAMPLE_SECONDS = 0.02
_LIMIT_SECONDS = 600.0


class Flow(NamedTuple):
    megabits: float  # received a second in the second half, when TCP's slow start is over
    seconds: float  # from the first hundredth that moves either way, to the last byte received


class Gauge:
    """Times transfers to rank 1 by its interface's counters, whatever the library does."""

    def __init__(self, rank: int, host: Host, size: int) -> None:
        self.rank, self.host, self.size = rank, host, size
        self.flows: dict[str, Flow] = {}

    @contextlib.contextmanager
    def timing(self, name: str) -> Iterator[None]:
        dist.barrier()
        with ThreadPoolExecutor(1) as thread:
            flow = thread.submit(self._watch) if self.rank == 1 else None
            yield
            if flow is not None:
                self.flows[name] = flow.result()
        dist.barrier()

    def _watch(self) -> Flow:
        host, size, deadline = self.host, self.size, time.monotonic() + _LIMIT_SECONDS
        sent, received = host.bytes_sent(), host.bytes_received()

        def await_share(share: float, count: Callable[[], int]) -> tuple[float, int]:
            while (moved := count()) < share * size:
                if time.monotonic() > deadline:
                    raise TimeoutError("the transfer did not end")
                time.sleep(_SAMPLE_SECONDS)
            return time.monotonic(), moved

        def come() -> int:
            return host.bytes_received() - received

        began, _ = await_share(0.01, lambda: come() + host.bytes_sent() - sent)
        (middle, half), (ended, whole) = await_share(0.5, come), await_share(1, come)
        return Flow(8e-6 * (whole - half) / (ended - middle), ended - began)


def stream(gauge: Gauge, addresses: list[str], *, both_ways: bool) -> None:
    with socket.create_server((gauge.host.address, 0)) as listener:
        port = torch.tensor(listener.getsockname()[1])
        dist.broadcast(port, src=1)
        listener.settimeout(_LIMIT_SECONDS)
        address = addresses[1], int(port)
        connection = listener.accept()[0] if gauge.rank else socket.create_connection(address)
    with connection, ThreadPoolExecutor(1) as thread:
        connection.settimeout(_LIMIT_SECONDS)
        if request := send_buffer_request():  # as the links do
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, request)
        with gauge.timing("both ways" if both_ways else "one way"):
            if both_ways or gauge.rank == 0:
                thread.submit(connection.sendall, bytes(gauge.size))
            left, buffer = gauge.size * (both_ways or gauge.rank == 1), bytearray(1 << 20)
            while left > 0:
                left -= connection.recv_into(buffer) or left


def gossip(gauge: Gauge, group: dcdgd.Hosts | None) -> None:
    def wrap(init: str) -> dcdgd.DCDGD:
        weights = torch.full((gauge.size // 4,), float(gauge.rank), requires_grad=True)
        inner = torch.optim.SGD([weights], lr=0)
        return dcdgd.DCDGD(inner, compressor=dcdgd.Identity(), init=init, group=group)

    with gauge.timing("first broadcast"):
        optimizer = wrap("broadcast")
    with optimizer:
        with gauge.timing("a step"):
            optimizer.step()
        with gauge.timing("average"):
            optimizer.average()
    with gauge.timing("key frames"):
        optimizer = wrap("keep")
    optimizer.close()


def measure(
    carrier: str, size: int, tcp_wmem: int | None, secret: str, rank: int, host: Host
) -> dict[str, Flow]:
    if tcp_wmem is not None:  # this process is in the test host's namespace
        Path("/proc/sys/net/ipv4/tcp_wmem").write_text(f"4096 16384 {tcp_wmem}")
    gauge, addresses = Gauge(rank, host, size), ["", ""]
    dist.all_gather_object(addresses, host.address)
    if carrier == "TCP":
        stream(gauge, addresses, both_ways=False)
        stream(gauge, addresses, both_ways=True)
    elif carrier == "gloo":
        gossip(gauge, None)
    else:
        with dcdgd.Hosts([f"{address}:{_PORT}" for address in addresses], rank, secret) as hosts:
            gossip(gauge, hosts)
    return gauge.flows


def main() -> None:
    carriers = ["TCP", "gloo", "Hosts"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabits", type=float, default=500, help="each host's uplink")
    parser.add_argument("--round-trip-ms", type=float, default=100)
    parser.add_argument("--megabytes", type=int, default=100, help="the model's size")
    parser.add_argument("--tcp-wmem", type=int, help="its maximum on the test hosts, in bytes")
    parser.add_argument("--only", nargs="+", choices=carriers, default=carriers)
    options = parser.parse_args()
    if problem := missing_requirement(delay=options.round_trip_ms > 0):
        parser.error(problem)
    CONTEXT.set_forkserver_preload(["bench.launch", "torch._dynamo"])
    link = Link("long", options.megabits, options.round_trip_ms)
    arguments = options.megabytes * 10**6, options.tcp_wmem, secrets.token_hex(32)
    print("| carrier | transfer | Mbit/s | seconds |\n|---|---|---:|---:|")
    for carrier in options.only:
        flows = on_hosts(functools.partial(measure, carrier, *arguments), 2, link, carrier)[1]
        for name, flow in flows.items():
            print(f"| {carrier} | {name} | {flow.megabits:.0f} | {flow.seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
