"""An `Order` as a scenario states it, and as a saved equilibrium's header does: `time_unit` and
`fitted_until` at the top, and the rest in the table [trading]."""

import datetime
from typing import Any

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import SECONDS, short_time
from mfgjax.game.order import Order, Terms, carried
from mfgjax.io import keys
from mfgjax.prices import clock as clocks
from mfgjax.prices.clock import Clock

_AT_TOP = "time_unit", "fitted_until"
_RENAMED = "clock", "expected_volume", *_AT_TOP
_AS_THEY_ARE = [name for name in Terms.__annotations__ if name not in _RENAMED]


def clock_in(table: dict[str, Any]) -> Clock:
    return Clock(**{key: table[key] for key in clocks.KEYS if key in table})


def clock_keys(clock: Clock) -> dict[str, Any]:
    return vars(clock) | {"breaks": [list(pause) for pause in clock.breaks]}


def interval(minutes: Any) -> datetime.timedelta:
    checks.positive("interval_minutes", minutes := checks.amount("interval_minutes", minutes))
    return datetime.timedelta(minutes=min(minutes, SECONDS["day"] / SECONDS["minute"]))


def read(top: dict[str, Any]) -> Order | None:
    optional = *clocks.KEYS, "start", "volume", "interval_minutes", *_AS_THEY_ARE
    table = keys.table(top.get("trading", {}), "[trading]", (), optional)
    if "volume" in table:
        checks.positive("volume", checks.array("volume", table["volume"]))
    terms: dict[str, Any] = {key: top.get(key) for key in _AT_TOP}
    terms |= {"expected_volume": table.get("volume"), "from_arrival": "volume" in table}
    terms |= {key: table[key] for key in _AS_THEY_ARE if key in table}
    if "interval_minutes" in table:
        terms["intervals"] = interval(table["interval_minutes"])
    order = Order(**terms)
    return carried(_on_clock(order, table) if table.keys() & {*clocks.KEYS, "start"} else order)


def _on_clock(order: Order, table: dict[str, Any]) -> Order:
    clock = clock_in(table)
    if "start" not in table:
        return order.replace(clock=clock)
    day, times = clocks.hours_of(clock), (table["start"], clock.close)
    start, _ = clocks.span_after(day.start, ("start", "close"), times)
    if start >= day.end:
        raise InputError(f"start = {times[0]} is not within the day, {clock}")
    return order.replace(clock=clock, delay=float(day.elapsed(start)) / order._seconds(1))


def written(order: Order | None) -> dict[str, Any]:
    stated = order._stated() if order else {}
    table = {key: stated[key] for key in _AS_THEY_ARE if key in stated}
    if order and order.expected_volume:
        table |= {"volume": order.expected_volume, "from_arrival": order.from_arrival}
    if isinstance(table.get("intervals"), datetime.timedelta):
        table["interval_minutes"] = table.pop("intervals") / datetime.timedelta(minutes=1)
    if order and order.clock:
        hours = clock_keys(order.clock)
        if order.delay and order.time_unit:
            day = clocks.hours_of(order.clock)
            rest = day.part(order._length(table.pop("delay")), day.length)
            hours["start"] = short_time(rest.start if rest.spans else day.end)
        table = {key: x for key, x in hours.items() if x is not None} | table
    top = {key: stated[key] for key in _AT_TOP if key in stated}
    return top | ({"trading": table} if table else {})
