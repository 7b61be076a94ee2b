"""A plain order and made-up price files with the faults of real ones, in data/desk."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from games import DATA

import mfgjax

FILES = DATA / "desk"
BUY = ('"sell"', '"buy"')
SHORT_DAY = 'close = "16:00"', 'close = "15:00"'
LUNCH = "[desk]", '[desk]\nbreaks = [["11:30", "13:00"]]'


def text(*changes):
    """plain.toml, with pairs of old and new text."""
    found = (FILES / "plain.toml").read_text()
    for old, new in changes:
        assert old in found
        found = found.replace(old, new, 1)
    return found


def written(*changes):
    Path("desk.toml").write_text(text(*changes))
    return "desk.toml"


def in_order(line):
    return "[order]", f"[order]\n{line}"


@functools.cache
def order(*changes):
    """Its equilibrium and its terms."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "desk.toml")).write_text(text(*changes))
        return mfgjax.solve(mfgjax.load(path)), mfgjax.load_terms(path)


def flat(drift):
    return mfgjax.RegimeDrift(price=100.0, generator=[[0]], prior=[1], sigma=0.3, drifts=[drift])


def lone(a, phi, drift=0.0, psi=np.inf, order=1.0, horizon=1.0, impact=0.0):
    trader = mfgjax.Population("desk", 1, a, phi, psi, order)
    return mfgjax.solve(mfgjax.Game(horizon, flat(drift), [trader], impact, players="finite"))


def prices(name):
    return mfgjax.read_prices(FILES / f"{name}.csv")


def bars(dates, seed=0, minutes=5, hours=("09:30", "16:00"), zone=None):
    """Stamped at their start, with a volume that is noisy, and highest at both ends of the day."""
    rng, step = np.random.default_rng(seed), f"{minutes}min"
    days = [
        pd.date_range(*(f"{date} {x}" for x in hours), freq=step, tz=zone)[:-1] for date in dates
    ]
    index, count = days[0].append(days[1:]).rename("time"), len(days[0])
    close = 100 * np.exp(np.cumsum(rng.normal(0, 0.01 / count**0.5, len(index))))
    shape = np.tile(0.6 + 1.2 * np.linspace(-1, 1, count) ** 2, len(days))
    volume = np.round(8e6 / count * shape * rng.lognormal(-0.08, 0.4, len(index)))
    return pd.DataFrame({"close": close, "volume": volume}, index)


def with_prints(table, times, seed=0):
    """With small trades at wild prices, at these times of each day."""
    rng, dates = np.random.default_rng(seed), sorted(set(table.index.date))
    index = pd.DatetimeIndex([f"{date} {time}" for date in dates for time in times], name="time")
    more = {"close": rng.uniform(90, 110, len(index)), "volume": rng.integers(1, 900, len(index))}
    return pd.concat([table, pd.DataFrame(more, index.tz_localize(table.index.tz))]).sort_index()


def live_holdings(eq, day, share, **terms):
    """Of a live trader on one day's rows, who gets at most this share of each one's volume. There
    is one for each time on the game's clock."""
    signal = day["signal"].to_numpy() if "signal" in day else [None] * len(day)
    live = mfgjax.start_trading(eq, day.close.iloc[0], population=0, signal=signal[0], **terms)
    held, last = {0.0: float(live.now.inventory[0])}, day.index[0]
    for i, (time, row) in enumerate(day.iloc[1:].iterrows(), start=1):
        before, most = float(live.now.inventory[0]), share * row.volume
        trade = np.clip(live.now.rate[0] * ((time - last) / pd.Timedelta("1h")), -most, most)
        after = before + trade
        if terms.get("one_way", True):
            after = np.clip(after, min(before, 0), max(before, 0))
        given = {"volume": row.volume, "signal": signal[i]}
        live, last = live.step(time, row.close, inventory=after, **given), time
        held[float(live.now.time)] = after
    return np.array(list(held.values()))
