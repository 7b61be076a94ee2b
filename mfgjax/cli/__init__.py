"""The `mfgjax` command. Nothing heavy is imported until a command runs, so help is instant."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

import mfgjax
from mfgjax.cli.output import say
from mfgjax.foundations.errors import AccuracyWarning, InputError, SolverError

COMMANDS = (
    "run",
    "init",
    "sensitivity",
    "sweep",
    "calibrate",
    "nash",
    "reproduce",
    "fit",
    "replay",
    "devices",
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mfgjax",
        description="Solve and simulate mean-field games of trading with differing beliefs.",
        epilog="Start with: mfgjax run market --out out",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mfgjax {mfgjax.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"mfgjax.cli.{name}")
        text = module.__doc__ or ""
        command = commands.add_parser(
            name, help=text.split("\n")[0], description=text, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for bad input, and for a game with no equilibrium."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(action="always", category=AccuracyWarning):
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            options.execute(options)
    except (InputError, SolverError) as error:
        say(f"mfgjax: {error}")
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        say("mfgjax: interrupted")
        return 130
    return 0
