from concurrent.futures import ProcessPoolExecutor

import pytest

from ..ranks import CONTEXT
from .forks import fork_ranks


@pytest.fixture(scope="package")
def parent_of_ranks():
    """Importing Transformers takes seconds, so one process does it and forks all ranks."""
    with ProcessPoolExecutor(1, mp_context=CONTEXT) as pool:
        yield pool


@pytest.fixture
def on_ranks(parent_of_ranks, tmp_path):
    def run(scenario, *args, size=2, imports=(), lost=()):
        job = parent_of_ranks.submit(fork_ranks, scenario, size, (tmp_path, *args), imports, lost)
        return job.result(timeout=300)

    return run
