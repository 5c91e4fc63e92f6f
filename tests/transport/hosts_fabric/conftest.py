import pytest

from torch_dcdgd import Hosts

from .ends import SECRET, End


@pytest.fixture
def start():
    made = []

    def start(addresses, rank, seek=(), secret=SECRET, kind=Hosts):
        made.append(hosts := kind(addresses, rank, secret))
        return End(hosts, seek)

    yield start
    for hosts in made:
        hosts.close()
