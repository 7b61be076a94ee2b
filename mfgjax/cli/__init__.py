"""The `mfgjax` command. Nothing heavy is imported until a command runs, so help is instant."""

import argparse
import functools
import importlib
import io
import sys
import warnings
from collections.abc import Sequence

import mfgjax
from mfgjax.cli import interrupts
from mfgjax.cli.output import Output, say
from mfgjax.foundations.errors import AccuracyWarning, InputError, SolverError

COMMANDS = (
    "run",
    "init",
    "compare",
    "sensitivity",
    "sweep",
    "calibrate",
    "nash",
    "reproduce",
    "fit",
    "replay",
    "schedule",
    "backtest",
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


def _is_out_of_memory(error: Exception) -> bool:
    """XLA reports it as one of its own errors, and the system as a thread that cannot start."""
    signs = "RESOURCE_EXHAUSTED", "Out of memory", "bad_alloc", "can't start new thread"
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


def _execute(options: argparse.Namespace) -> None:
    once = functools.cache(say)
    with warnings.catch_warnings(action="always", category=AccuracyWarning):
        warnings.showwarning = lambda message, *_, **__: once(f"warning: {message}")
        output = Output(options)
        options.execute(options, output)
        output.finish()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for bad input, a game with no equilibrium or too little
    memory, and 130 after Ctrl-C. With no `arguments`, the command owns the process."""
    if arguments is None:
        interrupts.watch()
    if isinstance(sys.stdout, io.TextIOWrapper):  # As standard error does.
        sys.stdout.reconfigure(errors="backslashreplace")
    return _status(_parser().parse_args(arguments))


def _status(options: argparse.Namespace) -> int:
    try:
        _execute(options)
        return 0
    except KeyboardInterrupt:
        status, message = 130, "interrupted"
    except (InputError, SolverError) as error:
        status, message = 2, str(error)
    except (MemoryError, RuntimeError, ValueError) as error:
        if not _is_out_of_memory(error):
            raise
        status, message = 2, "out of memory: use fewer paths or steps, or allow the job more"
    with interrupts.shield:  # An error may be only the echo of an interruption.
        say(f"mfgjax: {message}")
    return status
