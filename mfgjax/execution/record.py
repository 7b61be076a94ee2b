"""What a back-test found."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import stdtrit

from mfgjax.execution.limits import ROUNDING
from mfgjax.execution.schedule import order_in_words
from mfgjax.foundations.arrays import standard_error
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import LEGEND, Figure, Part, Table, amounts, from_rows, measured
from mfgjax.foundations.units import BASIS_POINT

_CONFIDENCE = 0.95


class Difference(NamedTuple):
    """The plan's shortfall less a benchmark's, in basis points. Below zero, the plan cost less."""

    mean: float
    standard_error: float
    within_noise: bool  # By Student's t-test over the days, at 95%.

    @staticmethod
    def of(values: Float[np.ndarray, "D"]) -> "Difference":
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
        population: The trader's.
        order: Its starting inventory less its final target.
        start: When the order started, on each day that was traded.
        arrival_price: The price then.
        shortfall: Each day's, in basis points, for "plan", "twap", "vwap" and "almgren-chriss".
        inventory: The plan's holding at each of a day's prices, on an index of the time since
            the start.
        model: What each day's plan assumed: "as given", or the fit's finding.
        skipped: The first time of each other day, and why it was not traded.
    """

    population: str
    order: float
    start: pd.DatetimeIndex
    arrival_price: Float[np.ndarray, "D"]
    shortfall: dict[str, Float[np.ndarray, "D"]]
    inventory: tuple[pd.Series, ...]
    model: tuple[str, ...]
    skipped: dict[pd.Timestamp, str]

    @property
    def differences(self) -> dict[str, Difference]:
        """Against each benchmark."""
        plan = self.shortfall["plan"]
        return {n: Difference.of(plan - x) for n, x in self.shortfall.items() if n != "plan"}

    def _summary(self) -> list[Part]:
        found = self.differences
        count = len(self.start)
        each: Table = {"start": list(self.start.strftime("%Y-%m-%d %H:%M"))}
        each |= {name: amounts(x, 2) for name, x in self.shortfall.items()}
        if fitted := set(self.model) != {"as given"}:
            each["model"] = list(self.model)
        verdicts = {
            "benchmark": list(found),
            "plan less benchmark": [
                Figure(measured(x.mean, x.standard_error)) for x in found.values()
            ],
            "verdict": [x._verdict() for x in found.values()],
        }
        notes = [
            LEGEND,
            "Impact is modelled, not observed: these prices never reacted to the order.",
            "Each fit used only earlier days."
            if fitted
            else "The price model was used as given. A fit to these days would flatter the plan.",
        ]
        causes = list(self.skipped.values())
        if causes:
            counts = (f"{causes.count(cause)} {cause}" for cause in dict.fromkeys(causes))
            notes.append(f"Days not traded: {', '.join(counts)}.")
        title = f"{self.population!r} {order_in_words(self.order)} on {count} day"
        title += f"{'s' * (count > 1)}. Shortfall in basis points:"
        return [title, each, verdicts, "\n".join(notes)]

    def _tables(self) -> Tables:
        return {
            "days": lambda: self._days() | {"start": self.start},
            "differences": self._differences,
        }

    def _days(self) -> Table:
        """A row for each day, with the shortfalls in basis points and the plan's in currency."""
        table = {"start": [x.isoformat() for x in self.start], "arrival_price": self.arrival_price}
        table |= {"model": list(self.model)} | {f"{n}_bp": x for n, x in self.shortfall.items()}
        notional = abs(self.order) * self.arrival_price
        return table | {"plan_currency": self.shortfall["plan"] * BASIS_POINT * notional}

    def _differences(self) -> Table:
        rows = [{"benchmark": name} | x._asdict() for name, x in self.differences.items()]
        return from_rows(rows)
