"""Test hosts on one machine: network namespaces on a switch, with an optional rate and latency.

    with network(4, megabits=20, round_trip_ms=50) as hosts:
        subprocess.run([*hosts[0].prefix, "ip", "address"])

The namespaces have no names and no route to the machine's own network. Each is held open by a
child that ends with this process, so nothing clashes and nothing is left, even after a SIGKILL.
"""

import ctypes
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

INTERFACE = "uplink"
_SUBNET = "10.77.0"
_CLONE_NEWNET = 0x40000000
_FRAME_BYTES = 1514
_OFFLOAD_BYTES = 64 << 10
_TIMEOUT_SECONDS = 60
_PACKAGES = {"unshare": "util-linux", "nsenter": "util-linux", "ip": "iproute2", "tc": "iproute2"}


class NetworkUnavailableError(RuntimeError):
    """This machine cannot make the test hosts. The message says what it needs."""


@dataclass(frozen=True)
class Namespace:
    holder_pid: int

    @property
    def prefix(self) -> list[str]:
        """Put this before a command to run it in the namespace."""
        return ["nsenter", f"--net={self._path}"]

    def run(self, *command: str, stdin: str = "") -> str:
        """Run a short command in the namespace and return its output."""
        done = subprocess.run(
            [*self.prefix, *command],
            input=stdin,
            capture_output=True,
            text=True,
            timeout=_TIMEOUT_SECONDS,
        )
        if done.returncode != 0:
            raise NetworkUnavailableError(f"`{' '.join(command)}` failed: {done.stderr.strip()}")
        return done.stdout

    def enter(self) -> None:
        """Move the calling thread, and the threads that it starts later, into the namespace."""
        with open(self._path) as handle:
            if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), _CLONE_NEWNET) != 0:
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), self._path)

    @property
    def _path(self) -> str:
        return f"/proc/{self.holder_pid}/ns/net"


@dataclass(frozen=True)
class Host(Namespace):
    address: str
    interface: str = INTERFACE

    def enter(self) -> None:
        """Become this host, and tell gloo which interface to use."""
        super().enter()
        os.environ["GLOO_SOCKET_IFNAME"] = self.interface

    def bytes_sent(self) -> int:
        """The interface's counter: Ethernet, IP and TCP headers and acknowledgements included."""
        return self._counters()[8]

    def bytes_received(self) -> int:
        return self._counters()[0]

    def _counters(self) -> list[int]:
        table = Path(f"/proc/{self.holder_pid}/net/dev").read_text()
        row = table.partition(f"{self.interface}:")[2].splitlines()[0]
        return [int(field) for field in row.split()]


def missing_requirement(*, delay: bool = False) -> str | None:
    """Say what this machine lacks for `network`, or return None. Tests skip with the answer."""
    if sys.platform != "linux":
        return "test hosts need Linux network namespaces"
    if packages := sorted({name for tool, name in _PACKAGES.items() if not shutil.which(tool)}):
        return f"test hosts need root and, on the PATH: apt-get install {' '.join(packages)}"
    probe = subprocess.run(
        ["unshare", "--net", "true"], capture_output=True, timeout=_TIMEOUT_SECONDS
    )
    if probe.returncode != 0:
        return "test hosts need the right to make network namespaces: run as root"
    if delay and not os.access("/dev/net/tun", os.R_OK | os.W_OK):
        return "a delayed link needs access to /dev/net/tun"
    return None


@contextmanager
def network(
    count: int, *, megabits: float | None = None, round_trip_ms: float = 0
) -> Iterator[list[Host]]:
    """Yield `count` hosts that each send at most `megabits` a second, `round_trip_ms` apart."""
    if not 1 <= count <= 250:
        raise ValueError(f"count must be 1 to 250, got {count}")
    if megabits is not None and not megabits > 0:
        raise ValueError(f"megabits must be positive, or None for no limit, got {megabits}")
    if not round_trip_ms >= 0:
        raise ValueError(f"round_trip_ms must be 0 or more, got {round_trip_ms}")
    if problem := missing_requirement(delay=round_trip_ms > 0):
        raise NetworkUnavailableError(problem)
    with ExitStack() as cleanup:
        switch = Namespace(_hold_namespace(cleanup))
        hosts = [Host(_hold_namespace(cleanup), f"{_SUBNET}.{i + 1}") for i in range(count)]
        if round_trip_ms > 0:
            _join_with_delay(switch, hosts, round_trip_ms / 2000, cleanup)
        else:
            _join_by_bridge(switch, hosts)
        for host in hosts:
            _configure(host, hosts)
            if megabits is not None:
                limit_rate(host, megabits)
        yield hosts


def _start(command: list[str], cleanup: ExitStack, failure: str) -> int:
    """Start a helper that ends at cleanup, or when this process dies and its input closes.

    Returns its process id, once it has printed a line.
    """
    process = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    cleanup.enter_context(process)
    cleanup.callback(process.kill)
    if process.stdout is None or not process.stdout.readline():
        raise NetworkUnavailableError(failure)
    return process.pid


def _hold_namespace(cleanup: ExitStack) -> int:
    # Until it speaks, the holder may still be in the machine's own namespace.
    holder = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    return _start(holder, cleanup, "`unshare --net` could not make another namespace")


def _ip(namespace: Namespace, *commands: str) -> None:
    namespace.run("ip", "-batch", "-", stdin="\n".join(commands) + "\n")


def _mac(host: Host) -> str:
    return "02:00:" + ":".join(f"{int(part):02x}" for part in host.address.split("."))


def _join_by_bridge(switch: Namespace, hosts: list[Host]) -> None:
    _ip(switch, "link add hub up type bridge")
    for index, host in enumerate(hosts):
        _ip(
            switch,
            f"link add port{index} type veth peer name {INTERFACE} netns {host.holder_pid}",
            f"link set port{index} master hub up",
        )


def _join_with_delay(
    switch: Namespace, hosts: list[Host], seconds: float, cleanup: ExitStack
) -> None:
    program = [sys.executable, "-I", str(Path(__file__).with_name("delay_switch.py"))]
    taps = [f"tap{index}={_mac(host)}" for index, host in enumerate(hosts)]
    command = [*switch.prefix, *program, str(seconds), *taps]
    _start(command, cleanup, "the delaying switch could not make its tap devices")
    for index, host in enumerate(hosts):
        # The long queue loses no frame while the switch waits for a core.
        _ip(switch, f"link set tap{index} netns {host.holder_pid} name {INTERFACE} txqlen 10000")


def _configure(host: Host, hosts: list[Host]) -> None:
    _ip(
        host,
        "link set lo up",
        f"link set {INTERFACE} address {_mac(host)} up",
        f"address add {host.address}/24 dev {INTERFACE}",
        *(
            f"neighbor add {other.address} lladdr {_mac(other)} dev {INTERFACE}"
            for other in hosts
            if other != host
        ),
    )


def limit_rate(host: Host, megabits: float) -> None:
    # A bucket of a millisecond: a larger one would let an idle link save up for the next step.
    burst = max(3 * _FRAME_BYTES, round(megabits * 125))
    shape = f"rate {megabits}mbit burst {burst} latency 200ms"
    host.run("tc", *f"qdisc replace dev {INTERFACE} root tbf {shape}".split())
    if _OFFLOAD_BYTES // 2 < burst < 2 * _OFFLOAD_BYTES:
        # The bucket would cut a larger segment into frames, and each costs CPU time.
        _ip(host, f"link set {INTERFACE} gso_max_size {burst // 2}")
    # Kernels differ in their default congestion control, and figures should not.
    _ip(host, f"route replace {_SUBNET}.0/24 dev {INTERFACE} congctl cubic")
