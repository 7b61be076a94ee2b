"""Planning an order, and trading it live."""

import functools
import itertools

import jax
import numpy as np
from games import load
from measure import timed

import mfgjax

LIMITS = {"max_rate": 28, "one_way": True}


def orders(quick):
    """Each beside the same work without limits or fills, on a day's sale among two crowds."""
    eq, key = mfgjax.solve(load("desk")), jax.random.key(0)
    prices = itertools.cycle(180 + 0.05 * np.random.default_rng(0).standard_normal(100))

    def stepper(inventory, **limits):
        def opening():
            return mfgjax.start_trading(eq, 180.0, population="desk", **limits)

        live = functools.cache(opening)
        return lambda: live().step(60.0, next(prices), inventory).now

    cases = {
        "schedule": (
            lambda: mfgjax.schedule(eq, "desk", key=key).inventory,
            lambda: mfgjax.schedule(eq, "desk", key=key, **LIMITS).inventory,
            3,
        ),
        "live.step": (stepper(None), stepper(499_000.0, **LIMITS), 100 if quick else 1000),
    }
    for name, (free, limited, repeats) in cases.items():
        _, seconds, wait = timed(limited, repeats)
        _, baseline, _ = timed(free, repeats)
        yield {
            "case": name,
            "first seconds": wait + seconds,
            "warm seconds": seconds,
            "without limits": baseline,
            "ratio": seconds / baseline,
        }
