"""The command line: `python -m torch_dcdgd` with `demo`, `plan`, `secret`, `check` or `device`."""

import argparse
from collections.abc import Callable

from .cli import check, demo, device, plan
from .errors import GossipError
from .transport.hosts.secret import new_secret

Command = Callable[[argparse.Namespace], bool | None]  # False if a check failed


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m torch_dcdgd")
    commands = parser.add_subparsers(required=True, dest="command")

    def command(name: str, run: Command, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(run=run)
        return subparser

    summary = "Train a small model on a few ranks of this machine."
    demo.add_arguments(command("demo", demo.demo, summary))
    summary = "Estimate the spectrum, traffic and period of a run before starting it."
    plan.add_arguments(command("plan", lambda args: print(plan.plan(args)), summary))
    summary = "Print a new secret, for all the hosts of one team."
    command("secret", lambda _: print(new_secret()), summary)
    summary = "Test and measure this host's links. Run it on all hosts at once."
    check.add_arguments(command("check", check.check, summary))
    summary = "Check gossip on this machine's GPU against the CPU, and time it."
    device.add_arguments(command("device", device.device, summary))
    args = parser.parse_args(argv)
    try:
        if args.run(args) is False:
            parser.exit(1)
    except ValueError as error:
        parser.exit(2, f"error: {error}\n")
    except (ChildProcessError, GossipError, ImportError) as error:
        parser.exit(1, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted.\n")


if __name__ == "__main__":
    main()
