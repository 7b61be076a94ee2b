"""Write a commented scenario to edit."""

import argparse
from importlib import resources
from pathlib import Path

from mfgjax.cli import options as shared, reading, runtime
from mfgjax.cli.output import Output, say
from mfgjax.foundations.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path", nargs="?", default="scenario.toml", metavar="FILE", help="default: scenario.toml"
    )
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")
    parser.add_argument(
        "--desk", action="store_true", help="one order, in shares, basis points and clock times"
    )
    parser.add_argument(
        "--orders",
        metavar="LIST",
        help="with --desk and --prices, a basket: a table with each name's symbol, side and shares",
    )
    use = "with --desk, take the price, volatility, hours, volume and any signal from "
    shared.add_prices(parser, "--prices", use, sessions=False)
    parser.set_defaults(device=None, precision="float64")


def _desk(options: argparse.Namespace, output: Output) -> tuple[str, str]:
    """The scenario, and its values in the model's terms."""
    runtime.start(options, output)
    from mfgjax.io import templates
    from mfgjax.io.scenario import parse
    from mfgjax.prices.days import Tape

    if options.prices is None:
        text = templates.desk_scenario(reading.clock(options))
    else:
        bars, signal = reading.read_market(options)
        text, findings = templates.desk_scenario_for(
            Tape.of(bars, None, signal), reading.clock(options)
        )
        for finding in findings:
            say(finding)
    scenario = parse(text, options.path)
    return text, f"In the model's terms, with time in hours:\n\n{scenario.game}\n\n"


def _basket(options: argparse.Namespace, output: Output) -> None:
    """The scenario and its tables are put in place together, once they are known to load."""
    runtime.start(options, output)
    from mfgjax.foundations.files import write_text
    from mfgjax.io import basket_tables, basket_template
    from mfgjax.io.scenario import parse
    from mfgjax.prices import panel

    path = Path(options.path)
    for own in (path, *(path.parent / x for x in basket_template.file_names(path.stem).values())):
        if own.exists() and any(
            Path(x).exists() and own.samefile(x) for x in (options.orders, options.prices)
        ):
            raise InputError(f"{own} would be written over: give the scenario another name")
        _require_new(own, options)
    listed = basket_tables.read_orders(options.orders)
    tapes = panel.tapes(reading.read_basket(options, listed.symbols)[0], None, listed.symbols)
    text, tables, findings = basket_template.written(
        path.stem, listed, tapes, reading.clock(options)
    )
    for finding in findings:
        say(finding)
    output.folder = path.parent
    for name, table in tables.items():
        output.csv(name, table)
    output.file(path.name, lambda staged: (parse(text, staged), write_text(staged, text)))
    output.finish()
    output.files.clear()
    print(f"Wrote {path} and its tables. Edit them, then: mfgjax schedule {path} --out out")


def _require_new(path: Path, options: argparse.Namespace) -> None:
    if path.exists() and not options.force:
        raise InputError(f"{path} exists: give another name, or --force to replace it")


def execute(options: argparse.Namespace, output: Output) -> None:
    from mfgjax.foundations.files import write_text

    _require_new(Path(options.path), options)
    if options.orders is not None:
        if not options.desk or options.prices is None or options.signal:
            raise InputError("--orders needs --desk and --prices, and takes no --signal")
        return _basket(options, output)
    if options.signal and options.prices is None:
        raise InputError("--signal needs --desk and --prices")
    if (options.hours or options.calendar) and not options.desk:
        raise InputError("--hours and --calendar need --desk")
    if options.desk:
        text, values = _desk(options, output)
    elif options.prices is not None:
        raise InputError("--prices needs --desk. For a scenario in the model's terms: mfgjax fit")
    else:
        text, values = (resources.files("mfgjax.scenarios") / "template.txt").read_text(), ""
    write_text(options.path, text)
    command = f"mfgjax {'schedule' if options.desk else 'run'} {options.path} --out out"
    print(f"{values}Wrote {options.path}. Edit it, then: {command}")
