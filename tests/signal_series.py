"""Seeded prices and signals, at steps of 1: signals that foretell nothing, and ones that do."""

import numpy as np
from scipy.signal import lfilter

STEPS = 1500
TIME = np.arange(STEPS + 1.0)


def reverting(rng, decay, steps=STEPS):
    """With a variance of one."""
    kept = np.exp(-decay)
    shocks = rng.normal(size=steps + 1) * np.append(1, np.full(steps, np.sqrt(1 - kept**2)))
    return lfilter([1], [1, -kept], shocks)


def wild(rng):
    """Moves with fat tails, whose volatility changes by a factor of ten or so."""
    return rng.standard_t(3, STEPS) * np.exp(0.6 * reverting(rng, 0.01)[1:])


def prices(moves):
    return 100 + 0.01 * np.cumulative_sum(moves, include_initial=True)


def foretold(rng, noise, decay=0.05, loading=0.2):
    """Prices and a signal, which moves ten times between one price and the next."""
    fine = reverting(rng, decay / 10, 10 * STEPS)
    drift = loading * (fine[1:] + fine[:-1]).reshape(STEPS, 10).mean(axis=1) / 2
    return prices(noise + drift), fine[::10]


#: From the moves, which they do not foretell.
USELESS = {
    "independent": lambda rng, moves: reverting(rng, 0.05),
    "slower than the series": lambda rng, moves: reverting(rng, 0.0005),
    "fast, with fat tails": lambda rng, moves: lfilter(
        [1], [1, -0.5], rng.standard_t(3, STEPS + 1)
    ),
    "momentum": lambda rng, moves: lfilter([1], [1, -0.98], np.append(0, moves)),
    "recent volatility": lambda rng, moves: lfilter([1], [1, -0.9], np.append(0, np.abs(moves))),
    "the price itself": lambda rng, moves: prices(moves),
}
