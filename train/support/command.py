"""What the training scripts' command lines have in common."""

import argparse
import importlib.util
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeVar

from support.job import Job
from support.world import World, join_world
from torch_dcdgd import GossipError, Hosts
from torch_dcdgd.cli.flags import COMPRESSORS, at_least, auto_or_at_least, positive, share
from torch_dcdgd.transport.hosts.hosts import split_addresses
from torch_dcdgd.transport.hosts.secret import secret_from_env

Inputs = TypeVar("Inputs")
Result = TypeVar("Result")


class Parser(argparse.ArgumentParser):
    def __init__(self, description: str | None, *, early: bool = False) -> None:
        formatter = argparse.ArgumentDefaultsHelpFormatter
        super().__init__(description=description, formatter_class=formatter, allow_abbrev=not early)

    def error(self, message: str) -> NoReturn:
        """Leave the printing to `World.setup`, which does it once for all ranks."""
        raise ValueError(f"{message} (see --help)")

    def add_gossip_flags(self, compressor: str, topologies: str = "a graph's name") -> None:
        add = self.add_argument
        add("--topology", default="ring", help=f"{topologies}, or a file")
        add("--compressor", choices=COMPRESSORS, default=compressor, help="the code for messages")
        add("--snr", type=positive, help="the compressor's SNR; None takes it from the topology")
        add(
            "--period",
            type=auto_or_at_least(1),
            default=1,
            help="steps to gossip all once, or auto",
        )
        add(
            "--delay",
            type=auto_or_at_least(0),
            default=1,
            help="steps from sending to mixing, or auto",
        )
        add("--catch-up", action="store_true", help="let slow ranks take fewer steps")
        add("--momentum", type=share, default=0.0, help="outer momentum, for long periods")
        add("--exact", action="store_true", help="remove the error that differing shards leave")
        add("--seed", type=at_least(0), default=0, help="for all that is random")
        add("--timeout", type=positive, default=300.0, help="seconds that a neighbor may be silent")
        add("--patience", type=positive, default=1800.0, help="seconds that a live one may be busy")
        add("--on-peer-loss", choices=("raise", "continue"), default="raise", help="stop or go on")
        self.add_host_flags()

    def add_host_flags(self) -> None:
        add = self.add_argument
        add("--hosts", metavar="LIST", help="host:port,... in place of torchrun; - only dials out")
        add("--rank", type=at_least(0), help="this host's place in --hosts")

    def add_recipe_flag(self) -> None:
        text = "set the momenta and the rate for --period, from an --lr that suits DDP"
        self.add_argument("--recipe", action="store_true", help=text)

    def add_checkpoint_flags(self, every: int) -> None:
        add = self.add_argument
        add("--checkpoint", type=Path, metavar="DIR", help="save here, and resume from here")
        add("--checkpoint-every", type=at_least(1), default=every, help="steps between saves")


def require_packages(*packages: str) -> None:
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise ValueError(f"{package} is missing; run: pip install {package}")


def require_writable(folder: Path) -> None:
    """Fail before training, not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"cannot write to the folder {folder} ({error.strerror})") from None


def _hosts(argv: list[str] | None) -> Hosts | None:
    """Read ahead of the other flags, since it decides how the ranks meet."""
    early = Parser(None, early=True)
    early.add_host_flags()
    try:
        args, _ = early.parse_known_args(argv)
        if (args.hosts is None) != (args.rank is None):
            raise ValueError("--hosts and --rank go together")
        return (
            None
            if args.hosts is None
            else Hosts(split_addresses(args.hosts), args.rank, secret_from_env())
        )
    except (ValueError, ImportError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2) from None


def launch(
    parser: Parser,
    argv: list[str] | None,
    prepare: Callable[[argparse.Namespace, World], tuple[Job, Inputs]],
    run: Callable[[Job, Inputs], Result],
) -> Result:
    """Check everything on all ranks, then train. Expected failures print one line."""
    if {"-h", "--help"} & set(sys.argv[1:] if argv is None else argv):
        parser.parse_args(["--help"])
    with join_world(_hosts(argv)) as world:
        with world.setup():
            job, inputs = prepare(parser.parse_args(argv), world)
        try:
            return run(job, inputs)
        except (GossipError, OSError) as error:
            raise SystemExit(f"error on rank {world.rank}: {error}") from None
