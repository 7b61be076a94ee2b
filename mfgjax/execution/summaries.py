"""Schedules, as tables and in words."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from mfgjax.foundations.tables import (
    LEGEND,
    Part,
    Table,
    amounts,
    cell,
    from_rows,
    measured,
    with_errors,
)
from mfgjax.foundations.units import time_of_day
from mfgjax.solver.status import stated

if TYPE_CHECKING:
    from mfgjax.execution.schedule import Schedule
    from mfgjax.execution.shortfall import Shortfall

_MOST_ROWS = 13  # Of a printed schedule.
_PARTS = "temporary", "spread", "own", "others", "timing"  # Short headings.


def order_in_words(order: float) -> str:
    return (
        f"{'sells' if order > 0 else 'buys'} {abs(order):,.10g} shares" if order else "has no order"
    )


def _clock(plan: "Schedule", times: np.ndarray) -> list[str]:
    start, end = plan.clock or (0, 0)
    return [time_of_day(start + (end - start) * t / plan.time[-1]) for t in times]


def trades(plan: "Schedule") -> Table:
    """A row for each interval. The holdings are those at its end."""
    edges, table = plan.trade_time, {}
    if plan.clock is not None:
        table = {"start": _clock(plan, edges[:-1]), "end": _clock(plan, edges[1:])}
    table |= {"start_time": edges[:-1], "end_time": edges[1:], "trade": plan.trades}
    table["remaining"] = plan.order + np.cumsum(plan.trades)
    curves = {"expected_inventory": plan.inventory} | {f"{q:.0%}": x for q, x in plan.band.items()}
    return table | {name: np.interp(edges[1:], plan.time, x) for name, x in curves.items()}


def costs(plan: "Schedule") -> Table:
    """A row for each measure and strategy, in currency and, given an order, in basis points."""
    rows = []
    for measure, each in plan.costs.items():
        for strategy, cost in each.items():
            row = {"measure": measure, "strategy": strategy} | flat(cost)
            if cost.notional:
                row |= {f"{name}_bp": x for name, x in flat(cost.basis_points).items()}
            rows.append(row)
    return from_rows(rows)


def flat(cost: "Shortfall") -> dict[str, float]:
    values = dataclasses.asdict(cost)
    parts, _ = values.pop("parts"), values.pop("notional")
    return values | parts


def _outline(plan: "Schedule") -> Table:
    """The trades, summed over a few longer intervals."""
    count = len(plan.trades)
    rows = max(n for n in range(1, _MOST_ROWS + 1) if count % n == 0)
    cuts = np.linspace(0, count, (rows if 2 * rows > _MOST_ROWS else min(count, 10)) + 1).astype(
        int
    )
    ends, digits = plan.trade_time[cuts[1:]], max(-int(np.floor(np.log10(plan.lot))), 0)
    done = np.cumulative_sum(plan.trades, include_initial=True)[cuts]
    table = {
        "until": _clock(plan, ends) if plan.clock else ends,
        "trade": amounts(np.diff(done), digits),
        "remaining": amounts(plan.order + done[1:], digits),
    }
    if plan.reacts:
        for q in (min(plan.band), max(plan.band)):
            table[f"{q:.0%}"] = amounts(np.interp(ends, plan.time, plan.band[q]), digits)
    return table


def _compared(each: dict[str, "Shortfall"]) -> Table:
    rows = list(each.values())
    table: Table = {"strategy": list(each), "mean": [x.mean for x in rows]}
    table |= {"std": amounts([x.std for x in rows], 1), "95%": amounts([x.tail for x in rows], 1)}
    for name, label in zip(rows[0].parts, _PARTS, strict=True):
        table[label] = amounts([x.parts[name] for x in rows], 2)
    table["plan's lead"] = [x.plan_advantage for x in rows]
    errors = [[x.standard_error for x in rows], [x.plan_advantage_error for x in rows]]
    return with_errors(table, {"mean": errors[0], "plan's lead": errors[1]})


def schedule(plan: "Schedule") -> list[Part]:
    cost, relative = plan.shortfall, bool(plan.shortfall.notional)
    unit = "basis points" if relative else "currency"
    shown = {
        measure: {name: x.basis_points if relative else x for name, x in each.items()}
        for measure, each in plan.costs.items()
    }
    own = shown["belief"]["plan"]
    lines = [
        f"{plan.population!r} {order_in_words(plan.order)}, from a price of "
        f"{plan.arrival_price:,.10g}. {stated(plan.status)}",
        f"Expected shortfall: {measured(cost.mean, cost.standard_error)} in currency"
        + f", or {measured(own.mean, own.standard_error)} basis points" * relative
        + ".",
    ]
    if (free := shown["belief"].get("free")) is not None:
        lost = measured(-free.plan_advantage, free.plan_advantage_error)
        lines.append(
            f"The limits cost {lost} of the objective, in {unit}, against the free optimum."
        )
    if plan.reacts:
        lines.append("The plan reacts to prices. Below are its expected trades, and their range.")
    same = shown["belief"] == shown["truth"]
    titles = {"belief": "the trader's belief" + ", which is the truth" * same, "truth": "the truth"}
    parts: list[Part] = ["\n".join([*lines, *plan.notes]), _outline(plan)]
    for measure in ["belief"] if same else titles:
        parts += [f"Shortfall in {unit}, under {titles[measure]}:", _compared(shown[measure])]
    return [
        *parts,
        "The mean is split into temporary impact, spread, the lasting impact of own and others' "
        "trades, and timing.\nThe plan's lead is in the objective, which also counts the penalty "
        f"for holding.\n{LEGEND}",
    ]


def shortfall(cost: "Shortfall") -> list[Part]:
    title = f"Shortfall of {measured(cost.mean, cost.standard_error)} on a notional of "
    title += f"{cell(cost.notional)}. Its standard deviation is {cost.std:.3g}, and one path in "
    table = {"part": list(cost.parts), "mean": list(cost.parts.values())}
    return [f"{title}twenty exceeds {cost.tail:.3g}.", table]
