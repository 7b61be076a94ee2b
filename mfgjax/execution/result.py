"""A schedule, as its user sees it."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from mfgjax.execution import lots
from mfgjax.execution.planner import Planner
from mfgjax.execution.shortfall import Shortfall
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import (
    LEGEND,
    Part,
    Table,
    amounts,
    counted,
    from_rows,
    measured,
    with_errors,
)
from mfgjax.foundations.units import time_of_day
from mfgjax.game import rules
from mfgjax.game.order import ARRIVAL, CLOSE, VWAP
from mfgjax.prices.hours import Hours
from mfgjax.solver import Status, stated

QUANTILES = 0.05, 0.25, 0.5, 0.75, 0.95
_MOST_ROWS = 13  # Of a printed schedule.
_PARTS = "temporary", "spread", "own", "others", "timing"  # Short headings.
_READING = """\
The mean is split into temporary impact, spread, the lasting impact of own and others' trades, and \
timing.
The plan's lead is in the objective, which also counts the penalty for holding."""


@dataclasses.dataclass(frozen=True, repr=False)
class Schedule(Printed):
    """The result of `schedule`. Holdings are under the trader's belief.

    Attributes:
        population: The name of the trader's population.
        order: The trader's starting inventory less its final target: positive for a sale.
        arrival_price: The opening price.
        time: The simulation's times, from 0 to T.
        inventory: The expected holding at each time.
        inventory_error: Its standard error.
        band: The holding's quantiles, by their level from 0.05 to 0.95.
        paths: The holding on every path.
        benchmarks: The expected holdings of the other strategies in `costs`.
        trade_time: The edges of the intervals. Time stands still in a break, so they repeat there.
        trades: The expected trade in each interval, in whole lots. A sale is negative.
        lot: The shares in a lot.
        max_rate: The cap on the rate, over equal slices of the horizon. It is infinite where there
            is none.
        one_way: Whether trading against the order, or past its end, was forbidden.
        completes: Whether the trades close the order.
        costs: `costs[measure][strategy]` is a `Shortfall`. The measure is "belief" or "truth".
            The strategy is "plan"; "twap", "vwap" or "almgren-chriss"; and with limits, "clipped",
            which is "free" cut to them, or "free", which is the plan without them.
        clock: The seconds from midnight to the start and to the end, if they were given.
        notes: What else a reader should know.
        status: A `Status`: INACCURATE if the solve was, or if the steps are too long.
        target: What the trader aims to hold at each time, or None in a game without targets.
        benchmark: The price against which `costs` count: "arrival", "vwap" or "close".
    """

    population: str
    order: float
    arrival_price: float
    time: Float[np.ndarray, "T"]
    inventory: Float[np.ndarray, "T"]
    inventory_error: Float[np.ndarray, "T"]
    band: dict[float, Float[np.ndarray, "T"]]
    paths: Float[np.ndarray, "P T"]
    benchmarks: dict[str, Float[np.ndarray, "T"]]
    trade_time: Float[np.ndarray, "N+1"]
    trades: Float[np.ndarray, "N"]
    lot: float
    max_rate: Float[np.ndarray, "L"]
    one_way: bool
    completes: bool
    costs: dict[str, dict[str, Shortfall]]
    clock: tuple[float, float] | None
    notes: tuple[str, ...]
    status: Status
    target: Float[np.ndarray, "T *D"] | None = None
    benchmark: str = ARRIVAL
    _hours: Hours | None = None
    _times_on_clock: Float[np.ndarray, "N+1"] | None = None  # Those of `trade_time`.

    _SHOWN: ClassVar[str] = "its expected trades, and their range"

    @property
    def shortfall(self) -> Shortfall:
        """The plan's `Shortfall`, under the trader's belief."""
        return self.costs["belief"]["plan"]

    @property
    def reacts(self) -> bool:
        """Whether the holdings depend on the prices, by a lot or more."""
        return bool(np.any(self.band[QUANTILES[-1]] - self.band[QUANTILES[0]] >= self.lot))

    @property
    def cost_of_limits(self) -> tuple[float, float]:
        """What the limits take from the objective, against the optimum without them; and the
        standard error of that."""
        has_limits = self.one_way or np.isfinite(self.max_rate).any()
        if has_limits and "free" not in self.costs["belief"]:
            return math.inf, 0.0
        free = self.costs["belief"].get("free", self.shortfall)
        return 0.0 - free.plan_advantage, free.plan_advantage_error

    def _summary(self) -> list[Part]:
        unit = "basis points" if self.shortfall.notional else "currency"
        parts: list[Part] = ["\n".join([*self._headlines(unit), *self.notes]), *self._outlines()]
        titles = {"belief": "the trader's belief", "truth": "the truth"}
        if self.costs["belief"] == self.costs["truth"]:
            titles = {"belief": "the trader's belief, which is the truth"}
        heading = f"Shortfall{against(self.benchmark)} in {unit}"
        for measure, title in titles.items():
            parts += [f"{heading}, under {title}:", _compared(self._shown(measure))]
        return [*parts, f"{_READING}\n{LEGEND}"]

    def _shown(self, measure: str) -> dict[str, Shortfall]:
        """In basis points, if there is an order."""
        costs = self.costs[measure]
        return {name: x.basis_points if x.notional else x for name, x in costs.items()}

    def _headlines(self, unit: str) -> Iterator[str]:
        yield f"{self.population!r} {self._in_words()}. {stated(self.status)}"
        shown = self._shown("belief")
        absolute = measured(self.shortfall.mean, self.shortfall.standard_error)
        relative = measured(shown["plan"].mean, shown["plan"].standard_error)
        also = f", or {relative} basis points" if self.shortfall.notional else ""
        yield f"Expected shortfall{against(self.benchmark)}: {absolute} in currency{also}."
        if "free" in shown:
            lost = measured(-shown["free"].plan_advantage, shown["free"].plan_advantage_error)
            yield f"The limits cost {lost} of the objective, in {unit}, against the free optimum."
        if self.reacts:
            yield f"The plan reacts to prices. Below are {self._SHOWN}."

    def _in_words(self) -> str:
        return f"{order_in_words(self.order)}, from a price of {self.arrival_price:,.10g}"

    def _tables(self) -> Tables:
        return {"trades": self._trades, "costs": self._costs}

    def _trades(self) -> Table:
        """A row for each interval. The holdings are those at its end."""
        starts, ends = self.trade_time[:-1], self.trade_time[1:]
        table: Table = {}
        if times := self._times_of_day():
            table = {"start": times[:-1], "end": times[1:]}
        table |= {"start_time": starts, "end_time": ends, "trade": self.trades}
        table["remaining"] = lots.without_dust(
            self.order + np.cumsum(self.trades), self.order, self.lot
        )
        table["expected_inventory"] = np.interp(ends, self.time, self.inventory)
        if self.target is not None:
            table["target"] = np.interp(ends, self.time, self.target)
        return table | {f"{q:.0%}": np.interp(ends, self.time, x) for q, x in self.band.items()}

    def _costs(self) -> Table:
        """A row for each measure and strategy, in currency and, given an order, in basis points."""
        rows = []
        for measure, each in self.costs.items():
            for strategy, cost in each.items():
                row = {"measure": measure, "strategy": strategy} | cost._flat()
                if cost.notional:
                    row |= {f"{name}_bp": x for name, x in cost.basis_points._flat().items()}
                rows.append(row)
        return from_rows(rows)

    def _outlines(self) -> list[Part]:
        """The trades, summed over a few longer intervals."""
        cuts = self._cuts()
        ends = self.trade_time[cuts[1:]]
        digits = max(-math.floor(math.log10(self.lot)), 0)
        done = np.cumulative_sum(self.trades, include_initial=True)[cuts]
        table = {
            "until": self._until(cuts[1:]),
            "trade": amounts(np.diff(done), digits),
            "remaining": amounts(self.order + done[1:], digits),
        }
        final = self.inventory[0] - self.order
        for q in (min(self.band), max(self.band)) if self.reacts else ():
            table[f"{q:.0%}"] = amounts(np.interp(ends, self.time, self.band[q]) - final, digits)
        return [table]

    def _cuts(self) -> np.ndarray:
        """Which of the intervals' edges a summary shows."""
        count = len(self.trades)
        rows = max(n for n in range(1, _MOST_ROWS + 1) if count % n == 0)
        if 2 * rows <= _MOST_ROWS:  # No fair number of rows divides the intervals.
            rows = min(count, 10)
        return np.linspace(0, count, rows + 1).astype(int)

    def _until(self, cuts: np.ndarray) -> Any:
        return (
            np.array(self._times_of_day())[cuts].tolist() if self.clock else self.trade_time[cuts]
        )

    def _times_of_day(self) -> list[str]:
        return [] if self._times_on_clock is None else list(map(time_of_day, self._times_on_clock))


def order_in_words(order: Any) -> str:
    if np.ndim(order):
        sides = {"sells": int(np.sum(order > 0)), "buys": int(np.sum(order < 0))}
        each = [f"{verb} {counted(count, 'name')}" for verb, count in sides.items() if count]
        return " and ".join(each) or "has no order"
    verb = "sells" if order > 0 else "buys"
    return f"{verb} {abs(order):,.10g} shares" if order else "has no order"


def against(benchmark: str) -> str:
    """Words to follow "shortfall", which by itself is against the arrival price."""
    return {ARRIVAL: "", VWAP: " against VWAP", CLOSE: " against the close"}[benchmark]


def _compared(each: dict[str, Shortfall]) -> Table:
    rows = list(each.values())
    table: Table = {"strategy": list(each), "mean": [x.mean for x in rows]}
    table |= {"std": amounts([x.std for x in rows], 1), "95%": amounts([x.tail for x in rows], 1)}
    for name, label in zip(rows[0].parts, _PARTS, strict=True):
        table[label] = amounts([x.parts[name] for x in rows], 2)
    table["plan's lead"] = [x.plan_advantage for x in rows]
    errors = [[x.standard_error for x in rows], [x.plan_advantage_error for x in rows]]
    return with_errors(table, {"mean": errors[0], "plan's lead": errors[1]})


def planning_notes(planner: Planner, costs: dict[str, Shortfall]) -> list[str]:
    game, limits = planner.agent.game, planner.limits
    finishes = np.all(limits.finishes)
    ignores_spread = np.any(planner.tariff.spread > planner.weighed.spread) and not finishes
    lacks_free = limits.exist and "free" not in costs
    notes = {
        "The terminal penalty is low enough to leave some of the order, which is valued at the "
        "last price. Set terminal_penalty = inf to complete it.": not finishes,
        "In a mean-field game one agent moves no price, so all lasting impact counts as others'. "
        "With players = 'finite' it counts its own.": game.players == rules.MEAN_FIELD,
        "Under so low a penalty, the plan does not weigh the spread.": ignores_spread,
        "Without its limits, the order has no best plan at this exponent.": lacks_free,
    }
    return [note for note, holds in notes.items() if holds]
