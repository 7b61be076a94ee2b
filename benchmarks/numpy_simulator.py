"""A vectorised NumPy simulator of `market`, as a researcher would write one.

It is given every matrix that no path enters, and has the cheap draw and the drift in place of dF.
Its paths are independent, and it neither extrapolates nor checks its steps.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import expm

from mfgjax.linear.mesh import Mesh
from mfgjax.market.crowd import Strategy
from mfgjax.solver.chebyshev import _degrees


class Market(NamedTuple):
    game: object
    basis: object
    rows: object
    g2: object
    transitions: object

    @staticmethod
    def of(eq, steps):
        discretisation = Strategy.of(eq._solution).on_mesh(Mesh.even(steps))
        return Market(
            *jax.device_get(
                (
                    eq.game,
                    eq.tables[0].basis,
                    discretisation.g1.factors[0],
                    discretisation.g2,
                    discretisation.transitions,
                )
            )
        )

    def g1(self, i, price, beliefs):
        """`beliefs` has the axes population, regime and path."""
        model, basis, at = self.game.market, self.basis, self.rows
        first, second = basis.margins.T[..., None]
        low, high = np.log(second / (1 + first)), np.log((1 + second) / first)
        odds = np.log((beliefs[:, 1] + second) / (beliefs[:, 0] + first))
        one, other = chebvander((2 * odds - high - low) / (high - low), basis.degree).mT
        m, n = _degrees(2, basis.degree).T
        products, moved = one[m] * other[n], (price - model.price) / basis.price_scale
        with_price = moved * products[: at.of_basis.shape[-1] - len(products) - 2]
        parts = products[:1], with_price[:1], products[1:], with_price[1:], beliefs[:, 1]
        functions = np.vstack(parts)
        drifts = model.kappa * (model.levels @ beliefs - price)
        return at.of_basis[i] @ functions + at.of_drift[i] @ drifts


def _under(market, measure, noise):
    """Each path's half-time inventories, objectives and last price. The truth is measure K."""
    game, transitions, model, size = (
        market.game,
        market.transitions,
        market.game.market,
        market.game.size,
    )
    (steps, paths), h = noise.shape, float(transitions.length[0])
    half, reach = expm(model.generator * h / 2).T, -np.expm1(-model.kappa * h)
    variance = model.sigma**2 * -np.expm1(-2 * model.kappa * h) / (2 * model.kappa)
    impacts = np.vstack([game.permanent_impact, game.true_permanent_impact])
    impact = impacts[measure] * game.agents / game.agents.sum()
    a, phi = game.temporary_impact[:, None], game.running_penalty[:, None]

    price = np.full(paths, model.price)
    beliefs = np.repeat(np.vstack([game.beliefs.prior, model.prior])[..., None], paths, axis=2)
    held = np.repeat(game.inventory_mean[:, None], paths, axis=1)
    g1 = market.g1(0, price, beliefs[:size])
    rate = (g1 + market.g2[0] @ held) / (2 * a)

    def reward():
        drift = model.kappa * (model.levels @ beliefs[measure] - price) + impact @ rate
        return held * (drift - phi * held) - a * rate**2

    objective = h / 2 * reward()
    for i in range(steps):
        means, predicted = (model.levels[:, None] - price) * reach, half @ beliefs
        mean = np.sum(predicted[measure] * means, axis=0)
        spread = np.sum(predicted[measure] * (means - mean) ** 2, axis=0)
        change = mean + np.sqrt(variance + spread) * noise[i]
        joint = predicted * np.exp(-((change - means) ** 2) / (2 * variance))
        price, beliefs = price + change, half @ (joint / joint.sum(axis=1, keepdims=True))
        earlier, g1 = g1, market.g1(i + 1, price, beliefs[:size])
        held, rate = np.split(
            transitions.forward[i] @ held
            + transitions.early[i] @ earlier
            + transitions.late[i] @ g1,
            2,
        )
        objective += (h if i + 1 < steps else h / 2) * reward()
        if 2 * (i + 1) == steps:
            half_time = held
    return half_time, objective, price + impact @ (held - game.inventory_mean[:, None])


def statistics(market, seed, paths):
    """Three statistics, by name. The objective leaves out its constant parts."""
    size = market.game.size
    noise = np.random.default_rng(seed).standard_normal((len(market.transitions.length), paths))
    half_time, _, price = _under(market, size, noise)
    return {
        "half_time_inventory": half_time.mean(axis=1),
        "objective": np.array([_under(market, k, noise)[1][k].mean() for k in range(size)]),
        "price_variance": price.var(ddof=1),
    }
