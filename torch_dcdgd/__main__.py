"""The command line: `python -m torch_dcdgd` with `demo`, `plan`, `secret`, `check` or `device`."""

import argparse

from .cli import check, demo, device, plan
from .errors import GossipError
from .transport.hosts.secret import new_secret


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m torch_dcdgd")
    commands = parser.add_subparsers(required=True, dest="command")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    demo.add_arguments(command("demo", "Train a small model on a few ranks of this machine."))
    plan.add_arguments(
        command("plan", "Estimate the spectrum, traffic and period of a run before starting it.")
    )
    command("secret", "Print a new secret, for all the hosts of one team.")
    check.add_arguments(
        command("check", "Test and measure this host's links. Run it on all hosts at once.")
    )
    device.add_arguments(
        command("device", "Check gossip on this machine's GPU against the CPU, and time it.")
    )
    args = parser.parse_args(argv)
    try:
        if args.command == "demo":
            demo.demo(args)
        elif args.command == "secret":
            print(new_secret())
        elif args.command in ("check", "device"):
            if not (check.check if args.command == "check" else device.device)(args):
                parser.exit(1)
        else:
            print(plan.plan(args))
    except ValueError as error:
        parser.exit(2, f"error: {error}\n")
    except (ChildProcessError, GossipError, ImportError) as error:
        parser.exit(1, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted.\n")


if __name__ == "__main__":
    main()
