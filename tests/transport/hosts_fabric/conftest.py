import pytest

from torch_dcdgd import Hosts
from torch_dcdgd.transport.process import this_process

from .ends import SECRET, End


@pytest.fixture
def start():
    made = []

    def start(addresses, rank, seek=(), secret=SECRET, kind=Hosts):
        this_process().session_numbers.clear()  # each stands for a process of its own
        made.append(hosts := kind(addresses, rank, secret))
        return End(hosts, seek)

    yield start
    for hosts in made:
        hosts.close()
