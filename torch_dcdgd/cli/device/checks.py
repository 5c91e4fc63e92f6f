"""Short runs of two ranks. Each rank passes its own device, and all verdicts count."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ...compressors import Identity
from ...optimizer import DCDGD

_CPU = torch.device("cpu")
_SIZES = 560_000, 33, 7, 20_000  # two blocks, one of them with several tensors
_STEPS = 4
_TOLERANCE = 1e-5


class Verdict(NamedTuple):
    passed: bool
    detail: str


class _Run:
    """Plain SGD at rate 1 on noise, whose updates have the same bits on every device."""

    def __init__(self, device: torch.device, **options: Any) -> None:
        self.model = nn.ParameterList(map(torch.zeros, _SIZES)).to(device)
        self.optimizer = DCDGD(torch.optim.SGD(self.model.parameters(), lr=1.0), **options)

    def train(self) -> Tensor:
        for _ in range(_STEPS):
            seed = 2 * self.optimizer.clock + dist.get_rank()
            generator = torch.Generator().manual_seed(seed)
            for weight in self.model:
                weight.grad = torch.randn(weight.shape, generator=generator).to(weight.device)
            self.optimizer.step()
        return torch.cat([weight.detach().cpu() for weight in self.model])


def _trained(device: torch.device, **options: Any) -> tuple[Tensor, DCDGD]:
    run = _Run(device, **options)
    with run.optimizer:
        return run.train(), run.optimizer


def _compare(found: Tensor, expected: Tensor, tolerance: float) -> Verdict:
    error = float((found - expected).abs().max() / expected.abs().max())
    return Verdict(error <= tolerance, f"the greatest relative error is {error:.2g}")


def _uncompressed(device: torch.device) -> Verdict:
    found, expected = (_trained(d, compressor=Identity(), period=2)[0] for d in (device, _CPU))
    return _compare(found, expected, _TOLERANCE)


def _offloaded(device: torch.device) -> Verdict:
    found, expected = (_trained(d, offload=True, momentum=0.5)[0] for d in (device, _CPU))
    return _compare(found, expected, 0)


def _decoded(device: torch.device) -> Verdict:
    """s = W (p_other - p_own) only if both ranks read every message as its sender meant it."""
    optimizer = _trained(device, delay=0)[1]
    buffers = optimizer.state_dict()["dcdgd"]["gossip"]["buffers"]
    public, pull = torch.cat(buffers["public"]), torch.cat(buffers["pull"])
    both, other = [torch.empty_like(public) for _ in range(2)], 1 - dist.get_rank()
    dist.all_gather(both, public)
    weight = optimizer.topology.neighbors(dist.get_rank())[other]
    return _compare(pull, weight * (both[other] - public), _TOLERANCE)


def _rounded(device: torch.device) -> Verdict:
    found, expected = (_trained(d)[1].stats for d in (device, _CPU))
    passed = (
        found.snr > 0.95 * expected.snr and found.bits_per_param < 1.1 * expected.bits_per_param
    )
    own, cpu = (f"SNR {s.snr:.2f} in {s.bits_per_param:.2f} bits" for s in (found, expected))
    return Verdict(passed, f"{own}, and the CPU's {cpu}")


def _resumed(device: torch.device) -> Verdict:
    first = _Run(device, period=2)
    with first.optimizer:
        first.train()
        saved = copy.deepcopy([first.model.state_dict(), first.optimizer.state_dict()])
        expected = first.train()
    second = _Run(device, period=2)
    with second.optimizer:
        second.model.load_state_dict(saved[0])
        second.optimizer.load_state_dict(saved[1])
        return _compare(second.train(), expected, 0)


CHECKS: dict[str, Callable[[torch.device], Verdict]] = {
    "without compression, it equals the CPU": _uncompressed,
    "with offload, it equals the CPU bit for bit": _offloaded,
    "each rank decodes what the other kept": _decoded,
    "its quantizer is as good as the CPU's": _rounded,
    "a checkpoint resumes bit for bit": _resumed,
}
