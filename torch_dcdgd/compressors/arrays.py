"""One spelling for array operations on any device.

On the CPU they run in numpy on the tensor's own memory: a call there costs a third of torch's,
comparisons are several times faster, and sums do not depend on the number of threads. On other
devices the same lines run in torch.
"""

from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..devices import upload

Array = Any  # A numpy array or a tensor.

NUMPY_ON_CPU = True  # Tests turn this off to run the accelerators' path without one.


def as_array(tensor: Tensor) -> Array:
    """A view that shares the tensor's memory."""
    return tensor.numpy() if tensor.is_cpu and NUMPY_ON_CPU else tensor


def library(array: Array) -> ModuleType:
    return np if isinstance(array, np.ndarray) else torch


def to_host(array: Array) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.cpu().numpy()


def beside(values: np.ndarray, array: Array) -> Array:
    """Put `values` on the device of `array`, as the same kind of array."""
    return values if isinstance(array, np.ndarray) else upload(_owned(values), array.device)


def _owned(values: np.ndarray) -> Tensor:
    return torch.tensor(values, device="cpu")  # `from_numpy` warns of a read-only array


def cast(array: Array, dtype: str) -> Array:
    return array.astype(dtype) if isinstance(array, np.ndarray) else array.to(getattr(torch, dtype))


def true_positions(mask: Array) -> Array:
    return mask.nonzero()[0] if isinstance(mask, np.ndarray) else mask.nonzero().view(-1)


def look_up(table: Array, indices: Array) -> Array:
    """`table[indices]` for indices that are known to be in range."""
    if isinstance(table, np.ndarray):
        return table.take(indices, mode="wrap")
    return table[indices.long()]


def total(array: Array) -> float:
    return float(np.einsum("i->", array) if isinstance(array, np.ndarray) else array.sum())


def dot(left: Array, right: Array) -> float:
    if not isinstance(left, np.ndarray):
        return torch.dot(left, right).item()
    if left.itemsize == 8 and len(left) > 1024:  # BLAS would share these among threads.
        return float(np.einsum("i,i", left, right))
    return float(np.vdot(left, right))
