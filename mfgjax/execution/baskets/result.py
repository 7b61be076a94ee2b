"""A basket's schedule, as its user sees it."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from mfgjax.execution import lots
from mfgjax.execution.result import Schedule, order_in_words
from mfgjax.foundations.arrays import interpolated
from mfgjax.foundations.printing import Tables
from mfgjax.foundations.tables import Part, Table, amounts, measured
from mfgjax.foundations.units import BASIS_POINT

ALONE = "alone"
_MOST_NAMES = 5  # In a summary.


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class BasketSchedule(Schedule):
    """The result of `schedule` for a basket. It is a `Schedule` whose orders, prices, lots,
    holdings and trades have a last axis for the names.

    Its `costs` are those of the whole basket, whose notional is its gross value. The strategy
    "alone" plans each name as a single order of the basket's urgency. There is no "clipped".

    Attributes:
        assets: The symbols.
        cost_by_name: Each part of the plan's expected shortfall, in currency.
        risk: For "plan" and "alone", the standard deviation of the part of the shortfall that is
            still to come at each time, in currency.
        gap: The trades' objective is proven to be within this of the best for such intervals, in
            currency. It is None if the plan reacts to a signal, or is the equilibrium's.
    """

    order: Float[np.ndarray, "D"]  # pyright: ignore
    arrival_price: Float[np.ndarray, "D"]  # pyright: ignore
    inventory: Float[np.ndarray, "T D"]
    inventory_error: Float[np.ndarray, "T D"]
    band: dict[float, Float[np.ndarray, "T D"]]
    paths: Float[np.ndarray, "P T D"]
    benchmarks: dict[str, Float[np.ndarray, "T D"]]
    trades: Float[np.ndarray, "N D"]
    lot: Float[np.ndarray, "D"]  # pyright: ignore
    max_rate: Float[np.ndarray, "L *D"]
    assets: tuple[str, ...]
    cost_by_name: dict[str, Float[np.ndarray, "D"]]
    risk: dict[str, Float[np.ndarray, "T"]]
    gap: float | None

    _SHOWN: ClassVar[str] = "its expected exposures"

    @property
    def hedge_gain(self) -> tuple[float, float]:
        """What the plan gains in its objective over planning each name alone, and the standard
        error of that."""
        alone = self.costs["belief"][ALONE]
        return alone.plan_advantage, alone.plan_advantage_error

    def exposure(self, strategy: str = "plan") -> tuple[Float[np.ndarray, "T"], np.ndarray]:
        """The gross and the net value of what is expected to be left to trade at each time, at the
        arrival prices. What is left to sell counts as positive.

        Args:
            strategy: "plan", or any other in `benchmarks`.
        """
        held = self.inventory if strategy == "plan" else self.benchmarks[strategy]
        values = (held - held[0] + self.order) * self.arrival_price
        return np.abs(values).sum(axis=1), values.sum(axis=1)

    def _in_words(self) -> str:
        gross, net = (x[0] for x in self.exposure())
        return f"{order_in_words(self.order)}, worth {gross:,.0f} gross and {net:,.0f} net"

    def _headlines(self, unit: str) -> Iterator[str]:
        yield from super()._headlines(unit)
        alone = self._shown("belief")[ALONE]
        gain = measured(alone.plan_advantage, alone.plan_advantage_error)
        yield f"The hedge gains {gain} of the objective, in {unit}, over planning each name alone."
        if self.gap is not None:
            gap = self.gap / (BASIS_POINT * self.shortfall.notional or 1)
            yield f"These trades are within {gap:.1g} of the best objective, in {unit}."

    def _outlines(self) -> list[Part]:
        cuts, names = self._cuts(), self._names()
        through = {name: amounts(x[cuts]) for name, x in self._at_edges().items()}
        dearest = np.argsort(-np.abs(names["cost"]), stable=True)[:_MOST_NAMES]
        shown = {"symbol": [self.assets[i] for i in dearest]}
        shown |= {name: amounts(names[name][dearest]) for name in ("trade", "value", "cost")}
        shown["cost_bp"] = amounts(names["cost_bp"][dearest], 2)
        left = "The value that is left to trade, and the standard deviation of its shortfall:"
        return [left, {"time": self._until(cuts)} | through, "The names that cost most:", shown]

    def _tables(self) -> Tables:
        return super()._tables() | {"names": self._names, "risk": self._risk}

    def _trades(self) -> Table:
        """A row for each name and interval. The holdings are those at its end."""
        starts, ends = self.trade_time[:-1], self.trade_time[1:]
        by_row: Table = {}
        if times := self._times_of_day():
            by_row = {"start": times[:-1], "end": times[1:]}
        by_row = {n: x * len(self.assets) for n, x in by_row.items()}
        by_row |= {
            "start_time": np.tile(starts, len(self.assets)),
            "end_time": np.tile(ends, len(self.assets)),
        }
        left = lots.without_dust(self.order + np.cumsum(self.trades, axis=0), self.order, self.lot)
        curves: dict[str, Any] = {"expected_inventory": self.inventory}
        curves |= {} if self.target is None else {"target": self.target}
        curves |= {f"{q:.0%}": x for q, x in self.band.items() if self.reacts}
        table = {"symbol": [symbol for symbol in self.assets for _ in starts]} | by_row
        table |= {"trade": self.trades.T.ravel(), "remaining": left.T.ravel()}
        return table | {n: interpolated(x.T, self.time, ends).ravel() for n, x in curves.items()}

    def _names(self) -> Table:
        """A row for each, with its cost in currency and in basis points of its own value."""
        value, cost = np.abs(self.order * self.arrival_price), sum(self.cost_by_name.values())
        table = {"symbol": list(self.assets), "trade": self.trades.sum(axis=0), "value": value}
        table |= {"cost": cost, "cost_bp": cost / np.where(value, BASIS_POINT * value, np.nan)}
        return table | self.cost_by_name

    def _at_edges(self) -> Table:
        curves = dict(zip(("gross", "net"), self.exposure(), strict=True))
        curves |= {"risk": self.risk["plan"], "risk_alone": self.risk[ALONE]}
        return {name: np.interp(self.trade_time, self.time, x) for name, x in curves.items()}

    def _risk(self) -> Table:
        """A row for each edge of an interval."""
        clock = {"time_of_day": self._times_of_day()} if self.clock else {}
        return clock | {"time": self.trade_time} | self._at_edges()
