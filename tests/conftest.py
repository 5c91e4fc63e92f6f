import gc

import pytest


@pytest.fixture(autouse=True, scope="module")
def _few_objects():
    """Else each collection, and each wrapper's search for DDP, walks through all of torch."""
    gc.collect()
    gc.freeze()
