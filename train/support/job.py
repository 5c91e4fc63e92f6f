"""What every script's run has: flags that all ranks agree on, gossip options, and checkpoints."""

import argparse
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch_dcdgd as dcdgd
from support.world import World
from torch_dcdgd.cli.flags import compressor_from_flags
from torch_dcdgd.recipe import FEWEST_ROUNDS, recipe_for
from torch_dcdgd.stability import MOMENTUM_SNR
from torch_dcdgd.topology import Topology, topology_from_flag

# These shape the iterates, so they must agree across ranks and across a resume.
_GOSSIP_SHAPING_FLAGS = ("compressor", "snr", "period", "delay", "exact", "seed")
_PLAIN_OPTIONS = ("period", "delay", "exact", "seed", "timeout", "patience", "on_peer_loss")
# Likewise, but folders saved before they existed lack them. Each is false unless given.
_LATER_FLAGS = ("momentum", "catch_up", "share_moments", "recipe")


class Settings:
    """Plain values that are saved with a run, and that a resumed run must not change."""

    def __init__(self, values: dict[str, Any]) -> None:
        self._values = values

    def state_dict(self) -> dict[str, Any]:
        return self._values

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        for name, value in self._values.items():
            if saved.get(name) != value and (value or name in saved):
                raise ValueError(
                    f"it was saved with {name} {saved.get(name)}, but this run has {value}; "
                    "restore that setting, or name another checkpoint folder"
                )


class Job:
    """All ranks create one inside `world.setup()`, before the first message.

    `shaping` holds the script's own flags and facts that decide where training goes.
    """

    def __init__(
        self,
        args: argparse.Namespace,
        world: World,
        steps: int,
        shaping: dict[str, Any],
        topology: Topology | None = None,
    ) -> None:
        if args.period == "auto" and (args.delay == 0 or getattr(args, "recipe", False)):
            raise ValueError("--recipe and --delay 0 need a number as --period, not auto")
        if "auto" not in (args.delay, args.period) and args.delay > args.period:
            raise ValueError(f"--delay {args.delay} must not exceed --period {args.period}")
        self.args, self.rank, self.world_size, self.steps = args, world.rank, world.size, steps
        self._world = world
        later = {name: getattr(args, name, False) for name in _LATER_FLAGS}
        if later["recipe"] and args.momentum:
            raise ValueError("--recipe sets the momentum; drop it or --momentum")
        self.recipe = recipe_for(args.period) if later["recipe"] else None
        if self.recipe and steps < FEWEST_ROUNDS * args.period and self.rank == 0:
            print(
                f"warning: --recipe does harm in runs of under {FEWEST_ROUNDS} periods",
                file=sys.stderr,
            )
        momentum = self.recipe.momentum if self.recipe else args.momentum
        self.follows_clock = world.hosts is not None or args.catch_up
        topology = topology or topology_from_flag(args.topology, world.size)
        snr = MOMENTUM_SNR if momentum else topology.default_snr
        self.gossip_options = {
            "topology": topology,
            "compressor": compressor_from_flags(args.compressor, args.snr, snr),
            "momentum": momentum,
            "catch_up": args.catch_up,
            "share_moments": later["share_moments"],
            "group": world.hosts,
            **{name: getattr(args, name) for name in _PLAIN_OPTIONS},
        }
        settings = shaping | flag_values(args, _GOSSIP_SHAPING_FLAGS)
        settings |= flag_values(argparse.Namespace(**later), _LATER_FLAGS)
        settings["the topology"] = topology.fingerprint
        saving = args.checkpoint_every if args.checkpoint else None
        world.require_equal({**settings, "--steps": steps, "steps between checkpoints": saving})
        # First, so that a changed setting is named before the misfit that it causes.
        self._saved: dict[str, Any] = {"settings": Settings(settings)}

    def resume(self, steps_done: Callable[[], int], **objects: Any) -> int:
        """Load `objects` if there is a checkpoint, and return the step that they are at."""
        self._saved |= objects
        self._steps_done = steps_done
        # A repair moves the clock too, and may carry a run a little past its last step.
        end = self.steps + (self.world_size if self.follows_clock else 0)
        if self.args.checkpoint:
            with self._world.setup():
                if dcdgd.load(self.args.checkpoint, **self._saved) and steps_done() > end:
                    raise ValueError(f"the checkpoint is at step {steps_done()}, past --steps")
        if steps_done() and self.rank == 0:
            print(f"Resuming after step {steps_done()}.", flush=True)
        self._last_step = steps_done()
        return self._last_step

    def step_counter(self, optimizer: Any, own: Callable[[], int]) -> Callable[[], int]:
        """The network's clock where a rank may miss steps, and else the script's own count."""
        return (lambda: optimizer.clock) if self.follows_clock else own

    def remaining_steps(self) -> Iterator[int]:
        """Counted from 1, with a bar on rank 0. Call `resume` first."""
        from tqdm import tqdm

        seconds = 0.1 if sys.stderr.isatty() else 10.0  # a log file keeps every redraw
        step, shown = self._steps_done(), {"disable": self.rank != 0, "mininterval": seconds}
        with tqdm(initial=step, total=self.steps, unit="step", **shown) as bar:
            while step < self.steps:
                yield step + 1
                step = self.reached_by(step + 1)
                bar.update(min(step, self.steps) - bar.n)

    def reached_by(self, step: int) -> int:
        """Where the run stands after `step`: further on, if this rank caught up in it."""
        return self._steps_done() if self.follows_clock else step

    def save_if_due(self, step: int) -> None:
        """Save the objects that `resume` was given."""
        step = self.reached_by(step)
        every, (last, self._last_step) = self.args.checkpoint_every, (self._last_step, step)
        if self.args.checkpoint and (step >= self.steps or step // every > last // every):
            dcdgd.save(self.args.checkpoint, **self._saved)


def flag_values(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {"--" + name.replace("_", "-"): getattr(args, name) for name in names}
