import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from bench.hosts import NetworkUnavailableError, missing_requirement, network


def needs_hosts(*, delay=False):
    problem = missing_requirement(delay=delay)
    return pytest.mark.skipif(problem is not None, reason=str(problem))


def socket_on(host):
    def make():
        host.enter()
        return socket.socket()

    with ThreadPoolExecutor(1) as thread:
        made = thread.submit(make).result()
    made.settimeout(20)
    return made


@contextmanager
def connection(client_host, server_host):
    with socket_on(server_host) as listener, socket_on(client_host) as client:
        listener.bind((server_host.address, 0))
        listener.listen()
        client.connect(listener.getsockname())
        with listener.accept()[0] as server:
            server.settimeout(20)
            yield client, server


@pytest.fixture(autouse=True)
def restore_gloo_interface(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")


@needs_hosts()
def test_uplink_is_limited_and_counted():
    size = 200_000
    with network(2, megabits=8) as hosts, connection(*hosts) as (client, server):
        start = time.monotonic()
        with ThreadPoolExecutor(1) as thread:
            thread.submit(client.sendall, bytes(size))
            with server.makefile("rb") as stream:
                assert len(stream.read(size)) == size
        assert time.monotonic() - start > size * 8 / 8e6
        assert size < hosts[0].bytes_sent() < 1.5 * size
        assert hosts[1].bytes_sent() < 0.1 * size < size < hosts[1].bytes_received()


@needs_hosts(delay=True)
def test_round_trip_is_delayed():
    with network(2, round_trip_ms=50) as hosts, connection(*hosts) as (client, server):
        start = time.monotonic()
        client.sendall(b"?")
        server.sendall(server.recv(1))
        assert client.recv(1) == b"?"
        assert time.monotonic() - start > 0.047


@needs_hosts()
def test_hosts_see_only_their_own_network_and_go_after_an_error():
    with pytest.raises(KeyError), network(2) as hosts:
        routes = hosts[1].run("ip", "route")
        raise KeyError
    assert [line.split()[0] for line in routes.splitlines()] == ["10.77.0.0/24"]
    assert not any(Path(f"/proc/{host.holder_pid}").exists() for host in hosts)


def test_missing_tools_are_named(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.setenv("PATH", str(tmp_path))
    with (
        pytest.raises(NetworkUnavailableError, match="iproute2 util-linux"),
        network(2, round_trip_ms=1),
    ):
        pass


@pytest.mark.parametrize("bad", [{"count": 0}, {"megabits": 0}, {"round_trip_ms": -1}])
def test_bad_settings_are_refused(bad):
    with pytest.raises(ValueError, match=next(iter(bad))), network(**{"count": 2} | bad):
        pass
