"""Trade a scenario's equilibrium along observed prices.

The replay keeps to the scenario's hours, or else starts at the first price, or at --start. It ends
at the horizon, or at the first long gap that is no stated break. The prices are taken to be
un-impacted: those of a market without the scenario's populations, whose permanent impact is added
to give the price at which they trade.
"""

import argparse
from typing import Any

from mfgjax.cli import options as shared, orders, reading, runtime
from mfgjax.cli.output import Output, records, say, stage
from mfgjax.foundations.errors import InputError

_IMPACTED = "S, which holds the populations' impact"
_UNIMPACTED = "F, to which the populations' impact is added"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_scenario(parser)
    shared.add_prices(parser)
    parser.add_argument(
        "--start", metavar="TIME", help="such as '2025-05-12 13:30', in the zone that is printed"
    )
    orders.add_time_unit(parser)
    orders.add_limits(parser, "the first")
    parser.add_argument(
        "--impacted", action="store_true", help="the prices already hold the populations' impact"
    )
    shared.add_runtime(parser, "replay.csv and replay.png")


def _moment(start: str, stamps: Any) -> Any:
    """The time that --start names, among these."""
    import pandas as pd

    try:
        moment: Any = pd.to_datetime(start, format="ISO8601")
    except ValueError:
        moment = pd.NaT
    if moment is pd.NaT or (moment.tz and not stamps.tz):
        raise InputError(f"--start {start} must be a time like the file's first, {stamps[0]}")
    if moment.tz:
        return moment
    passes = [moment.tz_localize(stamps.tz, is_summer, "NaT") for is_summer in (True, False)]
    if passes[0] is pd.NaT:
        raise InputError(f"--start {start}: clocks in {stamps.tz} skipped it for daylight saving")
    if passes[0].utcoffset() != passes[1].utcoffset():
        raise InputError(
            f"--start {start} comes twice in {stamps.tz}, as the clocks go back: write "
            f"'{min(passes)}' for the first time, or '{max(passes)}' for the second"
        )
    return passes[0]


def _from(prices: Any, start: str | None) -> Any:
    if start is None:
        return prices
    later = prices[prices.index >= _moment(start, prices.index)]
    if len(later) < 2:
        raise InputError(
            f"--start {start} leaves fewer than two prices: the last is at {prices.index[-1]}"
        )
    return later


def _stretch(
    options: argparse.Namespace, game: Any, terms: Any, bars: Any, signal: Any
) -> tuple[Any, dict[str, Any]]:
    """The time stamps that are replayed, and the arguments of `replay` at each."""
    import numpy as np

    from mfgjax.execution.replay import order_window
    from mfgjax.models import recorded
    from mfgjax.prices.days import Tape
    from mfgjax.prices.timeline import Timeline

    horizon, tape = float(game.horizon), Tape.of(bars, None, signal)
    timeline = Timeline.of(bars, None, terms.time_unit, options.longest_step)
    hours = terms.clock and _hours(options.start, terms, horizon, tape.stamps[:1])
    if window := hours and order_window(tape, terms, hours):
        time = window.time * hours.length / terms._seconds(1)
        used = slice(1 + len(timeline._replace(time=time[1:]).sessions()[0]))
        order, signal = window.day.session.order, window.signal(recorded.neutral(game.market))
        given = {"time": time, "price": window.price, "signal": signal}
        given["volume"] = None if window.volume is None else np.append(0, window.volume)
        stamps = window.day.stamps_at(order.at(window.time[used] * order.length))
        return stamps, {name: x[: len(stamps)] for name, x in given.items() if x is not None}
    first, time = timeline.first_stretch(horizon)
    if first:
        say(f"starting at {bars.index[first]}, the first price that another follows in time")
    bars = bars.iloc[first : first + len(time)]
    return bars.index, {
        "time": time,
        "price": bars["close"],
        "signal": signal,
        "volume": bars.get("volume"),
    }


def _hours(start: str | None, terms: Any, horizon: float, first: Any) -> Any:
    """The order's. A --start that names a time at which the market is open moves them there."""
    from mfgjax.prices import sessions
    from mfgjax.prices.clock import hours_of

    day = hours_of(terms.clock)
    now = sessions.seconds(first)[0]
    for session in sessions.around(first, terms.clock, day) if ":" in (start or "") else ():
        if session.order.is_open(now):
            return day.part(float(session.order.elapsed(now)), terms._length(horizon))
    return terms._hours(horizon)


def execute(options: argparse.Namespace, output: Output) -> None:
    job = runtime.Job.of(options, output)
    import jax
    import numpy as np

    from mfgjax.execution.replay import replay
    from mfgjax.game.order import terms_for
    from mfgjax.io import reports
    from mfgjax.plots import market

    game, k = job.scenario.game, orders.population(options, job.scenario)
    terms = orders.terms(options, job.scenario, "spread", "exponent")
    terms |= {"time_unit": orders.time_unit(options, job.scenario), "clock": reading.clock(options)}
    own = terms_for(game.order, k, terms)
    bars, signal = orders.market(options, job.scenario)
    stamps, given = _stretch(options, game, own, _from(bars, options.start), signal)
    if (last := given["time"][-1]) < 0.99 * (horizon := float(game.horizon)):
        say(f"the prices end at t = {last:g} of {horizon:g}, so some inventory may remain")
    if not own.from_arrival:  # A solution is fitted around its opening price.
        game = game.replace(price=np.asarray(given["price"])[0])
    eq = job._replace(scenario=job.scenario._replace(game=game)).solve()
    with stage("replaying"):
        result = replay(eq, **given, impacted=options.impacted, population=k, **terms)
        result = jax.device_get(result)

    final = result._position()
    start, end = str(stamps[0]), str(stamps[-1])
    meaning = _IMPACTED if options.impacted else _UNIMPACTED
    title = f"From {start} to {end}, with the prices taken as {meaning}:"
    output.result({"start": start, "end": end, "populations": records(final)}, title, final)
    output.csv("replay.csv", reports.trades(stamps, result))
    output.figure("replay.png", lambda: market.replay(result))
