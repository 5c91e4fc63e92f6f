import socket

import pytest

from torch_dcdgd.transport import send_buffer
from torch_dcdgd.transport.hosts.address import Address
from torch_dcdgd.transport.hosts.listener import open_port


def size_of(connection):
    return connection.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)


@pytest.fixture
def tune(monkeypatch, tmp_path):
    """Sets how far the kernel's own tuning is said to go."""
    monkeypatch.setattr(send_buffer, "_OWN_TUNING", path := tmp_path / "tcp_wmem")
    return lambda most: path.write_text(f"4096 16384 {most}")


def test_a_link_that_was_called_is_widened_like_one_that_dials(tune):
    tune(4096)
    with open_port(Address("127.0.0.1", 0)) as port, socket.socket() as dialer:
        send_buffer.widen_send_buffer(dialer.fileno())
        dialer.connect(port.getsockname())
        with port.accept()[0] as called:
            assert size_of(called) == size_of(dialer)


def test_the_kernels_own_tuning_is_kept_where_it_goes_further(tune):
    tune(2**31)
    with socket.socket() as connection:
        before = size_of(connection)
        send_buffer.widen_send_buffer(connection.fileno())
        assert size_of(connection) == before
