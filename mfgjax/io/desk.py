"""A scenario in a desk's terms, converted to the model's."""

import datetime
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.foundations import checks, units
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import BASIS_POINT, SECONDS
from mfgjax.game.order import ARRIVAL, targets
from mfgjax.io import keys, trading
from mfgjax.io.volume_curve import VolumeCurve
from mfgjax.prices import calendars, clock as clocks
from mfgjax.prices.clock import Clock
from mfgjax.prices.hours import Hours

TRADER = "desk"
_SIDES = {"sell": 1, "buy": -1}  # The sign of the inventory that the order closes.
_SHARED = "time_unit", "format", "solver", "simulation", "fitted_until"
_OF_ORDER = (
    *("start", "end", "date", "benchmark"),
    *("max_share_of_volume", "one_way", "urgency", "interval_minutes"),
)
_VIEWS = "chances", "move_bp"  # In which a trader may differ from the market.
_MOST_VOLATILITY = 0.5  # Anything higher was surely meant as a percentage.
_MINUTE = SECONDS["minute"]
_HALF_DAY = SECONDS["day"] / 2


def _number(table: dict, key: str, default: float | None = None, most: float = math.inf) -> float:
    """Zero is allowed only where it is the default."""
    value = table.get(key, default)
    if default != 0:
        checks.positive(key, checks.array(key, value, ()))
    value = checks.amount(key, value)
    checks.require(key, value, lambda x: x <= most, f"a fraction of at most {most:g}: 0.01 is 1%")
    return value


def _price(desk: dict) -> float:
    wanted = "positive, since basis points are of the price. A spread cannot be planned"
    checks.require("price", checks.array("price", desk["price"], ()), lambda x: x > 0, wanted)
    return float(desk["price"])


def _order_hours(order: dict, clock: Clock, day: Hours) -> Hours:
    opens, closes = map(units.time_of_day, (day.start, day.end))
    times = order.get("start", opens), order.get("end", closes)
    start, end = clocks.span_after(day.start, ("start", "end"), times)
    hours = day.within(start, end)
    if end > day.end or not hours.spans:
        raise InputError(
            f"the order runs from {units.short_time(start)} to {units.short_time(end)}, which is "
            f"not within the day, {clocks.with_hours(clock, day)}"
        )
    return hours


def _hours_on(date: Any, clock: Clock) -> Hours:
    """A half day's are the first part of a usual day's."""
    if type(date) is not datetime.date or clock.calendar is None:
        raise InputError(f"date = {date} needs a calendar, and must be like 2025-11-28, unquoted")
    hours = clocks.hours_of(clock)
    times = calendars.hours_on(clock.calendar, date)
    length = units.between(*times)
    ends = hours.end + (times[1] - hours.end + _HALF_DAY) % SECONDS["day"] - _HALF_DAY
    if not (hours := hours.within(ends - length, ends)).spans:
        raise InputError(f"{clock.calendar} is closed from {clock} on {date}")
    return hours


class _Day(NamedTuple):
    """The market, and the order's window in it."""

    price: float
    volume: float  # A day's.
    clock: Clock
    hours: Hours  # The order's.
    liquidity: Float[np.ndarray, "L"]  # Over those, as a multiple of the day's mean.
    unit: int  # In seconds.

    @staticmethod
    def of(desk: dict, order: dict, unit: int) -> "_Day":
        stated = trading.clock_in(desk)
        curve = VolumeCurve.of(desk.get("volume_curve", 1.0), clocks.hours_of(stated))
        clock = clocks.with_hours(stated, curve.hours)
        day = _hours_on(order["date"], clock) if "date" in order else curve.hours
        hours = _order_hours(order, clock, day)

        # A short day has the whole curve, and so its rush at the close.
        stretch = curve.hours.length / day.length
        liquidity = curve.liquidity(
            stretch * float(day.elapsed(hours.start)), stretch * hours.length
        )
        return _Day(_price(desk), _number(desk, "daily_volume"), clock, hours, liquidity, unit)

    @property
    def length(self) -> float:
        """The day's seconds of trading time."""
        return clocks.hours_of(self.clock).length

    @property
    def horizon(self) -> float:
        return self.hours.length / self.unit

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
    """The game's linear impact, which costs what the power law does at the order's steady pace."""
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
        benchmark = order.get("benchmark", ARRIVAL)
        found[0] |= targets(benchmark, found[0]["inventory_mean"], day.liquidity)
    for number, entry in enumerate(rivals, start=1):
        where = f"[[rival]] number {number}"
        optional = "name", "agents", "urgency", *_VIEWS
        entry = _lowered(keys.table(entry, where, ("side", "shares"), optional), "side")
        with checks.naming(where):
            name = entry.get("name", f"rival {number}")
            found.append(_population(entry, name, day, cost, market))
    return found


def _trading(desk: dict, impact: dict, order: dict, day: _Day) -> dict[str, Any]:
    table = vars(day.clock) | {"start": units.time_of_day(day.hours.start)}
    table |= {"volume": day.window_volume, "benchmark": order.get("benchmark", ARRIVAL)}
    table |= {key: order[key] for key in ("max_share_of_volume", "one_way") if key in order}
    table["spread"] = _number(desk, "spread_bp", 0) * BASIS_POINT * day.price
    table |= {"exponent": _number(impact, "exponent", 1.0), "lot": _number(desk, "lot", 1.0)}

    # A count of rows is kept in place of their length, if it says the same.
    minutes = order.get("interval_minutes", 5.0)
    count = day.hours.length / max(trading.interval(minutes).total_seconds(), 1e-6)
    is_even = count.is_integer() and not day.hours.breaks
    return table | ({"intervals": int(count)} if is_even else {"interval_minutes": minutes})


def _lowered(table: dict, *names: str) -> dict:
    """With the words under these keys in lower case."""
    words = {key: table[key] for key in names if isinstance(table.get(key), str)}
    return table | {key: word.strip().lower() for key, word in words.items()}


def converted(document: dict[str, Any]) -> dict[str, Any]:
    """The same scenario as a finite game in the model's terms, in which all orders must finish."""
    optional = "signal", "observed_signal", "rival", *_SHARED
    keys.table(document, "the scenario", ("desk", "impact", "order"), optional)
    required = "price", "daily_volatility", "daily_volume"
    optional = *clocks.KEYS, "volume_curve", "spread_bp", "lot"
    desk = keys.table(document["desk"], "[desk]", required, optional)
    optional = "exponent", "decaying_bp", "half_life_minutes"
    required = "share_of_volume", "temporary_bp", "permanent_bp"
    impact = keys.table(document["impact"], "[impact]", required, optional)
    order = keys.table(document["order"], "[order]", ("side", "shares"), (*_OF_ORDER, *_VIEWS))
    order = _lowered(order, "side", "benchmark")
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
        "trading": _trading(desk, impact, order, day) | {"signals": list(observed)},
    }
    return shared | game
