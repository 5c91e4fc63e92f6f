from concurrent.futures import ProcessPoolExecutor

import pytest

from tests.ranks import CONTEXT


@pytest.fixture(scope="package")
def launch():
    """Importing Lightning takes seconds, so one process does it, and every rank is its fork."""
    from .support import fork_ranks

    def run(scenario, *args, hosts=1):
        return parent.submit(fork_ranks, scenario, 2 * hosts, 2, *args).result(timeout=300)

    with ProcessPoolExecutor(1, CONTEXT) as parent:
        yield run
