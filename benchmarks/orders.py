"""Planning an order, trading it live, and back-testing it."""

import functools
import itertools
import warnings

import jax
import numpy as np
import pandas as pd
from desks import bars, order
from games import load
from measure import timed

import mfgjax

LIMITS = {"max_rate": 28, "one_way": True}
CONCAVE = {"exponent": 0.6, "spread": 0.04}


def orders(quick):
    """On a day's sale among two crowds. Limits stand beside none, and a power law beside a line."""
    eq, key = mfgjax.solve(load("desk")), jax.random.key(0)
    prices = itertools.cycle(180 + 0.05 * np.random.default_rng(0).standard_normal(100))

    def planner(**terms):
        return lambda: mfgjax.schedule(eq, "desk", key=key, **terms).inventory

    def stepper(filled, **terms):
        live = functools.cache(lambda: mfgjax.start_trading(eq, 180.0, population="desk", **terms))
        return lambda: live().step(60.0, next(prices), filled=filled).now

    steps = 100 if quick else 1000
    cases = {
        "schedule": (planner(**LIMITS), planner(), 3),
        "schedule, power law": (planner(**LIMITS, **CONCAVE), planner(**LIMITS), 3),
        "live.step": (stepper(1000, **LIMITS), stepper(None), steps),
        "live.step, power law": (
            stepper(1000, **LIMITS, **CONCAVE),
            stepper(1000, **LIMITS),
            steps,
        ),
    }
    for name, (call, simpler, repeats) in cases.items():
        _, seconds, wait = timed(call, repeats)
        _, baseline, _ = timed(simpler, repeats)
        yield {
            "case": name,
            "first seconds": wait + seconds,
            "warm seconds": seconds,
            "baseline": baseline,
            "ratio": seconds / baseline,
        }


def backtests(quick):
    """Minute bars with volume, for a desk with limits, a power law and a signal."""
    eq, _ = order(("[order]", "[signal]\nlevels_bp = [-50, 50]\nhalf_life_minutes = 120\n[order]"))
    for days in (5, 21) if quick else (21, 63, 252):
        table = bars(pd.bdate_range("2024-01-02", periods=days).date, minutes=1)
        call = functools.partial(mfgjax.backtest, eq, "desk", table)
        with warnings.catch_warnings(action="ignore", category=mfgjax.AccuracyWarning):
            _, seconds, wait = timed(call, 1)
        yield {
            "days": days,
            "first seconds": wait + seconds,
            "warm seconds": seconds,
            "a day": seconds / days,
        }
