"""A desk's scenario for a basket, converted to the model's terms."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tables import named, without
from mfgjax.foundations.units import BASIS_POINT, SECONDS
from mfgjax.game.factored import Factored
from mfgjax.game.order import ARRIVAL, targets
from mfgjax.game.risk import running_penalty
from mfgjax.io import basket_tables, desk, desk_signal, keys, trading
from mfgjax.io.basket_tables import Exposures, Orders, PerName
from mfgjax.io.desk_day import Day, number
from mfgjax.prices.clock import hours_of

_INDEX = 100.0  # The opening price of a factor that has a signal.


def converted(document: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The tables' paths are from this folder."""
    top = desk.shared(document, ["basket"])
    files = keys.table(document["basket"], "[basket]", ("orders", "exposures"), ["volume_curves"])
    market = keys.table(document["desk"], "[desk]", (), desk.OF_DESK)
    optional = "temporary_bp", "permanent_bp", *desk.OF_IMPACT
    impact = keys.table(document["impact"], "[impact]", ["share_of_volume"], optional)
    order = desk.lowered(keys.table(document["order"], "[order]", (), desk.OF_ORDER), "benchmark")

    listed = basket_tables.read_orders(_path(files, "orders", folder))
    risk = basket_tables.read_exposures(_path(files, "exposures", folder), listed.symbols)
    price, volume = (_column(listed, key, {}) for key in ("price", "daily_volume"))
    curves = _curves(files, folder, market, listed.symbols)
    day = Day.of(market, order, SECONDS[top["time_unit"]], price, volume, curves)
    day = day._replace(liquidity=(day.liquidity.T * np.ones((len(price), 1))).T)

    scale = price**2 * day.unit / day.length
    covariance = Factored(risk.specific**2, risk.loadings).scaled(scale)
    factor, model, signals = _signal(document, risk, listed.shares * price, day)
    temporary_bp = _column(listed, "temporary_bp", impact)
    cost = desk.temporary_impact(impact, temporary_bp, day, np.abs(listed.shares))

    def trader(table: dict, name: Any, shares: PerName) -> dict[str, Any]:
        urgency = number(table, "urgency", 0) / day.horizon
        phi = running_penalty(covariance, shares, cost / day.liquidity.mean(axis=0), urgency)
        view = desk_signal.belief(table, model, day._replace(price=_INDEX))
        own = {"inventory_mean": shares, "belief": {factor["name"]: view} if view else {}}
        return desk.population(table, name, Factored.of(cost), phi) | own

    with checks.naming("[order]"):
        traders = [trader(order, desk.TRADER, listed.shares)]
        traders[0] |= targets(order.get("benchmark", ARRIVAL), listed.shares, day.liquidity)
    for where, name, table in desk.rivals(document, (), ("orders", "multiple")):
        with checks.naming(where):
            traders.append(trader(table, name, _rivals_shares(table, folder, listed)))

    unexplained = [i for i, name in enumerate(risk.factors) if name != factor.get("name")]
    basket = {"assets": listed.symbols, "price": price, "liquidity": day.liquidity}
    basket["covariance"] = Factored(covariance.diagonal, covariance.loadings[:, unexplained])
    basket |= _lasting_impact(impact, listed, day, sum(one["agents"] for one in traders))
    terms = desk.terms(market, impact, order, day) | _terms(market, order, listed, day)
    game = {"horizon": day.horizon, "basket": basket, "population": traders}
    game["factor"] = [factor | model] if factor else []
    return top | game | {"trading": terms | {"signals": signals}}


def _path(table: dict, key: str, folder: Path) -> Path:
    if not isinstance(table[key], str):
        raise InputError(f"{key} = {checks.show(table[key])} must be a file's name, in quotes")
    return folder / table[key].replace("\\", "/")


def _column(listed: Orders, key: str, table: dict, default: float | None = None) -> PerName:
    """Where the list has no value for a name, the scenario's `table` gives it."""
    values = listed.columns.get(key, np.full(len(listed.symbols), np.nan))
    if key in table or default is not None:
        may_be_zero = basket_tables.COLUMNS[key][1][0](np.zeros(()))
        return np.nan_to_num(values, nan=number(table, key, 0 if may_be_zero else default))
    if missing := [listed.symbols[i] for i in np.flatnonzero(np.isnan(values))]:
        raise InputError(f"the orders have no {key} for {named(missing)}")
    return values


def _curves(files: dict, folder: Path, market: dict, symbols: list[str]) -> Any:
    if "volume_curves" not in files:
        return None
    day = hours_of(trading.clock_in(market))
    return basket_tables.read_curves(_path(files, "volume_curves", folder), symbols, day)


def _lasting_impact(impact: dict, listed: Orders, day: Day, agents: int) -> dict[str, Any]:
    moves = {"permanent_bp": _column(listed, "permanent_bp", impact)}
    if "decaying_bp" in impact | listed.columns:
        moves["decaying_bp"] = _column(listed, "decaying_bp", impact, 0)
    found = desk.lasting_impact(impact, moves, day, agents)
    found["transient_impact"] = list(map(Factored.of, found.get("transient_impact", [])))
    return found | {"permanent_impact": Factored.of(found["permanent_impact"])}


def _terms(market: dict, order: dict, listed: Orders, day: Day) -> dict[str, Any]:
    """Those that go by name. An alpha is the move over a whole day."""
    found = {"spread": _column(listed, "spread_bp", market, 0) * BASIS_POINT * day.price}
    if "alpha_bp" in listed.columns:
        move = _column(listed, "alpha_bp", {}, 0) * BASIS_POINT * day.price
        found["alpha"] = move * day.unit / day.length
    for key, table, default in (("lot", market, 1.0), ("max_share_of_volume", order, None)):
        found |= {key: _column(listed, key, table, default)} if key in listed.columns else {}
    return found


def _rivals_shares(table: dict, folder: Path, own: Orders) -> PerName:
    """Its names that are not in the desk's list have no effect on that."""
    if ("orders" in table) == ("multiple" in table):
        raise InputError("give either its own orders, or its multiple of yours")
    if "multiple" in table:
        checks.array("multiple", table["multiple"], ())
        return table["multiple"] * own.shares
    theirs = basket_tables.read_orders(_path(table, "orders", folder))
    shares = dict(zip(map(str.casefold, theirs.symbols), theirs.shares, strict=True))
    if not (found := np.array([shares.get(x.casefold(), 0.0) for x in own.symbols])).any():
        raise InputError(f"none of its names, such as {theirs.symbols[0]!r}, is among yours")
    return found


def _signal(
    document: dict[str, Any], risk: Exposures, values: PerName, day: Day
) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """The factor that has one, its model, and the names of any observed signals.

    Its price is an index, to which the names' betas are of size 1 on average by value.
    """
    hidden, observed = document.get("signal"), document.get("observed_signal", [])
    tables = [
        x
        for x in (hidden, *(observed if isinstance(observed, list) else []))
        if isinstance(x, dict)
    ]
    plain = {"signal": without(hidden, "factor") if isinstance(hidden, dict) else hidden}
    plain = {key: x for key, x in plain.items() if x is not None}
    plain["observed_signal"] = (
        [without(x, "factor") for x in tables] if tables and hidden is None else observed
    )
    model, signals = desk_signal.model(plain, day._replace(price=_INDEX))
    if not tables:
        return {}, model, signals
    names = {str(table.get("factor", "")).casefold() for table in tables}
    known = [name.casefold() for name in risk.factors]
    if len(names) > 1 or not names <= set(known):
        raise InputError(
            "a basket's signals need one factor = ..., which is a column of its exposures: "
            f"{named(risk.factors) or 'there is none'}"
        )
    loadings = risk.loadings[:, place := known.index(names.pop())]
    if not (volatility := np.average(np.abs(loadings), weights=np.abs(values))):
        raise InputError(f"no name is exposed to {risk.factors[place]!r}, which has the signal")
    factor = {"name": risk.factors[place], "exposure": day.price * loadings / volatility / _INDEX}
    sigma = volatility * _INDEX * math.sqrt(day.unit / day.length)
    return factor, model | {"price": _INDEX, "sigma": sigma}, signals
