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


def _regular(options: argparse.Namespace, prices: Any, volume: Any) -> tuple[Any, Any]:
    """The prices within the market's hours, and its clock. Unless that is given, there is one only
    if the volume shows that some prices lie outside the regular session."""
    from mfgjax.prices.days import Tape
    from mfgjax.prices.usual_hours import usual_clock

    given = reading.clock(options, prices)
    clock = given or (None if volume is None else usual_clock(prices, volume.to_numpy()))
    if clock is None or (given is None and prices.min() <= 0):
        return prices, None
    days = Tape.of(prices, volume).on_clock(clock)
    inside = prices[prices.index.isin([time for day in days for time in day.prices.index])]
    if len(inside) == len(prices) or inside.empty:
        return prices, given
    say(
        f"{len(prices) - len(inside):,} prices outside the hours {clock} are left out (see --hours)"
    )
    return inside, clock


def execute(options: argparse.Namespace, output: Output) -> None:
    runtime.start(options, output)
    if output.folder and (path := output.folder / "scenario.toml").exists() and not options.force:
        raise InputError(f"{path} exists: choose another --out, or --force")
    prices, clock = _regular(options, *reading.read_prices(options))
    from mfgjax.fitting.fit import fit
    from mfgjax.io.fitted_template import fitted_scenario
    from mfgjax.plots import fit as plots

    names = "model", "regimes", "time_unit", "longest_step", "starts"
    settings = {name: getattr(options, name) for name in names}
    signal = reading.read_signals(options)
    result = fit(prices, signal=signal, clock=clock, progress=True, **settings)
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
