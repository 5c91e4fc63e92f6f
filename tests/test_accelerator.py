"""The stand-in for an accelerator notices what it is there to notice."""

import pytest
import torch

from torch_dcdgd.devices import Download, upload
from torch_dcdgd.transport.outbox import in_background

from .accelerator import DEVICE, Accelerator, DeviceError


@pytest.mark.parametrize(
    "wait",
    [
        lambda vector: vector.sum().item(),
        lambda vector: bool(vector.any()),
        lambda vector: vector.tolist(),
        lambda vector: vector.nonzero(),
        lambda vector: vector[vector > 0],
        lambda vector: vector.long().repeat_interleave(vector.long()),
        lambda vector: torch.equal(vector, vector),
        lambda vector: vector.cpu(),
        lambda vector: vector.to("cpu", non_blocking=True),  # to memory that is not pinned
        lambda vector: vector.copy_(torch.ones(3)),
        lambda vector: torch.ones(3).to(vector),
        lambda vector: torch.tensor([1.0], device=vector.device),
        lambda vector: Download(vector).get(),
    ],
)
def test_each_kind_of_wait_is_counted(wait):
    with Accelerator() as device:
        vector = torch.ones(3, device=DEVICE)
        assert len(device.count(lambda: wait(vector)).waits) == 1


@pytest.mark.parametrize(
    "fault",
    [
        lambda vector: vector + torch.ones(2),
        lambda vector: torch.ones(()).add_(vector.sum()),
        lambda vector: vector[:1].numpy(),
        lambda vector: vector.uniform_(generator=torch.Generator()),
        lambda vector: in_background(vector.numpy).result(30),
        lambda vector: vector.double(),
        lambda vector: vector.to("cpu", torch.float64),
        lambda vector: vector.sum(dtype=torch.float64),
        lambda vector: torch.rand(2, dtype=torch.float64, device=DEVICE),
        lambda vector: torch.segment_reduce(vector, "sum", lengths=vector.long()),
        lambda vector: torch._foreach_copy_([vector], [vector.half()]),
    ],
)
def test_what_a_device_cannot_do_is_refused(fault):
    with Accelerator(queues=False), pytest.raises(DeviceError):
        fault(torch.ones(2, device=DEVICE))


def test_a_download_is_garbage_until_it_is_awaited_and_one_wait_serves_earlier_ones():
    with Accelerator() as device:
        vector = upload(torch.ones(3), DEVICE)
        first, second = Download(vector), Download(vector.add_(1))
        assert first._values.isnan().all() and not device.tally.waits
        assert (second.get().tolist(), first.get().tolist()) == ([2] * 3, [1] * 3)
        assert device.tally.waits == ["event"]


def test_operations_and_memory_are_counted():
    with Accelerator() as device:
        vector = torch.ones(100, device=DEVICE)
        tally = device.count(lambda: (vector[:50] * 2, torch.ones(9) * 2))
        assert (tally.operations, tally.values_written) == ({"mul": 1}, 50)
        assert (device.live_bytes, device.peak_bytes) == (400, 600)
