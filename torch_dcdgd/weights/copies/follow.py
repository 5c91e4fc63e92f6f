"""An optimizer that rewrites the weights from a copy would erase gossip. So the copy moves too.

A few values of each tensor that the optimizer holds show which might be copies. The next step is
then watched, and only a tensor that takes the old weights' place in the new ones is followed.
An optimizer with no such tensor costs only those few values, at ever longer intervals.
"""

import contextlib
import weakref
import zlib
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..tensors import Flat, checksum
from .evidence import Sample, are_blank, moved_along_gap, take_sample
from .flow import WEIGHTS, Flow
from .held import Held
from .reach import Pair, Search, enclosing_optimizers
from .undoing import warn_of_stretching

_LONGEST_BETWEEN_SEARCHES = 256


class Edit(NamedTuple):
    """What the optimizer itself did to the weights between two steps."""

    is_switch: bool = False  # to or from the weights for evaluation
    is_update: bool = False  # of an optimizer around the wrapper
    is_switch_since_save: bool = False


def is_search_due(steps: int) -> bool:
    """They count from the last step in which the optimizer gained state."""
    return steps.bit_count() == 1 or steps % _LONGEST_BETWEEN_SEARCHES == 0


class Gaps(NamedTuple):
    """How far the copies lie from the weights. Ranks agree in `eval()` only if these do too."""

    kinds: int  # a checksum of what `vectors` are
    vectors: list[Tensor]
    restore: Callable[[], None]  # once the weights and `vectors` have been averaged


class Copies:
    def __init__(self, optimizer: Optimizer, period: Callable[[], int]) -> None:
        self._optimizer, self._period = optimizer, period
        self._outer: list[weakref.ref[Any]] = []
        self._held: dict[str, Held] = {}
        self._known: dict[tuple[int, int], Tensor] = {}  # the weights that the copies belong to
        self._steps = 0  # since the optimizer last gained state
        self._size = len(getattr(optimizer, "state", ()))
        self._checksums: dict[str, list[int]] = {}  # of the last search's samples
        self._saved: dict[str, Sample] = {}  # from a checkpoint that was just loaded
        self._has_warned = False
        with torch.inference_mode():
            self._search(may_be_twins=True)

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Surrounds the optimizer's step."""
        if (size := len(getattr(self._optimizer, "state", ()))) != self._size:
            self._steps, self._size = 0, size
        self._steps += 1
        searches = is_search_due(self._steps)
        if not (searches or self._held):
            yield
            return
        flow, from_zero = self._before_step(searches=searches)
        with flow or contextlib.nullcontext():
            yield
        self._after_step(flow, searches=searches, from_zero=from_zero)

    @torch.compiler.disable
    @torch.inference_mode()
    def _before_step(self, *, searches: bool) -> tuple[Flow | None, bool]:
        if searches and self._find_outer():
            self._search(may_be_twins=True)
        return self._flow(), searches and are_blank(self._parameters())

    @torch.compiler.disable
    @torch.inference_mode()
    def _after_step(self, flow: Flow | None, *, searches: bool, from_zero: bool) -> None:
        self._judge(flow)
        if searches:  # one step from zero, the weights equal any buffer that holds that step
            self._search(may_be_twins=not from_zero)
        self._remember()
        if not self._has_warned and (names := [n for n, h in self._held.items() if h.stretches]):
            self._has_warned = True
            warn_of_stretching(type(self._optimizer).__name__, names[0])

    def _parameters(self) -> Iterator[Tensor]:
        return (p for group in self._optimizer.param_groups for p in group["params"])

    def _find_outer(self) -> bool:
        """Whether one is new. They show only while they are calling `step`."""
        known = [reference() for reference in self._outer]
        new = [outer for outer in enclosing_optimizers() if not any(outer is k for k in known)]
        self._outer += map(weakref.ref, new)
        return bool(new)

    def _find(self, wanted: Collection[str] | None) -> dict[str, list[Pair]]:
        outer = {f"outer[{index}]": reference() for index, reference in enumerate(self._outer)}
        search = Search(self._optimizer.param_groups, wanted)
        return search.run({"optimizer": self._optimizer, **outer})

    def _search(self, *, may_be_twins: bool) -> None:
        """Suspect what lies near the weights, or has stood still while they moved."""
        last, self._checksums = self._checksums, {}
        for name, pairs in self._find(None).items():
            if name in self._held:
                continue
            sample = take_sample(pairs)
            held, weights = self._checksums[name] = [checksum([part]) for part in sample[:2]]
            is_still = name in last and held == last[name][0] and weights != last[name][1]
            if is_still or sample.is_near():
                self._held[name] = Held(pairs, sample, twin=may_be_twins and sample.is_twin())

    def _refresh(self) -> None:
        """Optimizers replace their tensors, and add more."""
        found = self._find(self._held)
        for name, held in self._held.items():
            held.pairs = found.get(name, [])

    def _flow(self) -> Flow | None:
        if not any(held.to_watch for held in self._held.values()):
            return None
        sources = [(id(held), pair.held) for held in self._held.values() for pair in held.pairs]
        return Flow([*sources, *((WEIGHTS, parameter) for parameter in self._parameters())])

    def _judge(self, flow: Flow | None) -> None:
        self._refresh()
        cleared = [
            name for name, held in self._held.items() if not held.judge_step(flow, self._period())
        ]
        for name in cleared:
            held = self._held[name]
            if self._followed() and held.sample.is_twin():  # kept for `train()` to restore
                held.follow_from_now()
            else:
                del self._held[name]

    def _followed(self) -> list[Held]:
        return [held for held in self._held.values() if held.followed]

    def _remember(self) -> None:
        last, self._known = self._known, {}
        for key, weights in self._followed_weights().items():
            known = last.get(key)
            fits = known is not None and _kind(known) == _kind(weights)
            self._known[key] = last[key].copy_(weights) if fits else weights.clone()

    def _followed_weights(self) -> dict[tuple[int, int], Tensor]:
        return {_key(pair): pair.weights for held in self._followed() for pair in held.pairs}

    def _with_known(self, held: Held) -> Iterator[tuple[Pair, Tensor]]:
        for pair in held.pairs:
            known = self._known.get(_key(pair))
            if known is not None and known.shape == pair.weights.shape:
                yield pair, known.to(pair.held)

    def follow(self, *, stepped: bool) -> None:
        """Give the copies whatever has moved the weights since the optimizer wrote them."""
        if self._held:
            self._follow(stepped=stepped)

    @torch.inference_mode()
    def _follow(self, *, stepped: bool) -> None:
        apart = [held for held in self._followed() if held.gains]
        for held in self._held.values():
            if held.followed:
                # Where an update moves the copy further than the weights, so does a neighbor's.
                # Otherwise the copies would drift apart beneath weights that agree.
                gains = held.gains if len(apart) == 1 else {}
                for pair, known in self._with_known(held):
                    move = pair.weights.to(pair.held) - known
                    pair.held.add_(move, alpha=gains.get(pair.group, 1.0))
            elif not stepped and held.is_unproven_copy():
                before = held.look()  # the first broadcast, or an average before any verdict
                if before and not torch.equal(before.weights, held.sample.weights):
                    held.take_weights()
        self._look()

    def _look(self) -> None:
        for held in self._held.values():
            held.look()
        self._remember()

    def notice_edits(self, *, loaded: bool) -> Edit:
        """Between steps. The copies follow weights that the user `loaded`, and no smaller edit."""
        if not self._held:
            return Edit()
        with torch.inference_mode():
            if self._saved:
                self._find_outer()
            self._refresh()
            seen = [(held, before) for held in self._held.values() if (before := held.look())]
            edit = self._explain(seen)._replace(is_switch_since_save=self._check_resume())
            if loaded and not (edit.is_switch or edit.is_update):
                for held, before in seen:
                    if torch.equal(before.held, held.sample.held):  # else it was loaded as well
                        self._rebase(held)
                        held.look()
            self._remember()
        return edit

    def _explain(self, seen: list[tuple[Held, Sample]]) -> Edit:
        edit = Edit()
        for held, before in seen:
            now = held.sample
            if torch.equal(now.weights, before.weights) or not moved_along_gap(before, now.weights):
                continue
            if now.is_mirror() and not torch.equal(now.held, before.held):
                held.follow_from_now()
                edit = edit._replace(is_update=True)
            elif held.followed:
                edit = edit._replace(is_switch=True)
        return edit

    def _rebase(self, held: Held) -> None:
        if held.followed:
            for pair, known in self._with_known(held):
                pair.held.sub_(known).add_(pair.weights.to(pair.held))
        elif held.twin:
            held.take_weights()

    def _check_resume(self) -> bool:
        """Whether the weights differ from the checkpoint's only by `train()` or `eval()`."""
        saved, self._saved, switched = self._saved, {}, False
        for name, then in saved.items():
            held = self._held[name]
            now = held.sample
            if not (held.pairs and then.fits(now)):
                continue
            if held.followed and not now.holds(then.held):  # its `state_dict` leaves it out
                held.take_weights()
                held.look()
            elif not torch.equal(now.weights, then.weights):
                is_rounding = then.is_mirror() and then.holds(now.weights)
                switched |= is_rounding or moved_along_gap(then, now.weights)
        return switched

    def gaps(self) -> Gaps:
        """A fixed origin keeps its own gap, which offsets sums of this rank's own gradients."""
        places = {id(parameter): index for index, parameter in enumerate(self._parameters())}
        own: list[tuple[Pair, Tensor]] = []
        shared, kinds = [], []
        for name, held in sorted(self._held.items()):
            for pair in held.pairs if held.followed else []:
                # A rank that shares a host has not yet followed the moves of its last relays.
                weights = self._known.get(_key(pair), pair.weights)
                gap = (pair.held - weights.to(pair.held)).contiguous()
                own.append((pair, gap))
                if held.moves:
                    shared.append(Flat(gap).vector)
                    kinds.append((name, places[id(pair.parameter)], gap.shape, gap.dtype))

        @torch.inference_mode()
        def restore() -> None:
            for pair, gap in own:
                pair.held.copy_(pair.weights).add_(gap)
            self._look()

        return Gaps(zlib.crc32(repr(kinds).encode()), shared, restore)

    def state(self) -> dict[str, Any]:
        self._refresh()
        held = {name: held.state() for name, held in self._held.items()}
        facts = {"steps": self._steps, "size": self._size, "checksums": dict(self._checksums)}
        return {"copies": {**facts, "held": held}}

    def prepare_load(self, saved: dict[str, Any] | None) -> Callable[[], None]:
        """Without a record of the copies, they are searched for at the next step."""
        record = None if saved is None else saved.get("copies")
        if record is None:
            return lambda: setattr(self, "_steps", 0)
        held = {name: Held.from_state(entry) for name, entry in record["held"].items()}
        facts = int(record["steps"]), int(record["size"]), dict(record["checksums"])

        def load() -> None:
            self._steps, self._size, self._checksums = facts
            self._held = {name: kind for name, (kind, _) in held.items()}
            self._saved = {name: now for name, (_, now) in held.items()}
            self._known = {}

        return load


def _key(pair: Pair) -> tuple[int, int]:
    return id(pair.parameter), pair.start


def _kind(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.dtype, tensor.device
