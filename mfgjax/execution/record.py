"""What a back-test found."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import stdtrit

from mfgjax.execution.limits import ROUNDING
from mfgjax.execution.result import against, order_in_words
from mfgjax.foundations.arrays import standard_error
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import LEGEND, Figure, Part, Table, amounts, from_rows, measured
from mfgjax.foundations.units import BASIS_POINT

AS_GIVEN = "as given"
_CONFIDENCE = 0.95
_UNFINISHED = 1e-6  # Of the order.


class Difference(NamedTuple):
    """The plan's shortfall less another's, in basis points. Below zero, the plan cost less.

    Attributes:
        mean: The mean over the days.
        standard_error: The standard error of that mean.
        within_noise: Whether the mean may be zero, by Student's t-test at 95%.
    """

    mean: float
    standard_error: float
    within_noise: bool

    @staticmethod
    def of(values: Float[np.ndarray, "days"]) -> "Difference":
        mean = float(values.mean())
        error = float(standard_error(values))
        needed = stdtrit(max(len(values) - 1, 1), (1 + _CONFIDENCE) / 2) * error
        return Difference(mean, error, bool(abs(mean) <= max(needed, ROUNDING / BASIS_POINT)))

    def _verdict(self) -> str:
        side = "more" if self.mean > 0 else "less"
        return "within the noise" if self.within_noise else f"the plan cost {side}"


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest(Printed):
    """The result of `backtest`. Prices are observed, but impact is the model's.

    Attributes:
        population: The name of the trader's population.
        order: The trader's starting inventory less its final target: positive for a sale.
        start: When the order started, on each day that was traded.
        arrival_price: The price at each of those starts.
        shortfall: Each day's shortfall against the `benchmark`, in basis points, for "plan",
            "twap", "vwap" and "almgren-chriss". Shares that were left are valued at the last price,
            less the cost of finishing.
        inventory: The plan's holding at each of a day's prices, on an index of the time since
            the start.
        model: What each day's plan assumed: "as given", or the fit's finding.
        skipped: For each day that was not traded, its first time and the reason.
        benchmark: The price against which costs count: "arrival", "vwap" or "close".
        against: The same shortfalls, against each of those three prices. "vwap" needs the volume.
        prices: Each of those prices on each day, over the order's hours.
        done: The part of the order that each strategy traded on each day.
        gaps: For each day, when it had a "late open", a "halt" or an "early close". Nothing traded
            then.
        notes: What else a reader should know.
    """

    population: str
    order: float
    start: pd.DatetimeIndex
    arrival_price: Float[np.ndarray, "days"]
    shortfall: dict[str, Float[np.ndarray, "days"]]
    inventory: tuple[pd.Series, ...]
    model: tuple[str, ...]
    skipped: dict[pd.Timestamp, str]
    benchmark: str
    against: dict[str, dict[str, Float[np.ndarray, "days"]]]
    prices: dict[str, Float[np.ndarray, "days"]]
    done: dict[str, Float[np.ndarray, "days"]]
    gaps: tuple[dict[str, str], ...]
    notes: tuple[str, ...]

    @property
    def differences(self) -> dict[str, Difference]:
        """The plan's `Difference` from each other strategy, by that strategy's name."""
        plan = self.shortfall["plan"]
        return {n: Difference.of(plan - x) for n, x in self.shortfall.items() if n != "plan"}

    def _summary(self) -> list[Part]:
        count = len(self.start)
        title = f"{self.population!r} {order_in_words(self.order)} on {count} day"
        title += f"{'s' if count > 1 else ''}. Shortfall{against(self.benchmark)} in basis points:"
        means = {"against": list(self.against)}
        for name in self.shortfall:
            each = [costs[name] for costs in self.against.values()]
            means[name] = [
                Figure(f"{x.mean():.2f} ({x.std(ddof=min(count - 1, 1)):.1f})") for x in each
            ]
        found = self.differences
        verdicts = {
            "strategy": list(found),
            "plan less strategy": [
                Figure(measured(x.mean, x.standard_error)) for x in found.values()
            ],
            "verdict": [x._verdict() for x in found.values()],
        }
        over_days = "The mean against each price, with the standard deviation in brackets:"
        return [title, self._outline(), over_days, means, verdicts, "\n".join(self._remarks())]

    def _outline(self) -> Table:
        table: Table = {"start": list(self.start.strftime("%Y-%m-%d %H:%M"))}
        table |= {name: amounts(x, 2) for name, x in self.shortfall.items()}
        table["plan done"] = [Figure(f"{_rounded_down(x):.1%}") for x in self.done["plan"]]
        if set(self.model) != {AS_GIVEN}:
            table["model"] = list(self.model)
        return table | ({"gaps": self._gaps()} if any(self.gaps) else {})

    def _gaps(self) -> list[str]:
        return ["; ".join(f"{kind} {when}" for kind, when in day.items()) for day in self.gaps]

    def _remarks(self) -> Iterator[str]:
        yield LEGEND
        yield "Impact is modelled, not observed: these prices never reacted to the order."
        if set(self.model) == {AS_GIVEN}:
            yield "The scenario was used as given. A fit to these days would flatter the plan."
        else:
            yield "Each fit used only earlier days."
        yield from self.notes
        short = [name for name, x in self.done.items() for done in x if done < 1 - _UNFINISHED]
        if short:
            yield f"Days left unfinished: {_counted(short)}. The rest bears the cost of finishing."
        if any(self.gaps):
            kinds = (kind for day in self.gaps for kind in day)
            yield f"Days traded around a gap: {_counted(kinds)}."
        if self.skipped:
            yield f"Days not traded: {_counted(self.skipped.values())}."

    def _tables(self) -> Tables:
        return {
            "days": lambda: self._days() | {"start": self.start},
            "differences": self._differences,
        }

    def _days(self) -> Table:
        """A row for each day, with the shortfalls in basis points and the plan's in currency."""
        table = {"start": [x.isoformat() for x in self.start], "arrival_price": self.arrival_price}
        table |= {"model": list(self.model)} | {f"{n}_bp": x for n, x in self.shortfall.items()}
        table["plan_currency"] = self.shortfall["plan"] * BASIS_POINT * self._notional()
        table |= {f"{name}_price": x for name, x in self.prices.items()}
        for benchmark, each in self.against.items():
            table |= {f"{name}_against_{benchmark}_bp": x for name, x in each.items()}
        return table | {f"{name}_done": x for name, x in self.done.items()} | {"gaps": self._gaps()}

    def _notional(self) -> Float[np.ndarray, "days"]:
        return abs(self.order) * self.arrival_price

    def _differences(self) -> Table:
        rows = [{"benchmark": name} | x._asdict() for name, x in self.differences.items()]
        return from_rows(rows)


def gathered(each: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """From each day's dictionary, which may hold further ones."""
    by_name = {name: [day[name] for day in each] for name in each[0]}
    return {n: gathered(x) if isinstance(x[0], dict) else np.array(x) for n, x in by_name.items()}


def _rounded_down(done: float) -> float:
    """So that 100% means all."""
    return 1.0 if abs(done - 1) < _UNFINISHED else math.floor(1000 * done) / 1000


def _counted(names: Iterable[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in Counter(names).items())
