"""Each method as a Trainer. `rate` and `beta1` are its best in the short fine-tune of `periods`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import nn
from transformers import Trainer, TrainerCallback

from bench.periods.channels import GlooChannel
from bench.periods.codes import E3M0
from bench.periods.methods.dense import StreamingDiLoCo
from bench.runs import Link
from torch_dcdgd.transformers import DCDGDTrainer

_MOST_FRAGMENTS = 16  # small ones arrive soon, so little local progress is lost to the delay
_DELAY_MARGIN = 1.5  # for coding, and for TCP's headers


class _SilentTrainer(Trainer):
    def _wrap_model(self, model: nn.Module, *args: Any, **kwargs: Any) -> nn.Module:
        return _Unsynchronized(model)  # the Trainer adds DDP only to a model that it sees bare


class _Unsynchronized(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, **inputs: Any) -> Any:
        return self.module(**inputs)


class _DDPTrainer(Trainer):
    def _wrap_model(self, model: nn.Module, *args: Any, **kwargs: Any) -> nn.Module:
        # All ranks load the same file. DDP's first broadcast would take as long as one step.
        return nn.parallel.DistributedDataParallel(
            model, init_sync=False, gradient_as_bucket_view=True
        )


class AfterStep(TrainerCallback):
    def __init__(self, action: Callable[[int], None]) -> None:
        self._action = action

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._action(state.global_step)


@dataclass(frozen=True)
class Method:
    label: ClassVar[str]
    rate: ClassVar[float] = 1.0  # times the learning rate that is being tried
    beta1: ClassVar[float] = 0.9

    def trainer(self, **parts: Any) -> Any:
        raise NotImplementedError


@dataclass(frozen=True)
class Alone(Method):
    label = "No communication"

    def trainer(self, **parts: Any) -> Any:
        return _SilentTrainer(**parts)


@dataclass(frozen=True)
class DDP(Method):
    label = "DDP"

    def trainer(self, **parts: Any) -> Any:
        return _DDPTrainer(**parts)


@dataclass(frozen=True)
class Gossip(Method):
    label, rate, beta1 = "DCDGD", 1.5, 0.8

    def trainer(self, **parts: Any) -> Any:
        return DCDGDTrainer(**parts, dcdgd={"period": "auto"})


@dataclass(frozen=True)
class DiLoCo(Method):
    period: int
    fragments: int
    delay: int

    label, rate, beta1 = "Streaming DiLoCo", 0.75, 0.0

    @classmethod
    def matching(cls, bits: float, size: int, step_seconds: float, link: Link) -> "DiLoCo":
        """At these bits a parameter and step, with a delay that hides a fragment's transfer.

        On two ranks, each sends half of the values and then the mean of the other half.
        """
        period = max(round(E3M0.bits / bits), 2)
        fragments = min(period // 2, _MOST_FRAGMENTS)
        seconds = link.seconds(size * E3M0.bits / 8 / fragments)
        delay = math.ceil(_DELAY_MARGIN * seconds / step_seconds)
        return cls(period, fragments, min(max(delay, 1), period - 1))

    def trainer(self, **parts: Any) -> Any:
        parameters = list(parts["model"].parameters())
        longest = sum(parameter.numel() for parameter in parameters) // self.fragments + 1024
        channels = [GlooChannel(tag + 1, longest) for tag in range(self.fragments)]
        peer = StreamingDiLoCo(
            period=self.period, fragments=self.fragments, delay=self.delay, momentum=0.8
        )
        synchronize = peer.synchronizer(parameters, channels, parts["args"].max_steps)
        return _SilentTrainer(**parts, callbacks=[AfterStep(synchronize)])
