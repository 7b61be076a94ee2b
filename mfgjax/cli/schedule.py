"""Plan one agent's order within its limits, and say what it will cost.

The order runs from the population's inventory_mean to its final target, which is zero unless it is
given. All others trade as in equilibrium.
To state it in a desk's terms, start from: mfgjax init --desk
"""

import argparse
from typing import TYPE_CHECKING, Any

from mfgjax.cli import options as shared, orders, runtime
from mfgjax.cli.output import Output, records, say, stage
from mfgjax.foundations import units

if TYPE_CHECKING:
    from mfgjax.io.scenario import Scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_scenario(parser, paths=1000)
    group = orders.add_limits(parser, "the first")
    group.add_argument("--lot", type=float, metavar="SHARES", help="trades are multiples of this")
    group.add_argument("--intervals", type=int, help="rows of the schedule (default: one a step)")
    group.add_argument("--start", metavar="TIME", help="of day, such as 09:30 (default: 00:00)")
    orders.add_time_unit(parser)
    shared.add_runtime(
        parser, "schedule.csv, costs.csv, schedule.png, and a basket's names and risk"
    )


def _clock(options: argparse.Namespace, scenario: "Scenario") -> tuple[str, str] | None:
    """For an order that takes at most a day, in a scenario whose unit of time is known."""
    if options.start is None and not (options.time_unit or scenario.time_unit):
        return None
    length = float(scenario.game.horizon) * units.SECONDS[orders.time_unit(options, scenario)]
    if length > units.SECONDS["day"]:
        say("the horizon is longer than a day, so the schedule has no clock times")
        return None
    start = units.since_midnight("--start", options.start or "00:00")
    return units.time_of_day(start), units.time_of_day(start + length)


def _of_a_basket(plan: Any, output: Output) -> dict[str, Any]:
    """What its result has besides. The tables are also written."""
    data = {"assets": plan.assets, "gap": plan.gap}
    data |= dict(zip(("hedge_gain", "hedge_gain_error"), plan.hedge_gain, strict=True))
    for name, table in {"names": plan._names(), "risk": plan._risk()}.items():
        data[name] = records(table)
        output.csv(f"{name}.csv", table)
    return data


def execute(options: argparse.Namespace, output: Output) -> None:
    job = runtime.Job.of(options, output)
    from mfgjax.execution.schedule import schedule
    from mfgjax.market.simulate import check_room
    from mfgjax.plots.any import plot

    scenario, k = job.scenario, orders.population(options, job.scenario)
    terms = orders.terms(options, scenario, "spread", "exponent", "lot", "intervals")
    if options.start is not None or scenario.game.clock is None:
        terms["clock"] = _clock(options, scenario)
    game, sizes = scenario.game, job.sizes
    if not game.basket:
        check_room(game, sizes["paths"])
    elif options.paths is None and "paths" not in scenario.simulation:
        sizes["paths"] = None
    eq = job.for_an_order()
    with stage("planning"):
        plan = schedule(eq, k, key=job.key, **terms, **sizes)
    trades, costs = plan._trades(), plan._costs()
    data = {
        name: getattr(plan, name) for name in ("population", "order", "arrival_price", "benchmark")
    }
    data |= {name: getattr(plan, name) for name in ("completes", "lot", "max_rate", "one_way")}
    data |= dict(zip(("cost_of_limits", "cost_of_limits_error"), plan.cost_of_limits, strict=True))
    data |= {"notes": plan.notes, "status": plan.status.name, "costs": records(costs)}
    data["schedule"], converted = records(trades) if output.json else [], []
    if game.basket:
        data |= _of_a_basket(plan, output)
    else:
        data["model"] = {name: getattr(game, name) for name in game.parameter_names()}
        converted = [f"In the model's terms, with time in {scenario.time_unit}s:", *game._summary()]
    output.result(data, *(converted if scenario.is_a_desks else []), *plan._summary())
    output.csv("schedule.csv", trades)
    output.csv("costs.csv", costs)
    output.figure("schedule.png", lambda: plot(plan))
