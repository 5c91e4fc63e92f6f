"""A stand-in for an accelerator: host memory that claims another device and keeps its rules.

It is as slow as a device may be. Nothing that it was asked for counts as done until the thread
that looks has waited for it, and until then a download holds garbage.
"""

import contextlib
import dataclasses
import threading
import weakref
from collections import Counter, defaultdict, deque
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_dcdgd import devices
from torch_dcdgd.transport.outbox import in_background

DEVICE, HOST = torch.device("privateuseone", 0), torch.device("cpu")
_WAITING = {
    "_local_scalar_dense",
    "_unique2",
    "bincount",
    "equal",
    "is_nonzero",
    "masked_select",
    "nonzero",
    "unique_consecutive",
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TorchGenerator = torch.Generator


class DeviceError(AssertionError):
    """A real accelerator would refuse this, or get it wrong."""


@dataclasses.dataclass
class Tally:
    """What one thread asked of the device."""

    waits: list[str] = dataclasses.field(default_factory=list)
    operations: Counter[str] = dataclasses.field(default_factory=Counter)  # views aside
    values_written: int = 0
    bytes_to_host: int = 0


def _tensors(*values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(*value)


def _place(tensor):
    return getattr(tensor.untyped_storage(), "place", "host")


def _is_on_device(tensor):
    return _place(tensor) == "device"


class _Generator(_TorchGenerator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.claimed = torch.device(device)
        return generator

    def __init__(self, device="cpu"):
        super().__init__()

    @property
    def device(self):
        return self.claimed


class _Event:
    def __init__(self, accelerator, position):
        self._accelerator, self._position = accelerator, position

    def query(self):
        self._accelerator.require_current()
        return self._accelerator.thread.awaited >= self._position

    def synchronize(self):
        self._accelerator.require_current()
        self._accelerator.wait("event", self._position)


class _ThreadState(threading.local):
    awaited = 0  # the position in the stream that this thread knows to be done
    makes = "host"  # where the running call puts tensors that it makes from nothing
    has_device = False


class Accelerator:
    """Within `with`, tensors may be put on `DEVICE`. It is also its own module and stream.

    With `queues` off it is like MPS: all copies block, and there is no float64.
    """

    def __init__(self, *, queues=True):
        self.queues, self.thread = queues, _ThreadState()
        self.tallies = defaultdict(Tally)  # by the thread's name
        self.live_bytes = self.peak_bytes = self._position = 0
        self._downloads = deque()
        self._lock = threading.RLock()

    def __enter__(self):
        self._exits = exits = contextlib.ExitStack()
        kinds = {DEVICE.type} if self.queues else set()
        exits.enter_context(mock.patch.object(devices, "QUEUEING_DEVICES", kinds))
        exits.enter_context(mock.patch.object(torch, "get_device_module", lambda device: self))
        exits.enter_context(mock.patch.object(torch, "Generator", _Generator))
        for mode in (_Calls, _Operations):
            exits.enter_context(mode(self))
            coders = mode(self)  # a mode holds only for the thread that enters it
            in_background(coders.__enter__).result(30)
            exits.callback(self._leave_on_coder, coders)
        self.thread.has_device = True
        return self

    @staticmethod
    def _leave_on_coder(mode):
        in_background(lambda: mode.__exit__(None, None, None)).result(30)

    def __exit__(self, *error):
        self._exits.close()

    @property
    def tally(self):
        return self.tallies[threading.current_thread().name]

    def count(self, job):
        """Run it, and return this thread's tally of it."""
        self.tallies.pop(threading.current_thread().name, None)
        self.peak_bytes = self.live_bytes
        job()
        return self.tallies.pop(threading.current_thread().name, Tally())

    def is_available(self):
        return False  # or torch's optimizers would ask it about graph capture

    def current_stream(self, device):
        return self

    def record_event(self):
        self._position += 1
        return _Event(self, self._position)

    @contextlib.contextmanager
    def device(self, device):
        had_device, self.thread.has_device = self.thread.has_device, True
        yield
        self.thread.has_device = had_device

    def require_current(self):
        if not self.thread.has_device:
            raise DeviceError("a thread with no device set would open a context on device 0")

    def wait(self, cause, position=None):
        position = self._position if position is None else position
        self.tally.waits.append(cause)
        self.thread.awaited = max(self.thread.awaited, position)
        with self._lock:
            while self._downloads and self._downloads[0][0] <= position:
                _, target, values = self._downloads.popleft()
                target.copy_(values)

    def download(self, target, source):
        with self._lock:
            self._position += 1
            values = source.to(target.dtype, copy=True).untyped_storage()
            self._downloads.append((self._position, target.untyped_storage(), values))
            target.untyped_storage().fill_(0xFF)

    def adopt(self, tensor, place):
        storage = tensor.untyped_storage()
        if place != "host" and not hasattr(storage, "place"):
            storage.place = place
            if place == "device":
                self._allocate(storage.nbytes())
                weakref.finalize(storage, self._allocate, -storage.nbytes())

    def _allocate(self, size):
        self.live_bytes += size
        self.peak_bytes = max(self.peak_bytes, self.live_bytes)


class _Calls(TorchFunctionMode):
    """Answers questions about devices, and turns moves between them into `copy_`."""

    def __init__(self, accelerator):
        super().__init__()
        self._accelerator = accelerator

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            attribute = getattr(function.__self__, "__name__", "")
            if attribute in ("device", "is_cpu") and _is_on_device(args[0]):
                return DEVICE if attribute == "device" else False
            return function(*args)
        if name in ("to", "cpu"):
            return self._to(*args, *([HOST] if name == "cpu" else []), **kwargs)
        if name in ("numpy", "__array__") and _is_on_device(args[0]):
            raise DeviceError("numpy cannot read a device's memory")
        if name == "tolist" and _is_on_device(args[0]):
            self._accelerator.wait(name)
        if name == "_parse_to":
            return function(*args, **kwargs)
        if kwargs.get("device") is None:
            on_device = any(map(_is_on_device, _tensors(*args)))
        else:
            on_device, kwargs["device"] = torch.device(kwargs["device"]) != HOST, HOST
            if name in ("tensor", "as_tensor"):
                return self._to(function(*args, **kwargs), DEVICE if on_device else HOST)
        if (generator := kwargs.get("generator")) and (generator.device != HOST) != on_device:
            raise DeviceError(f"{name} got another device's generator")
        place = "pinned" if kwargs.pop("pin_memory", False) else "device" if on_device else "host"
        with self._making(place):
            return function(*args, **kwargs)

    @contextlib.contextmanager
    def _making(self, place):
        self._accelerator.thread.makes = place
        try:
            yield
        finally:
            self._accelerator.thread.makes = "host"

    def _to(self, tensor, *args, copy=False, **kwargs):
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        on_device = _is_on_device(tensor) if device is None else device != HOST
        if args and isinstance(args[0], Tensor):
            on_device = _is_on_device(args[0])
        dtype = dtype or tensor.dtype
        with self._making("device" if on_device else "host"):
            if on_device == _is_on_device(tensor):
                return tensor.to(dtype, copy=copy)
            return torch.empty(tensor.shape, dtype=dtype).copy_(tensor, non_blocking)


class _Operations(TorchDispatchMode):
    """Checks and counts every operation that touches the device."""

    def __init__(self, accelerator):
        super().__init__()
        self._accelerator = accelerator

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # which spares each call a wrapper

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            return self._run(function, args, kwargs or {})

    def _run(self, function, args, kwargs):
        accelerator, name = self._accelerator, function.overloadpacket.__name__
        if function.is_view:
            return function(*args, **kwargs)
        inputs = list(_tensors(*args, *kwargs.values()))
        on_device = any(map(_is_on_device, inputs))
        if name == "copy_" and _is_on_device(args[0]) != _is_on_device(args[1]):
            self._require_dtypes(name, inputs)
            return self._transfer(*args, **kwargs)
        if on_device:
            self._check(name, args, kwargs, inputs)
        result = function(*args, **kwargs)
        place = "device" if on_device else "host" if inputs else accelerator.thread.makes
        written = list(_tensors(args[0] if result is None and args else result))
        for tensor in written:
            accelerator.adopt(tensor, place)
        if place == "device":
            self._require_dtypes(name, written)
            if "empty" not in name:
                accelerator.tally.operations[name] += 1
                accelerator.tally.values_written += sum(map(Tensor.numel, written))
        return result

    def _require_dtypes(self, name, tensors):
        if not self._accelerator.queues and any(t.dtype == torch.float64 for t in tensors):
            raise DeviceError(f"MPS has no float64: {name}")

    def _check(self, name, args, kwargs, inputs):
        writes_host = name.endswith("_") and not all(map(_is_on_device, _tensors(args[0])))
        if writes_host or any(t.dim() and not _is_on_device(t) for t in inputs):
            raise DeviceError(f"{name} mixes devices")
        if name == "segment_reduce":
            raise DeviceError("MPS has no segment_reduce")
        if name == "_foreach_copy_" and len({tensor.dtype for tensor in inputs}) > 1:
            raise DeviceError("older CUDA builds would copy wrong values")
        has_mask = name in _INDEXING and any(t.dtype == torch.bool for t in _tensors(args[1]))
        has_no_size = name == "repeat_interleave" and kwargs.get("output_size") is None
        if name in _WAITING or has_mask or has_no_size:
            self._accelerator.wait(name)

    def _transfer(self, target, source, non_blocking=False):
        accelerator, is_upload = self._accelerator, _is_on_device(target)
        if not is_upload:
            accelerator.tally.bytes_to_host += source.nbytes
        accelerator.tally.operations["upload" if is_upload else "download"] += 1
        if not (non_blocking and _place(source if is_upload else target) == "pinned"):
            accelerator.wait("blocking upload" if is_upload else "blocking download")
        elif not is_upload:
            accelerator.download(target, source)
            return target
        return target.copy_(source)
