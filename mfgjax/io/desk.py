"""A scenario in a desk's terms, converted to the model's. Amounts may be arrays, by name."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from mfgjax.foundations import checks, units
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import BASIS_POINT, SECONDS
from mfgjax.game.order import ARRIVAL, targets
from mfgjax.io import desk_signal, keys, trading
from mfgjax.io.desk_day import Day, number
from mfgjax.io.desk_signal import VIEWS
from mfgjax.prices import clock as clocks

TRADER = "desk"
_SIDES = {"sell": 1, "buy": -1}  # The sign of the inventory that the order closes.
_SHARED = "time_unit", "format", "solver", "simulation", "fitted_until"
OF_DESK = *clocks.KEYS, "volume_curve", "spread_bp", "lot"
OF_IMPACT = "exponent", "decaying_bp", "half_life_minutes"
OF_ORDER = (
    *("start", "end", "date", "benchmark"),
    *("max_share_of_volume", "one_way", "urgency", "interval_minutes", *VIEWS),
)
_MOST_VOLATILITY = 0.5  # Anything higher was surely meant as a percentage.


def _price(desk: dict) -> float:
    wanted = "positive, since basis points are of the price. A spread cannot be planned"
    checks.require("price", checks.array("price", desk["price"], ()), lambda x: x > 0, wanted)
    return float(desk["price"])


def temporary_impact(impact: dict, temporary_bp: Any, day: Day, shares: Any) -> Any:
    """The game's linear impact, which costs what the power law does at the order's steady pace."""
    stated, own = number(impact, "share_of_volume", most=1), shares / day.window_volume
    cost = temporary_bp * (own / stated) ** number(impact, "exponent", 1.0)
    return cost * BASIS_POINT * day.price / (own * day.volume_rate)


def lasting_impact(impact: dict, moves_bp: dict[str, Any], day: Day, agents: int) -> dict[str, Any]:
    """One share moves the price by lambda over the number of agents."""
    unit = agents * BASIS_POINT * day.price / (impact["share_of_volume"] * day.volume)
    found: dict[str, Any] = {"permanent_impact": unit * moves_bp["permanent_bp"]}
    if ("decaying_bp" in moves_bp) != ("half_life_minutes" in impact):
        raise InputError("give decaying_bp and half_life_minutes together")
    if "decaying_bp" in moves_bp:
        found["transient_impact"] = [unit * moves_bp["decaying_bp"]]
        found["resilience"] = [math.log(2) * day.rate(number(impact, "half_life_minutes"))]
    return found


def population(table: dict, name: Any, cost: Any, phi: Any) -> dict[str, Any]:
    """Without its shares and belief."""
    return {
        "name": name,
        "agents": checks.count("agents", table.get("agents", 1)),
        "temporary_impact": cost,
        "running_penalty": phi,
        "terminal_penalty": math.inf,
    }


def rivals(
    document: dict[str, Any], required: Sequence[str], optional: Sequence[str] = ()
) -> Iterator[tuple[str, Any, dict]]:
    """Where each is stated, its name, and its table."""
    if not isinstance(entries := document.get("rival", []), list):
        raise InputError("each rival must be headed [[rival]], with double brackets")
    for place, entry in enumerate(entries, start=1):
        where = f"[[rival]] number {place}"
        table = keys.table(entry, where, required, ("name", "agents", "urgency", *VIEWS, *optional))
        yield where, table.get("name", f"rival {place}"), lowered(table, "side")


def _trader(table: dict, name: Any, day: Day, cost: float, market: dict) -> dict[str, Any]:
    checks.known([table["side"]], _SIDES, "side", "value")
    urgency = number(table, "urgency", 0) / day.horizon
    own = population(table, name, cost, cost / day.liquidity.mean() * urgency**2)
    own["inventory_mean"] = _SIDES[table["side"]] * number(table, "shares", 0)
    return own | {"belief": desk_signal.belief(table, market, day)}


def terms(desk: dict, impact: dict, order: dict, day: Day) -> dict[str, Any]:
    """The table [trading]."""
    table = vars(day.clock) | {"start": units.time_of_day(day.hours.start)}
    table |= {"volume": day.window_volume, "benchmark": order.get("benchmark", ARRIVAL)}
    table |= {key: order[key] for key in ("max_share_of_volume", "one_way") if key in order}
    table["spread"] = number(desk, "spread_bp", 0) * BASIS_POINT * day.price
    table |= {"exponent": number(impact, "exponent", 1.0), "lot": number(desk, "lot", 1.0)}

    # A count of rows is kept in place of their length, if it says the same.
    minutes = order.get("interval_minutes", 5.0)
    count = day.hours.length / max(trading.interval(minutes).total_seconds(), 1e-6)
    is_even = count.is_integer() and not day.hours.breaks
    return table | ({"intervals": int(count)} if is_even else {"interval_minutes": minutes})


def lowered(table: dict, *names: str) -> dict:
    """With the words under these keys in lower case."""
    words = {key: table[key] for key in names if isinstance(table.get(key), str)}
    return table | {key: word.strip().lower() for key, word in words.items()}


def shared(document: dict[str, Any], required: Sequence[str]) -> dict[str, Any]:
    """What stands at the top of both kinds of scenario."""
    optional = "signal", "observed_signal", "rival", *_SHARED
    keys.table(document, "the scenario", ("desk", "impact", "order", *required), optional)
    found = {"time_unit": "hour"} | {key: document[key] for key in _SHARED if key in document}
    checks.known([found["time_unit"]], SECONDS, "the scenario", "time_unit")
    return found | {"players": "finite"}


def converted(document: dict[str, Any]) -> dict[str, Any]:
    """The same scenario as a finite game in the model's terms, in which all orders must finish."""
    top = shared(document, ())
    required = "price", "daily_volatility", "daily_volume"
    desk = keys.table(document["desk"], "[desk]", required, OF_DESK)
    required = "share_of_volume", "temporary_bp", "permanent_bp"
    impact = keys.table(document["impact"], "[impact]", required, OF_IMPACT)
    order = keys.table(document["order"], "[order]", ("side", "shares"), OF_ORDER)
    order = lowered(order, "side", "benchmark")

    day = Day.of(desk, order, SECONDS[top["time_unit"]], _price(desk), number(desk, "daily_volume"))
    volatility = number(desk, "daily_volatility", most=_MOST_VOLATILITY)
    market, signals = desk_signal.model(document, day)
    cost = temporary_impact(impact, number(impact, "temporary_bp"), day, number(order, "shares"))
    with checks.naming("[order]"):
        traders = [_trader(order, TRADER, day, cost, market)]
        benchmark = order.get("benchmark", ARRIVAL)
        traders[0] |= targets(benchmark, traders[0]["inventory_mean"], day.liquidity)
    for where, name, table in rivals(document, ("side", "shares")):
        with checks.naming(where):
            traders.append(_trader(table, name, day, cost, market))

    moves = {
        key: number(impact, key, 0) for key in ("permanent_bp", "decaying_bp") if key in impact
    }
    market |= lasting_impact(impact, moves, day, sum(one["agents"] for one in traders))
    sigma = volatility * day.price * math.sqrt(day.unit / day.length)
    market |= {"price": day.price, "sigma": sigma, "liquidity": day.liquidity}
    own = terms(desk, impact, order, day) | {"signals": signals}
    return top | {"horizon": day.horizon, "market": market, "population": traders, "trading": own}
