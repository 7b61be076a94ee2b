"""The results of analyses, as tables and in words."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mfgjax.execution.summaries import order_in_words
from mfgjax.foundations.tables import (
    LEGEND,
    Figure,
    Part,
    Table,
    amounts,
    from_rows,
    measured,
    with_errors,
    without,
)
from mfgjax.foundations.units import BASIS_POINT
from mfgjax.market import summaries as market
from mfgjax.solver.status import stated

if TYPE_CHECKING:
    from mfgjax.execution.backtest import Backtest
    from mfgjax.fitting.fit import Fit
    from mfgjax.studies.calibrate import Calibration
    from mfgjax.studies.experiments import Errors, MarketPath, Trends
    from mfgjax.studies.sensitivity import Sensitivity
    from mfgjax.studies.sweep import Sweep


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


def backtest(result: "Backtest") -> list[Part]:
    found, count = result.differences, len(result.start)
    each: Table = {"start": list(result.start.strftime("%Y-%m-%d %H:%M"))}
    each |= {name: amounts(x, 2) for name, x in result.shortfall.items()}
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
    title = (
        f"{result.population!r} {order_in_words(result.order)} on {count} day{'s' * (count > 1)}."
    )
    return [f"{title} Shortfall in basis points:", each, verdicts, "\n".join(notes)]


def sensitivity(result: "Sensitivity") -> list[Part]:
    errors = {"value": "value_error", "derivative": "standard_error"}
    table = without(result.columns(), "step_error")
    table["solver_error"] = [float(f"{x:.1e}") for x in table["solver_error"]]
    return [
        f"Derivatives. {stated(result.status)}",
        with_errors(table, errors | {"elasticity": "elasticity_error"}),
        f"{LEGEND}\nA prior's probability or a share rises at the expense of the others, in "
        "proportion to theirs.\nThe elasticity is left out where the statistic cannot be told from "
        "zero.",
    ]


def sweep(result: "Sweep") -> list[Part]:
    table = without(result.columns(), *(f"{label} step error" for label in result.statistics))
    brief = with_errors(table, {label: f"{label} standard error" for label in result.statistics})
    brief["error_estimate"] = [float(f"{x:.1e}") for x in table["error_estimate"]]
    return [brief, LEGEND]


def calibrated(result: "Calibration") -> Table:
    return {
        "parameter": list(result.value),
        "estimate": list(result.value.values()),
        "standard_error": list(result.standard_error.values()),
    }


def calibration(result: "Calibration") -> list[Part]:
    misfits = [float(f"{x:.1e}") for x in result.misfit.values()]
    return [
        f"{'Converged' if result.converged else 'Did not converge'} in {result.iterations} "
        "iterations.",
        with_errors(calibrated(result), {"estimate": "standard_error"}),
        LEGEND,
        {"data": list(result.misfit), "relative_misfit": misfits},
        f"The data cannot identify: {', '.join(result.unidentified)}." * bool(result.unidentified),
    ]


def estimates(fit: "Fit") -> Table:
    rows = [
        {
            "parameter": name + (str(list(index)).replace(" ", "") if index else ""),
            "estimate": float(np.asarray(getattr(fit.model, name))[index]),
            "standard_error": float(errors[index]),
        }
        for name, errors in fit.standard_error.items()
        for index in np.ndindex(errors.shape)
    ]
    return from_rows(rows)


def comparison(fit: "Fit") -> Table:
    columns, rows = ("log_likelihood", "parameters", "bic"), fit.comparison
    return {"model": list(rows)} | {c: [round(r[c], 2) for r in rows.values()] for c in columns}


def fit(result: "Fit") -> list[Part]:
    return [
        f"{result.model.name} with rates per {result.time_unit or 'unit of time'}: the fit "
        f"{'converged' if result.converged else 'did not converge'}.",
        with_errors(estimates(result), {"estimate": "standard_error"}),
        LEGEND,
        {name: [str(x) for x in column] for name, column in comparison(result).items()},
        result.verdict,
    ]


def errors_by_method(errors: "Errors") -> Table:
    """With standard errors over the states on which each solution was judged."""
    table: Table = {"method": list(errors.relative)}
    for name, summary in (("median_error", np.median), ("largest_error", np.max)):
        table[name] = [float(summary(x)) for x in errors.relative.values()]
        each = (summary(x, axis=(1, 2)) for x in errors.resampled.values())
        table[f"{name}_error"] = [float(np.sqrt((len(x) - 1) * np.var(x))) for x in each]
    return table


def trends(found: "Trends") -> Table:
    markets = list(found.value)
    table: Table = {
        "market": [market for market in markets for _ in found.gaps],
        "gap": np.tile(found.gaps, len(markets)),
    }

    def column(values: dict[str, dict[str, Any]], name: str) -> np.ndarray:
        return np.concatenate([values[market][name] for market in markets])

    names = found.value[markets[0]]
    for name in names:
        table[name] = column(found.value, name)
        table[f"{name}_error"] = column(found.standard_error, name)
    return table | {f"{name}_step_error": column(found.step_error, name) for name in names}


def _experiment(number: int, table: Table) -> list[Part]:
    errors = {column: f"{column}_error" for column in table if f"{column}_error" in table}
    title = f"Experiment {number}" + ": what happened on its one path" * (not errors)
    return [title, with_errors(table, errors), LEGEND * bool(errors)]


def first_experiment(result: "Errors") -> list[Part]:
    return _experiment(1, errors_by_method(result))


def second_experiment(result: "MarketPath") -> list[Part]:
    return _experiment(2, market.agents_averages(result.players))


def third_experiment(result: "Trends") -> list[Part]:
    table = trends(result)
    stepped = {name: f"{name}_step_error" for name in table if f"{name}_step_error" in table}
    worst = max(np.max(table[error] / table[name]) for name, error in stepped.items())
    table = {name: x for name, x in table.items() if name not in stepped.values()}
    return [*_experiment(3, table), f"The largest step error is {worst:.1%} of its value."]
