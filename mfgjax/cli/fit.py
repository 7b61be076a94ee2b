"""Fit a regime model to a price file, or with --signal a model of signals, and write a scenario."""

import argparse
from typing import Any

from mfgjax.cli import options as shared, reading, runtime
from mfgjax.cli.output import Output, records, say
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import SECONDS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_prices(parser)
    parser.add_argument(
        "--model",
        choices=("regime-ou", "regime-drift"),
        default="regime-ou",
        help="default: regime-ou",
    )
    parser.add_argument("--regimes", type=int, default=2, help="default: 2")
    parser.add_argument(
        "--time-unit", choices=SECONDS, default="hour", help="of the rates (default: hour)"
    )
    parser.add_argument("--starts", type=int, default=8, help="starting points to try (default: 8)")
    parser.add_argument("--force", action="store_true", help="replace scenario.toml if it exists")
    shared.add_runtime(parser, "scenario.toml and fit.png")


def _clock(options: argparse.Namespace, bars: Any) -> Any:
    """Unless one is given, there is a clock only if it matters: if the activity shows that some
    prices lie outside the regular session, or if a signal must be set against bars' ends."""
    from mfgjax.prices.days import Tape
    from mfgjax.prices.usual_hours import usual_clock

    tape, given = Tape.of(bars), reading.clock(options)
    clock = given or (None if tape.activity is None else usual_clock(tape))
    if not (days := tape.on_clock(clock) if clock else []):
        return given
    if outside := len(bars) - len({row for day in days for row in day.rows.tolist()}):
        say(f"{outside:,} prices outside the hours {clock} are left out (see --hours)")
    return clock if outside or (options.signal and days[0].stamping.lag) else given


def execute(options: argparse.Namespace, output: Output) -> None:
    runtime.start(options, output)
    if output.folder and (path := output.folder / "scenario.toml").exists() and not options.force:
        raise InputError(f"{path} exists: choose another --out, or --force")
    bars, signal = reading.read_market(options)
    clock = _clock(options, bars)
    from mfgjax.fitting.fit import fit
    from mfgjax.io.fitted_template import fitted_scenario
    from mfgjax.plots import fit as plots
    from mfgjax.prices.bars import closes

    names = "model", "regimes", "time_unit", "longest_step", "starts"
    settings = {name: getattr(options, name) for name in names}
    result = fit(closes(bars), signal=signal, clock=clock, progress=True, **settings)
    estimates, comparison = result._estimates(), result._comparison()
    data = {
        name: getattr(result, name)
        for name in ("time_unit", "converged", "has_regimes", "finding", "verdict")
    }
    found = result.evidence
    times = [str(time) for time in found.carried_by]
    data["evidence"] = {"score": found.score, "needed": found.needed, "carried_by": times}
    output.result(
        data | {"parameters": records(estimates), "comparison": records(comparison)},
        *result._summary(),
    )
    output.text("scenario.toml", fitted_scenario(result, clock))
    output.figure("fit.png", lambda: plots.fit(result))
