"""Schedules and back-tests, as tables and in words."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from mfgjax.execution.schedule import Schedule
from mfgjax.execution.shortfall import PARTS, TAIL, Shortfall
from mfgjax.foundations.tables import LEGEND, Figure, Part, Table, measured, with_errors
from mfgjax.foundations.units import time_of_day

if TYPE_CHECKING:
    pass

_MOST_ROWS = 13  # Of a printed schedule.
_TAIL = f"{TAIL:.0%}"


def _order(order: float) -> str:
    return (
        f"{'sells' if order > 0 else 'buys'} {abs(order):,.10g} shares" if order else "has no order"
    )


def _amounts(values: Any, digits: int = 0) -> list[Figure]:
    return [Figure(f"{round(float(x), digits) + 0:,.{digits}f}") for x in values]


def _clock(plan: Schedule, times: np.ndarray) -> list[str]:
    start, end = plan.clock or (0, 0)
    return [time_of_day(start + (end - start) * t / plan.time[-1]) for t in times]


def trades(plan: Schedule) -> Table:
    """A row for each interval. The holdings are those at its end."""
    edges, table = plan.trade_time, {}
    if plan.clock is not None:
        table = {"start": _clock(plan, edges[:-1]), "end": _clock(plan, edges[1:])}
    table |= {"start_time": edges[:-1], "end_time": edges[1:], "trade": plan.trades}
    table["remaining"] = plan.order + np.cumsum(plan.trades)
    curves = {"expected_inventory": plan.inventory} | {f"{q:.0%}": x for q, x in plan.band.items()}
    return table | {name: np.interp(edges[1:], plan.time, x) for name, x in curves.items()}


def costs(plan: Schedule) -> Table:
    """A row for each measure and strategy, in currency and, given an order, in basis points."""
    rows = []
    for measure, each in plan.costs.items():
        for strategy, cost in each.items():
            row = {"measure": measure, "strategy": strategy} | _flat(cost)
            if cost.notional:
                row |= {f"{name}_bp": x for name, x in _flat(cost.basis_points).items()}
            rows.append(row)
    return {name: [row[name] for row in rows] for name in rows[0]}


def _flat(cost: Shortfall) -> dict[str, float]:
    values = dataclasses.asdict(cost)
    parts, _ = values.pop("parts"), values.pop("notional")
    return values | parts


def _outline(plan: Schedule) -> Table:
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
        "trade": _amounts(np.diff(done), digits),
        "remaining": _amounts(plan.order + done[1:], digits),
    }
    if plan.reacts:
        for q in (min(plan.band), max(plan.band)):
            table[f"{q:.0%}"] = _amounts(np.interp(ends, plan.time, plan.band[q]), digits)
    return table


def _compared(each: dict[str, Shortfall]) -> Table:
    rows = list(each.values())
    table: Table = {"strategy": list(each), "mean": [x.mean for x in rows]}
    table |= {"std": _amounts([x.std for x in rows], 1), _TAIL: _amounts([x.tail for x in rows], 1)}
    for name, label in zip(PARTS, ("temporary", "spread", "own", "others", "timing"), strict=True):
        table[label] = _amounts([x.parts[name] for x in rows], 2)
    table["plan's lead"] = [x.plan_advantage for x in rows]
    errors = [[x.standard_error for x in rows], [x.plan_advantage_error for x in rows]]
    return with_errors(table, {"mean": errors[0], "plan's lead": errors[1]})


def describe_schedule(plan: Schedule) -> list[Part]:
    cost, relative = plan.shortfall, bool(plan.shortfall.notional)
    unit = "basis points" if relative else "currency"
    shown = {
        measure: {name: x.basis_points if relative else x for name, x in each.items()}
        for measure, each in plan.costs.items()
    }
    own = shown["belief"]["plan"]
    lines = [
        f"{plan.population!r} {_order(plan.order)}, from a price of {plan.arrival_price:,.10g}.",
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
