"""The results of analyses, as tables and in words."""

from typing import TYPE_CHECKING

from mfgjax.execution.summaries import _amounts, _order
from mfgjax.foundations.tables import LEGEND, Figure, Part, Table, measured
from mfgjax.foundations.units import BASIS_POINT

if TYPE_CHECKING:
    from mfgjax.analysis.backtest import Backtest


def days(result: "Backtest") -> Table:
    """A row for each day, with the shortfalls in basis points and the plan's in currency."""
    table = {"start": [x.isoformat() for x in result.start], "arrival_price": result.arrival_price}
    table |= {"model": list(result.model)} | {f"{n}_bp": x for n, x in result.shortfall.items()}
    notional = abs(result.order) * result.arrival_price
    return table | {"plan_currency": result.shortfall["plan"] * BASIS_POINT * notional}


def differences(result: "Backtest") -> Table:
    found = result.differences
    columns = zip(
        ("mean", "standard_error", "within_noise"), zip(*found.values(), strict=True), strict=True
    )
    return {"benchmark": list(found)} | {name: list(column) for name, column in columns}


def _verdict(difference: float, within_noise: bool) -> str:
    side = "more" if difference > 0 else "less"
    return "within the noise" if within_noise else f"the plan cost {side}"


def describe_backtest(result: "Backtest") -> list[Part]:
    found, count = result.differences, len(result.start)
    each: Table = {"start": list(result.start.strftime("%Y-%m-%d %H:%M"))}
    each |= {name: _amounts(x, 2) for name, x in result.shortfall.items()}
    if fitted := set(result.model) != {"as given"}:
        each["model"] = list(result.model)
    verdicts = {
        "benchmark": list(found),
        "plan less benchmark": [Figure(measured(*x[:2])) for x in found.values()],
        "verdict": [_verdict(x.mean, x.within_noise) for x in found.values()],
    }
    notes = [
        LEGEND,
        "Impact is modelled, not observed: these prices never reacted to the order.",
        "Each fit used only earlier days."
        if fitted
        else "The price model was used as given. A fit to these days would flatter the plan.",
    ]
    causes = list(result.skipped.values())
    if causes:
        counts = (f"{causes.count(cause)} {cause}" for cause in dict.fromkeys(causes))
        notes.append(f"Days not traded: {', '.join(counts)}.")
    title = f"{result.population!r} {_order(result.order)} on {count} day{'s' * (count > 1)}."
    return [f"{title} Shortfall in basis points:", each, verdicts, "\n".join(notes)]
