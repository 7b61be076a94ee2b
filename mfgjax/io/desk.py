"""A scenario in a desk's terms, converted to the model's."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.foundations import checks, units
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import BASIS_POINT, SECONDS
from mfgjax.game.liquidity import integrals
from mfgjax.io import keys

TRADER = "desk"
_SIDES = {"sell": 1, "buy": -1}  # The sign of the inventory that the order closes.
_SHARED = "time_unit", "format", "solver", "simulation", "fitted_until"
_VIEWS = "chances", "move_bp"  # In which a trader may differ from the market.
_MOST_SLICES = 80  # For an order's window. Beyond that, the curve is averaged over fewer.
_MOST_VOLATILITY = 0.5  # Anything higher was surely meant as a percentage.
_MINUTE = SECONDS["minute"]


class Desk(NamedTuple):
    """What such a scenario says besides the game."""

    terms: dict[str, Any]  # Arguments of `schedule`.
    volume: float  # Over the horizon.
    delay: float  # From the open to the order's start, in the time unit.
    document: dict[str, Any]  # As it was written.
    signals: tuple[str, ...]  # The names of any that are observed.


def _number(table: dict, key: str, default: float | None = None, most: float = math.inf) -> float:
    """Zero is allowed only where it is the default."""
    value = checks.amount(key, table.get(key, default))
    if default != 0:
        checks.positive(key, value)
    checks.require(key, value, lambda x: x <= most, f"a fraction of at most {most:g}: 0.01 is 1%")
    return value


class _Day(NamedTuple):
    """The market, and the order's window in it. Times are in seconds."""

    price: float
    volume: float  # A day's.
    length: float
    delay: float
    window: float
    liquidity: Float[np.ndarray, "L"]  # Over the window, as a multiple of the day's mean.
    clock: tuple[str, str]
    unit: int

    @staticmethod
    def of(desk: dict, order: dict, unit: int) -> "_Day":
        opens, closes = (units.since_midnight(key, desk[key]) for key in ("open", "close"))
        start = units.since_midnight("start", order.get("start", desk["open"]))
        end = units.since_midnight("end", order.get("end", desk["close"]))
        clock = units.time_of_day(start), units.time_of_day(end)
        length, delay = units.between(opens, closes), (start - opens) % SECONDS["day"]
        if delay + (window := units.between(start, end)) > length:
            raise InputError(
                f"the order runs from {clock[0]} to {clock[1]}, which is not within the day from "
                f"open = {desk['open']} to close = {desk['close']}"
            )
        curve = np.atleast_1d(checks.array("volume_curve", desk.get("volume_curve", 1.0)))
        if curve.ndim > 1 or not curve.size:
            raise InputError("volume_curve must be a list of numbers")
        checks.positive("volume_curve", curve)
        curve, size = np.array(desk.get("volume_curve", 1.0), float, ndmin=1), len(curve)
        common = math.gcd(round(length), round(delay * size), round(window * size)) / size
        slices = round(window / common)
        if slices > max(_MOST_SLICES, size):
            slices = math.ceil(window / length * size)
        edges = delay + np.linspace(0, window, 1 + (slices if size > 1 else 1))
        liquidity = integrals(curve / curve.mean(), length, edges) / np.diff(edges)
        price, volume = _number(desk, "price"), _number(desk, "daily_volume")
        return _Day(price, volume, length, delay, window, liquidity, clock, unit)

    @property
    def horizon(self) -> float:
        return self.window / self.unit

    @property
    def volume_rate(self) -> float:
        """At a liquidity of 1."""
        return self.volume * self.unit / self.length

    @property
    def window_volume(self) -> float:
        return float(self.volume_rate * self.horizon * self.liquidity.mean())

    def rate(self, minutes: Any) -> Any:
        """One over a length of time."""
        return self.unit / (_MINUTE * minutes)


def _temporary_impact(impact: dict, day: _Day, shares: float) -> float:
    """The linear impact that costs what the power law does at the order's own share of volume."""
    stated, own = _number(impact, "share_of_volume", most=1), shares / day.window_volume
    cost = _number(impact, "temporary_bp") * (own / stated) ** _number(impact, "exponent", 1.0)
    return cost * BASIS_POINT * day.price / (own * day.volume_rate)


def _lasting_impact(impact: dict, day: _Day, agents: int) -> dict[str, Any]:
    """One share moves the price by lambda over the number of agents."""
    unit = agents * BASIS_POINT * day.price / (impact["share_of_volume"] * day.volume)
    found: dict[str, Any] = {"permanent_impact": unit * _number(impact, "permanent_bp", 0)}
    if ("decaying_bp" in impact) != ("half_life_minutes" in impact):
        raise InputError("give decaying_bp and half_life_minutes together")
    if "decaying_bp" in impact:
        found["transient_impact"] = [unit * _number(impact, "decaying_bp", 0)]
        found["resilience"] = [math.log(2) * day.rate(_number(impact, "half_life_minutes"))]
    return found


def _chances(table: dict, regimes: int) -> list[float]:
    checks.probabilities("chances", checks.array("chances", table["chances"], (regimes,)))
    return table["chances"]


def _model(signal: Any, day: _Day) -> dict[str, Any]:
    if signal is None:
        return {"model": "regime-drift", "drifts": [0.0], "generator": [[0.0]], "prior": [1.0]}
    required, optional = ("levels_bp", "half_life_minutes"), ("regime_minutes", "chances")
    signal = keys.table(signal, "[signal]", required, optional)
    with checks.naming("[signal]"):
        count = checks.count("regimes", checks.array("levels_bp", signal["levels_bp"]).size)
        levels = np.array(signal["levels_bp"], float).ravel()
        stays = checks.each("regime_minutes", signal.get("regime_minutes", math.inf), count, True)
        checks.positive("regime_minutes", stays)
        moves = (1 - count * np.eye(count)) / max(count - 1, 1)
        return {
            "model": "regime-ou",
            "kappa": math.log(2) * day.rate(_number(signal, "half_life_minutes")),
            "levels": day.price * (1 + BASIS_POINT * levels),
            "generator": day.rate(np.asarray(stays, float))[:, None] * moves,
            "prior": _chances({"chances": [1 / count] * count} | signal, count),
        }


def _observed_tables(document: dict[str, Any]) -> dict[str, dict]:
    """By the signal's name."""
    entries = document.get("observed_signal", [])
    if not isinstance(entries, list):
        raise InputError("each signal must be headed [[observed_signal]], with double brackets")
    if entries and "signal" in document:
        raise InputError("give either a hidden [signal] or any [[observed_signal]], but not both")
    tables = {}
    for number, entry in enumerate(entries, start=1):
        where = f"[[observed_signal]] number {number}"
        required = "std", "half_life_minutes", "move_bp"
        table = keys.table(entry, where, required, ("name", "mean", "start"))
        name = table.get("name", f"signal {number}")
        if not isinstance(name, str) or name in tables:
            raise InputError(f"{where}: name = {name!r} must be text, and used only once")
        tables[name] = table
    return tables


def _observed(tables: dict[str, dict], day: _Day) -> dict[str, Any]:
    rows = []
    for name, table in tables.items():
        with checks.naming(f"[[observed_signal]] {name!r}"):
            decay = math.log(2) * day.rate(_number(table, "half_life_minutes"))
            mean = float(checks.array("mean", table.get("mean", 0), ()))
            start = float(checks.array("start", table.get("start", mean), ()))
            move = float(checks.array("move_bp", table["move_bp"], ()))
            rows.append((start, _number(table, "std") * math.sqrt(2 * decay), decay, mean, move))
    *columns, moves = np.array(rows).T
    market = dict(
        zip(("signal", "signal_sigma", "signal_decay", "signal_mean"), columns, strict=True)
    )
    return {"model": "signal", "loading": _loading(moves, market, day)} | market


def _loading(move_bp: Any, market: dict, day: _Day) -> Float[np.ndarray, "S"]:
    """That by which one standard deviation of each signal foretells this move in all."""
    decay = market["signal_decay"]
    std = market["signal_sigma"] / np.sqrt(2 * decay)
    return np.asarray(move_bp) * BASIS_POINT * day.price * decay / std


def _belief(table: dict, market: dict, day: _Day) -> dict[str, Any]:
    belief = {}
    if "chances" in table:
        if len(market.get("prior", ())) < 2:
            raise InputError("chances needs a [signal] with two levels or more")
        belief["prior"] = _chances(table, len(market["prior"]))
    if "move_bp" in table:
        if "loading" not in market:
            raise InputError("move_bp needs an [[observed_signal]]")
        moves = checks.each("move_bp", table["move_bp"], len(market["loading"]))
        belief["loading"] = _loading(moves, market, day)
    return belief


def _population(table: dict, name: Any, day: _Day, cost: float, market: dict) -> dict[str, Any]:
    checks.known([table["side"]], _SIDES, "side", "value")
    urgency = _number(table, "urgency", 0) / day.horizon
    return {
        "name": name,
        "agents": checks.count("agents", table.get("agents", 1)),
        "temporary_impact": cost,
        "running_penalty": cost / day.liquidity.mean() * urgency**2,
        "terminal_penalty": math.inf,
        "inventory_mean": _SIDES[table["side"]] * _number(table, "shares", 0),
        "belief": _belief(table, market, day),
    }


def _populations(order: dict, rivals: Any, day: _Day, cost: float, market: dict) -> list[dict]:
    if not isinstance(rivals, list):
        raise InputError("each rival must be headed [[rival]], with double brackets")
    with checks.naming("[order]"):
        found = [_population(order, TRADER, day, cost, market)]
    for number, entry in enumerate(rivals, start=1):
        where = f"[[rival]] number {number}"
        optional = "name", "agents", "urgency", *_VIEWS
        entry = keys.table(entry, where, ("side", "shares"), optional)
        with checks.naming(where):
            name = entry.get("name", f"rival {number}")
            found.append(_population(entry, name, day, cost, market))
    return found


def _terms(desk: dict, order: dict, day: _Day) -> dict[str, Any]:
    if not isinstance(one_way := order.get("one_way", False), bool):
        raise InputError(f"one_way = {checks.show(one_way)} must be true or false")
    terms = {
        "max_rate": None,
        "one_way": one_way,
        "spread": _number(desk, "spread_bp", 0) * BASIS_POINT * day.price,
        "lot": _number(desk, "lot", 1.0),
        "intervals": max(round(day.window / _MINUTE / _number(order, "interval_minutes", 5.0)), 1),
        "clock": day.clock,
    }
    if "max_share_of_volume" in order:
        share = _number(order, "max_share_of_volume", most=1)
        terms["max_rate"] = share * day.volume_rate * day.liquidity
    return terms


def converted(document: dict[str, Any]) -> tuple[dict[str, Any], Desk]:
    """The same scenario as a finite game in the model's terms, in which all orders must finish."""
    optional = "signal", "observed_signal", "rival", *_SHARED
    keys.table(document, "the scenario", ("desk", "impact", "order"), optional)
    required = "price", "daily_volatility", "daily_volume", "open", "close"
    desk = keys.table(document["desk"], "[desk]", required, ("volume_curve", "spread_bp", "lot"))
    optional = "exponent", "decaying_bp", "half_life_minutes"
    required = "share_of_volume", "temporary_bp", "permanent_bp"
    impact = keys.table(document["impact"], "[impact]", required, optional)
    optional = "start", "end", "max_share_of_volume", "one_way", "urgency", "interval_minutes"
    order = keys.table(document["order"], "[order]", ("side", "shares"), (*optional, *_VIEWS))
    shared = {"time_unit": "hour"} | {key: document[key] for key in _SHARED if key in document}
    checks.known([shared["time_unit"]], SECONDS, "the scenario", "time_unit")

    day = _Day.of(desk, order, SECONDS[shared["time_unit"]])
    volatility = _number(desk, "daily_volatility", most=_MOST_VOLATILITY)
    observed = _observed_tables(document)
    market = _observed(observed, day) if observed else _model(document.get("signal"), day)
    cost = _temporary_impact(impact, day, _number(order, "shares"))
    populations = _populations(order, document.get("rival", []), day, cost, market)
    market |= _lasting_impact(impact, day, sum(one["agents"] for one in populations))
    sigma = volatility * day.price * math.sqrt(day.unit / day.length)
    market |= {"price": day.price, "sigma": sigma, "liquidity": day.liquidity}
    game = {
        "horizon": day.horizon,
        "players": "finite",
        "market": market,
        "population": populations,
    }
    terms = _terms(desk, order, day)
    return shared | game, Desk(
        terms, day.window_volume, day.delay / day.unit, document, tuple(observed)
    )
