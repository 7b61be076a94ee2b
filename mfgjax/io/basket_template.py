"""A desk's scenario for a basket, with its tables, from a list and its names' prices."""

import string
from importlib import resources
from typing import NamedTuple

import numpy as np
import tomlkit

from mfgjax.fitting.risk import RiskModel, volumes
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tables import Table, counted, named
from mfgjax.foundations.units import BASIS_POINT, short_time
from mfgjax.io import templates
from mfgjax.io.basket_tables import Orders, PerName
from mfgjax.prices import basket_days
from mfgjax.prices.basket_days import BasketWindow
from mfgjax.prices.clock import Clock, hours_of
from mfgjax.prices.days import Tape
from mfgjax.prices.usual_day import UsualDay

TABLES = {"orders": "orders", "exposures": "exposures", "volume_curves": "curves"}
_CAP = 0.1  # The template's.


class Written(NamedTuple):
    scenario: str
    tables: dict[str, Table]  # By the file's name.
    findings: list[str]


def file_names(stem: str) -> dict[str, str]:
    """Of the tables, by their keys."""
    return {key: f"{stem}-{word}.csv" for key, word in TABLES.items()}


def written(stem: str, listed: Orders, tapes: dict[str, Tape], clock: Clock | None) -> Written:
    """What the list states is kept, and the prices give the rest."""
    usual = UsualDay.of(basket_days.together(tapes), clock)
    days = {
        name: basket_days.stamped_as(x, usual.days).on_clock(usual.clock)
        for name, x in tapes.items()
    }
    found = basket_days.basket_windows(days, len(days))
    if not (windows := [window for _, window in found if isinstance(window, BasketWindow)]):
        raise InputError(f"on no day do most of the names have prices throughout {usual.clock}")
    risk, hours = RiskModel.of(windows, listed.symbols), hours_of(usual.clock)
    volatility = np.hypot(risk.specific, np.linalg.norm(risk.loadings, axis=1))
    volume, curves = volumes(windows, len(days), usual.slices)

    columns = {"price": _rounded(windows[-1].price[:, -1], 8), "daily_volume": _rounded(volume, 4)}
    spreads = [UsualDay(usual.clock, own, []).spread or np.nan for own in days.values()]
    columns["spread_bp"] = _rounded(np.array(spreads) / BASIS_POINT, 3)
    columns |= {n: _rounded(x, 3) for n, x in templates.usual_impact(volatility).items()}
    for name, own in listed.columns.items():
        columns[name] = np.where(np.isnan(own), columns.get(name, np.nan), own)
    if unknown := [listed.symbols[i] for i in np.flatnonzero(np.isnan(columns["daily_volume"]))]:
        raise InputError(
            f"the prices have no volume for {named(unknown)}: give the list a daily_volume"
        )

    files, symbols = file_names(stem), {"symbol": listed.symbols}
    sides = {
        "side": np.where(listed.shares > 0, "sell", "buy").tolist(),
        "shares": np.abs(listed.shares),
    }
    factors = ["market", *(f"factor{j + 1}" for j in range(1, risk.loadings.shape[1]))]
    exposures = dict(zip(factors, risk.loadings.T, strict=False)) | {
        "specific_volatility": risk.specific
    }
    tables = {
        "orders": sides | {n: x for n, x in columns.items() if not np.isnan(x).all()},
        "exposures": {name: _rounded(x, 4) for name, x in exposures.items()},
    }
    if not np.isnan(curves).all():
        starts = hours.at(np.arange(usual.slices) / usual.slices * hours.length + 1) - 1
        percent = 100 * np.nan_to_num(curves, nan=1) / usual.slices
        tables["volume_curves"] = {
            short_time(round(t)): _rounded(x, 4) for t, x in zip(starts, percent, strict=True)
        }
    text = _text(usual.clock, windows, {key: files[key] for key in tables})
    findings = [
        f"The hours are {usual.clock}.",
        *_findings(listed, columns, risk, volatility, windows),
    ]
    return Written(
        text, {files[key]: symbols | _as_cells(x) for key, x in tables.items()}, findings
    )


def _rounded(values: PerName, digits: int) -> PerName:
    return np.array([float(f"{x:.{digits}g}") for x in values])


def _as_cells(table: Table) -> Table:
    """Whole numbers have no point, and NaN is an empty cell."""

    def cell(x: float | str) -> float | str:
        return (
            x if isinstance(x, str) else "" if np.isnan(x) else int(x) if x % 1 == 0 else float(x)
        )

    return {name: list(map(cell, column)) for name, column in table.items()}


def _text(clock: Clock, windows: list[BasketWindow], files: dict[str, str]) -> str:
    template = (resources.files("mfgjax.scenarios") / "desk-basket.txt").read_text()
    header = (
        f"# What is not marked as a placeholder comes from {counted(len(windows), 'day')} of "
        f"prices.\n{templates.fitted_until(windows[-1].day.start)}\n"
    )
    values = {"header": header, "hours": templates.desk_hours(clock)}
    return string.Template(template).substitute(values, tables=tomlkit.dumps(files).strip())


def _findings(
    listed: Orders, columns: Table, risk: RiskModel, volatility: PerName, windows: list
) -> list[str]:
    parts = np.abs(listed.shares) / columns["daily_volume"]
    found = [
        f"Over {counted(len(windows), 'day')}, the daily volatilities run from "
        f"{volatility.min():.2%} to {volatility.max():.2%}. The risk has "
        f"{counted(risk.loadings.shape[1], 'factor')}, and correlations are shrunk by "
        f"{risk.shrinkage:.0%}.",
        f"The orders are {parts.min():.1%} to {parts.max():.1%} of the daily volume.",
    ]
    if large := [listed.symbols[i] for i in np.flatnonzero(parts > _CAP)]:
        found.append(
            f"A cap of {_CAP:.0%} will not complete {named(large)}: raise it, or cut them."
        )
    return [
        *found,
        "These are placeholders, so edit them: spread_bp, lot, the impacts and [order].",
    ]
