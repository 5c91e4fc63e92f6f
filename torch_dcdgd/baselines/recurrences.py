"""The baselines' update rules. Each exchanges one message a block inside every step.

`u` is the inner optimizer's move, which is `-lr * gradient` for SGD, and `t` counts steps from 1.
Parameters are written only once the replies are in, so an overflow or a lost peer leaves x + u.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from torch import Tensor

from ..gossip.exchange import Exchange
from ..gossip.recurrence import Gossip
from ..gossip.state import GossipState
from ..settings import Settings
from ..weights.block import Block
from ..weights.layout import Groups


class _Synchronous(Gossip):
    is_differential = False

    def __init__(self, state: GossipState, exchange: Exchange, settings: Settings) -> None:
        super().__init__(state, exchange, settings)
        exchange.coder.compress_blocks_whole()  # as these methods were published
        self.before_update()

    def before_update(self) -> None:
        self._before = [block.read().clone() for block in self.state.blocks]

    def _iterates(self) -> Iterator[tuple[Block, Tensor]]:
        """Each block, and its x from before the optimizer's move."""
        return zip(self.state.blocks, self._before, strict=True)


class DampedMixing(_Synchronous):
    """QDGD: x_i += (sum_j W_ij (Q(x_j) - x_i) + u_i) / sqrt(t), over the neighbors j."""

    def step(self, clock: int, groups: Groups) -> None:
        exchange = self.exchange
        for block, x in self._iterates():
            exchange.send(block, block.scratch.copy_(x), clock)
        self.state.loaded.clear()  # messages hold x itself, so loaded weights need no special care
        for block, x in self._iterates():
            move = block.minus(x).sub_(x, alpha=exchange.total_weight(block.dtype))
            exchange.add_replies(block, move)
            x.add_(move, alpha=(clock + 1) ** -0.5)
        for block, x in self._iterates():
            block.write(x)


class _PublicEstimates(_Synchronous, ABC):
    """x' = W h + u, then h = keep * h + gain * Q(z). `public` is h, and `pull` is W h - h."""

    @abstractmethod
    def _keep_and_gain(self, t: int) -> tuple[float, float]: ...

    @abstractmethod
    def _signal(self, t: int, x: Tensor, new_x: Tensor, estimate: Tensor) -> Tensor:
        """z, in new memory."""

    def step(self, clock: int, groups: Groups) -> None:
        exchange, t = self.exchange, clock + 1
        keep, gain = self._keep_and_gain(t)
        for block, x in self._iterates():
            estimate, pull = self.state.public[block.index], self.state.pull[block.index]
            if self.state.loaded:  # W h + u would discard loaded weights, so h jumps to them
                new_x = block.read()
                sent = new_x.sub(estimate, alpha=keep).div_(gain)
                exchange.send_losslessly(block, sent, clock)
            else:
                new_x = block.minus(x).add_(pull).add_(estimate)
                sent = exchange.send(block, self._signal(t, x, new_x, estimate), clock)
            x.copy_(new_x)
            estimate.mul_(keep).add_(sent, alpha=gain)
            pull.mul_(keep).sub_(sent, alpha=gain * exchange.total_weight(block.dtype))
        self.state.loaded.clear()
        for block in self.state.blocks:
            heard = block.scratch.zero_()
            exchange.add_replies(block, heard)
            self.state.pull[block.index].add_(heard, alpha=gain)
        for block, x in self._iterates():
            block.write(x)


class AmplifiedDifferences(_PublicEstimates):
    """ADC-DGD: h += Q(t^gamma (x' - h)) / t^gamma."""

    def __init__(
        self, state: GossipState, exchange: Exchange, settings: Settings, *, gamma: float
    ) -> None:
        super().__init__(state, exchange, settings)
        self.gamma = gamma

    def _keep_and_gain(self, t: int) -> tuple[float, float]:
        return 1.0, t**-self.gamma

    def _signal(self, t: int, x: Tensor, new_x: Tensor, estimate: Tensor) -> Tensor:
        return (new_x - estimate).mul_(t**self.gamma)


class Extrapolation(_PublicEstimates):
    """ECD-PSGD: h = (1 - 2/k) h + (2/k) Q((1 - k/2) x + (k/2) x'), with k = t + 1."""

    def _keep_and_gain(self, t: int) -> tuple[float, float]:
        return 1 - 2 / (t + 1), 2 / (t + 1)

    def _signal(self, t: int, x: Tensor, new_x: Tensor, estimate: Tensor) -> Tensor:
        return x.add(new_x - x, alpha=(t + 1) / 2)
