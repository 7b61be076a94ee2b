"""Write a commented scenario to edit."""

import argparse
from importlib import resources
from pathlib import Path

from mfgjax.cli.output import Output
from mfgjax.foundations.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path", nargs="?", default="scenario.toml", metavar="FILE", help="default: scenario.toml"
    )
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")


def execute(options: argparse.Namespace, output: Output) -> None:
    from mfgjax.io.files import write_text

    if Path(options.path).exists() and not options.force:
        raise InputError(f"{options.path} exists: give another name, or --force to replace it")
    write_text(options.path, (resources.files("mfgjax.scenarios") / "template.txt").read_text())
    print(f"Wrote {options.path}. Edit it, then: mfgjax run {options.path} --out out")
