"""A game's `Mandate` as the [trading] table of a scenario, or of a saved equilibrium's header."""

from typing import Any

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import short_time
from mfgjax.game.mandate import ARRIVAL, BENCHMARKS, Mandate
from mfgjax.io import keys
from mfgjax.prices import clock as clocks
from mfgjax.prices.clock import Clock


def clock_in(table: dict[str, Any]) -> Clock:
    return Clock(**{key: table[key] for key in clocks.KEYS if key in table})


def read(table: Any, time_unit: str | None) -> Mandate:
    if table is None:
        return Mandate()
    table = keys.table(table, "[trading]", (), (*clocks.KEYS, "start", "volume", "benchmark"))
    if time_unit is None:
        raise InputError("[trading] needs the scenario's time_unit, such as 'hour'")
    clock = clock_in(table)
    day = clocks.hours_of(clock)
    times = table.get("start", clock.open), clock.close
    start, _ = clocks.span_after(day.start, ("start", "close"), times)
    if start >= day.end:
        raise InputError(f"start = {times[0]} is not within the day, {clock}")
    if (volume := table.get("volume")) is not None:
        checks.positive("volume", volume := checks.amount("volume", volume))
    checks.known([benchmark := table.get("benchmark", ARRIVAL)], BENCHMARKS, "benchmark", "value")
    return Mandate(clock, time_unit, float(day.elapsed(start)), volume, benchmark)


def written(mandate: Mandate) -> dict[str, Any] | None:
    """Without its time unit."""
    if (clock := mandate.clock) is None:
        return None
    day = clocks.hours_of(clock)
    start = short_time(day.part(mandate.delay, day.length).start)
    table = vars(clock) | {"breaks": [list(pause) for pause in clock.breaks], "start": start}
    table |= {"volume": mandate.volume, "benchmark": mandate.benchmark}
    return {key: value for key, value in table.items() if value is not None}
