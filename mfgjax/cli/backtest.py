"""Replay one agent's order on each trading day of a price file, beside the benchmarks.

The order keeps to the scenario's hours, or else starts at each day's first price. If the file has
volume, that caps each fill. The prices are observed, but impact is the model's.
"""

import argparse
from typing import TYPE_CHECKING, Any

from mfgjax.cli import options as shared, orders, reading, runtime
from mfgjax.cli.output import Output, records, say

if TYPE_CHECKING:
    from mfgjax.io.scenario import Scenario

_FIT_DAYS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_scenario(parser)
    shared.add_prices(parser, sessions=False)
    group = orders.add_limits(parser, "the first")
    group.add_argument(
        "--delay",
        type=float,
        metavar="TIME",
        help="of trading, from the open to the order's start",
    )
    orders.add_time_unit(parser)
    parser.add_argument(
        "--fit-days",
        type=int,
        metavar="N",
        help="fit the price model to N days, trade the next N, and repeat (default: use the "
        "scenario's model, unless it was fitted to these days)",
    )
    shared.add_runtime(parser, "backtest.csv and backtest.png")


def _fit_days(scenario: "Scenario", prices: Any, clock: Any) -> int | None:
    """Enough to keep a scenario that has seen these days from trading on them."""
    from mfgjax.prices.days import Tape

    if scenario.fitted_until is None:
        return None
    tape = Tape.of(prices)
    days = tape.on_clock(clock) if clock else tape.by_night()
    if not days or scenario.fitted_until < days[0].start.date():
        return None
    count = min(max(len(days) // 2, 1), _FIT_DAYS)
    say(
        f"the scenario was fitted to prices until {scenario.fitted_until}, so its model is fitted "
        f"again, to earlier days only, as with --fit-days {count}"
    )
    return count


def execute(options: argparse.Namespace, output: Output) -> None:
    job = runtime.Job.of(options, output)
    from mfgjax.execution.backtest import backtest
    from mfgjax.plots import orders as plots

    scenario, k = job.scenario, orders.population(options, job.scenario)
    settings = orders.terms(options, scenario, "spread", "exponent")
    settings["time_unit"] = orders.time_unit(options, scenario)
    settings |= {"delay": options.delay, "expected_volume": options.volume}
    prices, settings["volume"] = reading.read_prices(options)
    settings["signal"] = orders.signals(options, scenario)
    settings["clock"] = clock = reading.clock(options, prices) or scenario.game.clock
    fit_days = _fit_days(scenario, prices, clock) if options.fit_days is None else options.fit_days
    result = backtest(job.solve(), k, prices, fit_days=fit_days, progress=True, **settings)
    days = result._days()
    data = {"population": result.population, "order": result.order, "impact": "modelled"}
    data |= {"benchmark": result.benchmark, "notes": result.notes}
    data |= {"days": records(days), "differences": records(result._differences())}
    data["skipped"] = {start.isoformat(): cause for start, cause in result.skipped.items()}
    output.result(data, *result._summary())
    output.csv("backtest.csv", days)
    output.figure("backtest.png", lambda: plots.backtest(result))
