"""Copies between an accelerator and the host that make neither wait for the other.

Each takes fresh pinned memory, which torch caches and hands out again only once the copy is done.
"""

import torch
from torch import Tensor

QUEUEING_DEVICES = {"cuda", "xpu"}  # elsewhere, as on MPS, copies simply block


def is_accelerator(device: torch.device) -> bool:
    return device.type != "cpu"


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """The caller may change `tensor` at once, unless it is on that device already."""
    if tensor.device == device or device.type not in QUEUEING_DEVICES:
        return tensor.to(device)
    return _pinned_like(tensor).copy_(tensor).to(device, non_blocking=True)


def host_copy(tensor: Tensor) -> Tensor:
    """A snapshot that takes none of an accelerator's memory."""
    return tensor.to("cpu", copy=True)


class Download:
    """A tensor on its way to the host. One that is there already is not copied."""

    def __init__(self, tensor: Tensor) -> None:
        self._device, self._done = tensor.device, None
        if tensor.device.type in QUEUEING_DEVICES:
            self._values = _pinned_like(tensor).copy_(tensor, non_blocking=True)
            stream = torch.get_device_module(tensor.device).current_stream(tensor.device)
            self._done = stream.record_event()
        else:
            self._values = tensor.cpu()

    def get(self) -> Tensor:
        """Copies end in order, so after one wait those that began earlier cost none."""
        if self._done is not None:
            # A new thread starts on device 0, and would open a context there.
            with torch.get_device_module(self._device).device(self._device):
                if not self._done.query():
                    self._done.synchronize()
        return self._values


def _pinned_like(tensor: Tensor) -> Tensor:
    return torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu", pin_memory=True)
