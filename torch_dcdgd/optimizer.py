"""The `torch.optim` face of gossip."""

import contextlib
import sys
import warnings
import weakref
from collections import OrderedDict
from datetime import timedelta
from types import TracebackType
from typing import Any, Literal, NoReturn, TypeVar, cast

import torch
import torch.distributed as dist
from torch import nn
from torch.optim import Optimizer

from .checkpoint import state as checkpoint
from .checkpoint.objects import require_safe_broadcast
from .compressors import Compressor
from .ddp import ddp_group, find_local_group, warn_unless_local
from .environment import find_fabric, warn_of_fragile_launcher, warn_of_own_schedules
from .gossip.loaded import GossipWithLoads
from .gossip.momentum import MomentumGossip
from .gossip.replica import Recurrence, Replica
from .membership.hosts.node import HostsNode, warn_of_ignored_load
from .membership.local.node import LocalNode
from .membership.node import Node, make_network
from .settings import DEFAULT_PATIENCE_SECONDS, DEFAULT_TIMEOUT_SECONDS, Settings
from .stats import Meter, Stats
from .topology import Topology
from .transport.fabric import Fabric, SessionFabric
from .transport.gloo.fabric import GlooFabric
from .transport.gloo.local import LocalRanks
from .transport.hosts import Hosts
from .weights.grad_scaler import loss_scaling
from .weights.layout import WHOLE, Layout, Shard
from .weights.lone import LoneCheck
from .weights.modes import plain_arithmetic
from .weights.moments import require_adaptive
from .weights.tensors import list_parameters

Wrapper = TypeVar("Wrapper", bound="DCDGD")
_HOOK_TABLES = [
    f"_optimizer_{event}_{when}_hooks"
    for event in ("step", "state_dict", "load_state_dict")
    for when in ("pre", "post")
]


def _shared_with_inner(name: str) -> Any:
    """Looked up each time, because the inner `load_state_dict` replaces these objects."""
    return property(
        lambda self: getattr(self.optimizer, name),
        lambda self, value: setattr(self.optimizer, name, value),
    )


class DCDGD(Optimizer):
    """Wraps an optimizer so that each step also gossips with this rank's graph neighbors.

    Every rank must create its wrappers in the same order. With no process group it is one node,
    and equals the bare optimizer:

    >>> weight = torch.ones(2, requires_grad=True)
    >>> with DCDGD(torch.optim.SGD([weight], lr=0.5)) as optimizer:
    ...     weight.sum().backward()
    ...     optimizer.step()
    >>> weight.tolist()
    [0.5, 0.5]

    Args:
        optimizer: any `torch.optim.Optimizer`, over a model with no DDP across hosts.
        topology: ring, line, star, torus, exponential or complete, or a `Topology`.
        compressor: `Quantizer()` unless given. An unset `snr` or `p` comes from the topology.
        period: each parameter is gossiped once in this many steps; each step sends one slice.
            "auto" keeps it the shortest that hides gossip behind compute, and fits the delay too.
        delay: steps between sending a slice and mixing in the replies, from 0 to `period`.
            "auto" mixes them when they arrive, and waits only when the slice is due again.
        catch_up: a slow rank takes fewer steps, instead of holding the others up. Implies "auto".
        exact: remove the error that differing data leaves at a constant step size.
        momentum: outer momentum on what the neighborhood sent, from 0 to below 1.
        share_moments: also gossip Adam's second moment, for at most a quarter more bytes.
        offload: keep gossip's copies of an accelerator's parameters in host memory.
        init: "broadcast" gives all ranks rank 0's weights; "keep" leaves each its own.
        group: the process group whose ranks gossip, or `Hosts`; the default group unless given.
        local_group: this host's ranks, which run DDP among themselves and act as one node. It is
            found by itself if DDP has wrapped the model already.
        seed: of the compressor's private random stream. Ranks draw different numbers from it.
        timeout: how long a neighbor may be silent, in seconds or as a timedelta.
        patience: how long a live neighbor may stay in your code; never less than `timeout`.
        on_peer_loss: "raise" ends every rank with `PeerLostError`; "continue" drops the link,
            and with `Hosts` takes it back when it can.
    """

    _step_supports_amp_scaling = True
    param_groups = _shared_with_inner("param_groups")
    defaults = _shared_with_inner("defaults")
    state = _shared_with_inner("state")

    def __init__(
        self,
        optimizer: Optimizer,
        *,
        topology: str | Topology = "ring",
        compressor: Compressor | None = None,
        period: int | Literal["auto"] = 1,
        delay: int | Literal["auto"] = 1,
        catch_up: bool = False,
        exact: bool = False,
        momentum: float = 0.0,
        share_moments: bool = False,
        offload: bool = False,
        init: str = "broadcast",
        group: "dist.ProcessGroup | Hosts | None" = None,
        local_group: "dist.ProcessGroup | None" = None,
        seed: int = 0,
        timeout: float | timedelta = DEFAULT_TIMEOUT_SECONDS,
        patience: float | timedelta = DEFAULT_PATIENCE_SECONDS,
        on_peer_loss: str = "raise",
    ) -> None:
        # Optimizer.__init__ would build second parameter groups, and fire global hooks twice.
        if not isinstance(optimizer, Optimizer) or isinstance(optimizer, DCDGD):
            raise TypeError(
                f"{type(self).__name__} wraps a plain optimizer, as in "
                f"DCDGD(torch.optim.SGD(model.parameters(), lr=0.1)), not {type(optimizer)}."
            )
        if any(kind.__name__ == "ZeroRedundancyOptimizer" for kind in type(optimizer).__mro__):
            raise TypeError(
                "ZeroRedundancyOptimizer shards the update and broadcasts all parameters in each "
                "step. Gossip needs a whole optimizer on each rank: wrap a plain one."
            )
        self.optimizer = optimizer
        vars(self).update({table: OrderedDict() for table in _HOOK_TABLES})
        fabric, ddp = find_fabric(group), ddp_group(self._parameters())
        self._local_group = find_local_group(local_group, ddp, fabric, topology)
        ranks_a_node = 1 if self._local_group is None else self._local_group.size()
        self._settings = Settings.checked(
            self._method(),
            1 if fabric is None else fabric.world_size // ranks_a_node,
            can_relink=isinstance(fabric, SessionFabric),
            topology=topology,
            compressor=compressor,
            period=period,
            delay=delay,
            catch_up=catch_up,
            exact=exact,
            momentum=momentum,
            share_moments=share_moments,
            offload=offload,
            init=init,
            seed=seed,
            timeout=timeout,
            patience=patience,
            on_peer_loss=on_peer_loss,
        )
        if share_moments:
            require_adaptive(optimizer)
        self._meter = Meter()
        self._closed = self._has_stepped = self._ddp_reported = False
        self._node: Node | None = None
        self._replica: Replica | None = None
        self._lone: LoneCheck | None = None
        with plain_arithmetic():
            if fabric is None or fabric.world_size == ranks_a_node:
                self._lone = LoneCheck(self.param_groups, self._settings.period)
                return
            require_safe_broadcast(self.param_groups, init)
            self._node = self._join(fabric)
        weakref.finalize(self, self._node.forget).atexit = False
        self._warn_of_low_snr()
        warn_of_fragile_launcher(on_peer_loss)
        self._ddp_reported = warn_unless_local(ddp, self._local_group, stacklevel=3)

    def _join(self, fabric: Fabric) -> Node:
        settings, local, shard = self._settings, None, WHOLE
        if settings.rejoins and self._method() not in ("DC-DGD", "DGD"):
            raise ValueError(
                f'{type(self).__name__} cannot take hosts back: use on_peer_loss="raise".'
            )
        if self._local_group is not None:
            if settings.catch_up:
                raise ValueError(
                    "catch_up would let the ranks of one host count different steps, and DDP then "
                    'hangs. Use delay="auto" instead.'
                )
            local = LocalRanks(self._local_group, cast(GlooFabric, fabric), settings.timeout)
            fabric, shard = local.rail, Shard(local.fabric.rank, local.fabric.world_size)
        layout = Layout(self.param_groups, settings.period, offload=settings.offload, shard=shard)
        network = make_network(fabric, settings)
        self._replica = Replica(
            self.optimizer, layout, network, settings, self._meter, self._recurrence()
        )
        parts = fabric, network, self._replica, settings
        if local is not None:
            return LocalNode(*parts, local)
        return HostsNode(*parts) if isinstance(fabric, SessionFabric) else Node(*parts)

    def _parameters(self) -> list[torch.Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _method(self) -> str:
        """The name that ranks and checkpoints must share; baselines override it."""
        return "DC-DGD"

    def _recurrence(self) -> Recurrence:
        return MomentumGossip if self._settings.momentum else GossipWithLoads

    def _warn_of_low_snr(self) -> None:
        if self._settings.momentum:  # its weights are chosen for the SNR
            return
        codec, needed = self._settings.codec, self.topology.min_snr
        # The margin keeps an eigenvalue's rounding from hiding a guarantee that equals the bound.
        if codec.snr is None or codec.snr <= needed * (1 + 1e-9):
            promise = "no SNR" if codec.snr is None else f"an SNR of {codec.snr:.3g}"
            warnings.warn(
                f"{codec.description} guarantees {promise}, and convergence on this graph is "
                f"proved only above {needed:.3g}. The run may still converge; to be sure, use "
                "Quantizer() and leave its snr unset.",
                stacklevel=3,
            )

    def _warn_of_ddp(self) -> None:
        if self._node is not None and not self._ddp_reported:
            ddp = ddp_group(self._parameters())
            self._ddp_reported = warn_unless_local(ddp, self._local_group, stacklevel=4)

    @property
    def topology(self) -> Topology:
        return self._settings.topology

    @property
    def compressor(self) -> Compressor:
        """The compressor in use, with an unset `snr` or `p` filled in."""
        return self._settings.codec.compressor

    @property
    def clock(self) -> int:
        """The network's step. It is ahead of `stats.steps` on a rank that joined late or lags."""
        return self._meter.steps if self._replica is None else self._replica.clock

    @property
    def stats(self) -> Stats:
        if self._node is None or self._replica is None:
            return self._meter.snapshot(None, self._settings.period or 1, self._settings.delay)
        pace = self._replica.timetable.period, self._replica.longest_delay()
        return self._meter.snapshot(self._node.traffic(), *pace)

    @torch.compiler.disable(recursive=False)  # the inner step may still be compiled
    def step(self, *args: Any, **kwargs: Any) -> Any:
        """Take the inner optimizer's step, then gossip. Returns the closure's loss, if any."""
        args = (self, *args)
        with loss_scaling(self, self.optimizer) as may_update:
            for before in self._optimizer_step_pre_hooks.values():
                args, kwargs = before(self, args, kwargs) or (args, kwargs)
            self._before_update()
            with contextlib.nullcontext() if self._replica is None else self._replica.updating():
                loss = self.optimizer.step(*args[1:], **kwargs) if may_update else None
            self._after_update()
            for after in self._optimizer_step_post_hooks.values():
                after(self, args, kwargs)
        return loss

    @torch.compiler.disable
    def _before_update(self) -> None:
        self._require_open()
        if not self._has_stepped:  # frameworks add DDP after the optimizer is made
            self._has_stepped = True
            self._warn_of_ddp()
            if self._node is not None and self._node.has_joined:
                warn_of_own_schedules([self, self.optimizer], self.clock)
        if self._node is not None:
            with plain_arithmetic():
                self._node.before_update()

    @torch.compiler.disable
    def _after_update(self) -> None:
        with plain_arithmetic():
            if self._node is not None:
                self._node.after_update()
            elif self._lone is not None:
                self._lone.check(self.param_groups, self._meter.steps)
        self._meter.steps += 1

    def average(self, model: nn.Module | None = None) -> None:
        """Give every rank the mean of all ranks' parameters, and of `model`'s buffers.

        Every rank must call it. One that arrives early keeps gossiping until the others do.
        """
        self._require_open()
        if model is not None and not isinstance(model, nn.Module):
            raise TypeError(f"average() takes the nn.Module or nothing, not {type(model)}.")
        if isinstance(model, nn.parallel.DistributedDataParallel):
            self._warn_of_ddp()
        if self._node is not None:
            with plain_arithmetic():
                self._node.average(model)

    def close(self) -> None:
        """Keep gossiping until every rank has finished, then free the links and their threads.

        While an exception is being handled, as in a `finally` block, it leaves at once.
        """
        # `except StopIteration` is how many loops find the end of their data.
        self._close(wait=isinstance(sys.exc_info()[1], StopIteration | None))

    def _close(self, *, wait: bool) -> None:
        self._closed = True
        if self._node is not None:
            with plain_arithmetic():
                self._node.close() if wait else self._node.abandon()

    def _require_open(self) -> None:
        if self._closed:
            raise RuntimeError(
                f"This {type(self).__name__} is closed. Call average() before close(), and wrap "
                "the optimizer anew to train on."
            )

    def __enter__(self: Wrapper) -> Wrapper:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._close(wait=error is None)

    def zero_grad(self, set_to_none: bool | None = None) -> None:
        """With `set_to_none` unset, the inner optimizer's own default holds."""
        if set_to_none is None:
            self.optimizer.zero_grad()
        else:
            self.optimizer.zero_grad(set_to_none=set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Every rank must add the same group before the same step."""
        self.optimizer.add_param_group(param_group)
        try:
            list_parameters(self.param_groups)
        except TypeError:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """The inner optimizer's `state_dict`, plus this rank's gossip state. Never waits."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        with plain_arithmetic():
            gossip = checkpoint.save(self._meter, self._replica)
        state = {**self.optimizer.state_dict(), checkpoint.KEY: gossip}
        for after in self._optimizer_state_dict_post_hooks.values():
            state = after(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load this wrapper's or a bare optimizer's state. The next step checks it with peers."""
        if self._node is not None and self._node.has_joined:
            warn_of_ignored_load("optimizer state")
            return
        state = dict(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state = dict(before(self, state) or state)
        with plain_arithmetic():
            entry = state.pop(checkpoint.KEY, None)
            load = checkpoint.prepare_load(entry, self._meter, self._replica)
            self.optimizer.load_state_dict(state)
            load()
            if self._node is not None:
                self._node.resume()
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getattr__(self, name: str) -> Any:
        """Methods such as a schedule-free optimizer's `train()` reach the inner optimizer."""
        if name == "optimizer" or name.startswith("_"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.optimizer, name)

    def __getstate__(self) -> NoReturn:
        raise TypeError(
            f"A {type(self).__name__} holds live links, so it cannot be pickled or copied. "
            "Save its state_dict() instead."
        )

    def __repr__(self) -> str:
        settings = self._settings
        delay = "'auto'" if settings.on_arrival else settings.delay
        return (
            f"{type(self).__name__}({self.optimizer!r}, topology={self.topology!r}, compressor="
            f"{settings.codec.description}, period={settings.period or 'auto'!r}, delay={delay})"
        )
