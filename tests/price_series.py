"""Seeded price series at steps of 1: those that hold no regimes, and those that do."""

import numpy as np

COUNT = 1500


def _walk(moves):
    return 100 * np.exp(np.append(0, np.cumsum(moves)) / 1000)


def _split(rng):
    price = _walk(rng.standard_normal(COUNT))
    price[rng.integers(50, COUNT - 50) :] /= 2
    return price


def _bounce(rng):
    """Trades at the bid or the ask, which lie from half a usual move to twenty apart."""
    half_spread = 0.05 * np.exp(rng.uniform(np.log(0.5), np.log(20)))
    return _walk(rng.standard_normal(COUNT)) + half_spread * rng.choice([-1, 1], COUNT + 1)


def _regimes(rng, kappa, drift, stay):
    signs = rng.choice([-1, 1]) * np.cumprod(np.where(rng.random(COUNT) < 1 / stay, -1, 1))
    price = [0.0]
    for push in drift * signs + rng.standard_normal(COUNT):
        price.append((1 - kappa) * price[-1] + push)
    return 100 + np.array(price) / 10


NULLS = {
    "Gaussian": lambda rng: _walk(rng.standard_normal(COUNT)),
    "fat tails": lambda rng: _walk(rng.standard_t(2.5, COUNT)),
    "changing volatility": lambda rng: _walk(
        rng.standard_normal(COUNT) * np.exp(rng.standard_normal(COUNT // 50)).repeat(50)
    ),
    "a split": _split,
    "bid-ask bounce": _bounce,
}
#: Each with the model to fit. They are so faint that BIC alone sometimes misses them.
REGIMES = {
    "slow levels": ("regime-ou", lambda rng: _regimes(rng, 0.05, 0.55, 200)),
    "fast levels": ("regime-ou", lambda rng: _regimes(rng, 0.2, 0.58, 50)),
    "slow drifts": ("regime-drift", lambda rng: _regimes(rng, 0, 0.23, 150)),
    "fast drifts": ("regime-drift", lambda rng: _regimes(rng, 0, 0.38, 15)),
}
