import pytest

from torch_dcdgd import kernels
from torch_dcdgd.compressors import arrays


@pytest.fixture
def without_numpy(monkeypatch):
    """Run the torch operations that an accelerator would, on the CPU."""
    monkeypatch.setattr(arrays, "NUMPY_ON_CPU", False)
    monkeypatch.setattr(kernels, "compiled", None)
