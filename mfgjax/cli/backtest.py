"""Replay one agent's order on each trading day of a price file, beside the benchmarks.

The order keeps to the scenario's hours, or else starts at each day's first price. If the file has
volume, that caps each fill. The prices are observed, but impact is the model's. For a basket, the
file has a column of symbols, or is a folder with a file for each name.
"""

import argparse

from mfgjax.cli import options as shared, orders, reading, runtime
from mfgjax.cli.output import Output, records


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
    shared.add_runtime(parser, "backtest.csv, backtest.png, and a basket's names.csv")


def execute(options: argparse.Namespace, output: Output) -> None:
    job = runtime.Job.of(options, output)
    from mfgjax.execution.backtest import backtest
    from mfgjax.plots import orders as plots

    scenario, k = job.scenario, orders.population(options, job.scenario)
    terms = orders.terms(options, scenario, "spread", "exponent", "delay")
    terms["time_unit"] = orders.time_unit(options, scenario)
    terms["clock"] = reading.clock(options)
    bars, signal = orders.market(options, scenario)
    eq = job.for_an_order()
    result = backtest(eq, k, bars, signal=signal, fit_days=options.fit_days, progress=True, **terms)
    days = result._days()
    data = {"population": result.population, "order": result.order, "impact": "modelled"}
    data |= {"benchmark": result.benchmark, "notes": result.notes}
    data |= {"days": records(days), "differences": records(result._differences())}
    data["skipped"] = {start.isoformat(): cause for start, cause in result.skipped.items()}
    if scenario.game.basket:
        names = result._tables()["names"]()
        data |= {"assets": scenario.game.assets, "names": records(names)}
        output.csv("names.csv", names)
    output.result(data, *result._summary())
    output.csv("backtest.csv", days)
    output.figure("backtest.png", lambda: plots.backtest(result))
