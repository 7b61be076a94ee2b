"""Trading along a whole path of observed prices."""

import warnings
from typing import TYPE_CHECKING, Any, Unpack

import jax
import numpy as np

from mfgjax.execution.agent import in_numpy
from mfgjax.execution.live import as_observed, scale_for, start_trading, traders_terms
from mfgjax.foundations import checks
from mfgjax.foundations.arrays import take
from mfgjax.foundations.errors import AccuracyWarning
from mfgjax.foundations.tracing import is_traced
from mfgjax.foundations.units import short_time
from mfgjax.game.order import Order, Terms
from mfgjax.market import replay as crowds
from mfgjax.market.replay import Replay
from mfgjax.models import recorded
from mfgjax.prices import series
from mfgjax.prices.hours import Hours
from mfgjax.solver import Equilibrium, ready

if TYPE_CHECKING:
    from mfgjax.prices.days import Tape
    from mfgjax.prices.windows import Window


def replay(
    eq: Equilibrium,
    time: Any,
    price: Any,
    *,
    impacted: bool = False,
    population: int | str | None = None,
    signal: Any = None,
    volume: Any = None,
    **terms: Unpack[Terms],
) -> Replay:
    """Follow the equilibrium along one path of prices. No trade depends on a later price.

    Args:
        eq: The equilibrium.
        time: Times that rise from 0 to at most T, in the game's units; they need not be regular.
            They may be time stamps. On a clock, only those in the order's hours on the first day
            that has them are used. Otherwise the first is t = 0.
        price: The price at each time.
        impacted: By default the prices are un-impacted: those of a market without these
            populations, whose impact is then added. If true, the prices already hold that impact,
            and it is taken out before they are filtered.
        population: The trader's population, by name or position. The trader is one agent who has
            the order's limits, while all others keep their strategies. By default there is one in
            each population.
        signal: For a model that observes signals: a row for each time, and a column for each
            signal. If it and the prices have time stamps, it may have other rows, and each price
            gets the last value known by then. A gap brings an `AccuracyWarning`.
        volume: The shares that traded at each price. A cap that is a share of volume follows it.
        terms: Any fields of an `Order`, which override the game's own. The `exponent` counts in the
            trader's profit and in that of its TWAP. The trader weighs the `spread`, but no profit
            counts it.

    Returns:
        A `Replay`, with time as the first axis. If the prices leave the region on which the
        solution was fitted, there is an `AccuracyWarning`.

    Raises:
        InputError: An argument cannot be used, or the order cannot be completed within the limits.
        SolverError: `eq` is a solve that failed, or no un-impacted price explains these prices.

    Example:
        >>> import mfgjax
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> traded = mfgjax.replay(eq, time=[0, 0.1, 0.2], price=[5.0, 5.02, 4.99])
        >>> [round(held) for held in traded.inventory[:, 0].tolist()]
        [100, 30, 10]
    """
    eq = ready(eq, one_asset_for="replay")
    time, price = series.column(time), series.column(price)
    each = traders_terms(eq.game, population, terms)
    own = each[min(each)]
    if own.clock and (found := _on_clock(eq, own, time, price, volume, signal)):
        time, price, volume, signal = found
    else:
        signal, time = series.signal_at(signal, time, price), series.elapsed(time, own.time_unit)
        volume = None if volume is None else checks.on_host("volume", volume, np.shape(time))[1:]
    time, seen = crowds.checked_path(eq, time, price, signal)
    if all(x._is_plain for x in each.values()):
        scale = scale_for(eq, own, seen.price[0])
        seen = seen._replace(price=seen.price * scale)
        return as_observed(crowds.along(eq, time, seen, impacted), scale)
    time, seen = in_numpy((time, seen))
    price, signal = take(seen, 0)
    live = start_trading(
        eq, price, signal=signal, population=population, impacted=impacted, **terms
    )
    moments = [live.now]
    for i in range(1, len(time)):
        (price, signal), traded = take(seen, i), take(volume, i - 1)
        live = live.step(time[i], price, signal=signal, volume=traded)
        moments.append(live.now)
    return jax.tree.map(lambda *x: np.stack(x), *moments)


def _on_clock(
    eq: Equilibrium, terms: Order, time: Any, price: Any, volume: Any, signal: Any
) -> tuple | None:
    """The same arguments within the order's hours, if these are time stamps."""
    if not series.is_stamped(time):
        return None
    import pandas as pd  # Only those who have time stamps wait for it.

    from mfgjax.prices.days import Tape

    if not isinstance(stamps := pd.Index(time), pd.DatetimeIndex):
        return None
    values = checks.on_host("price", price, (len(stamps),))
    known = pd.Series(1.0 if is_traced(values) else np.asarray(price), stamps)
    known.attrs = getattr(price, "attrs", {})
    window = order_window(Tape.of(known, volume, signal), terms, terms._hours(eq.game.horizon))
    if window is None:
        return None
    price = values[window.day.rows[window.rows]] if is_traced(values) else window.price
    time = window.time * float(eq.game.horizon)
    return time, price, window.volume, window.signal(recorded.neutral(eq.game.market))


def order_window(tape: "Tape", terms: Order, hours: Hours) -> "Window | None":
    """Of the first day that has these hours."""
    from mfgjax.prices.windows import first_window

    assert terms.clock is not None
    if (window := first_window(tape, terms.clock, hours)) is None:
        warnings.warn(
            f"no day has prices from the order's start at {short_time(hours.start)}, so it starts "
            f"at the first price, {tape.stamps[0]}. Check the hours and the time zone",
            AccuracyWarning,
            stacklevel=4,
        )
    elif window.day.signals:
        window.day.signals.known()
    return window
