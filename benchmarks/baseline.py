"""Algorithm 1 of Casgrain and Jaimungal in plain NumPy, for two-regime `regime-ou` games.

It follows the paper, with the corrections in docs/model.md: paths under the first belief, a
monomial basis in (F, each filter, Z), the coupling frozen over each step, and `lstsq`.
"""

import itertools
import time
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm


class Result(NamedTuple):
    seconds: float  # For all the steps; scaled up from those that were timed, if only some were.
    coefficients: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    degree: int


def monomials(x, degree):
    columns = {(): np.ones(len(x))}
    for order in range(1, degree + 1):
        for term in itertools.combinations_with_replacement(range(x.shape[1]), order):
            columns[term] = columns[term[:-1]] * x[:, term[-1]]
    return np.array(list(columns.values())).T


def coupling(game, steps):
    """G at each node, from g2 by the matrix exponential restarted at every step."""
    mobility = np.diag(0.5 / np.asarray(game.temporary_impact))
    impact = np.asarray(game.permanent_impact * game.shares)
    size = len(impact)
    running = 2 * np.diag(game.running_penalty)
    hamiltonian = np.block([[0 * impact, mobility], [running, -impact @ mobility]])
    flow = expm(hamiltonian * float(game.horizon) / steps)
    g2 = [-2 * np.diag(game.terminal_penalty)]
    for _ in range(steps):
        w = np.hstack([-g2[-1], np.eye(size)]) @ flow
        g2.append(-np.linalg.solve(w[:, size:], w[:, :size]))
    return (impact + np.array(g2[::-1])) @ mobility


def simulate(game, paths, steps, rng):
    """(F, each population's probability of regime 2, Z) under the first population's belief."""
    h, kappa, sigma = float(game.horizon) / steps, float(game.kappa), float(game.sigma)
    levels, priors = np.asarray(game.levels), np.asarray(game.priors)
    transition = expm(np.asarray(game.generator) * h)
    pull, std = -np.expm1(-kappa * h), sigma * np.sqrt(-np.expm1(-2 * kappa * h) / (2 * kappa))
    regime = (rng.random(paths) < priors[0, 1]).astype(int)
    price, filters = np.full(paths, float(game.price)), np.tile(priors, (paths, 1, 1))
    z = np.ones((paths, len(priors)))
    states = np.empty((steps + 1, paths, 2 * len(priors)))
    for m in range(steps + 1):
        states[m] = np.column_stack([price, filters[..., 1], z[:, 1:]])
        change = pull * (levels[regime] - price) + std * rng.standard_normal(paths)
        likelihood = np.exp(
            -0.5 * ((change[:, None] - pull * (levels - price[:, None])) / std) ** 2
        )
        joint = filters * likelihood[:, None]
        predictive = joint.sum(-1)
        filters = (joint / predictive[..., None]) @ transition
        z, price = z * predictive / predictive[:, :1], price + change
        regime = (rng.random(paths) < transition[regime, 1]).astype(int)
    return states


def solve(game, paths=10_000, steps=3_600, degree=5, timed_steps=None, seed=0):
    """With `timed_steps`, only that many evenly spaced regressions run, for their time alone."""
    began = time.perf_counter()
    h, size, levels = float(game.horizon) / steps, game.size, np.asarray(game.levels)
    G = coupling(game, steps)
    states = simulate(game, paths, steps, np.random.default_rng(seed))
    centre, scale = states[::50].mean((0, 1)), states[::50].std((0, 1)) + 1e-12
    forward = time.perf_counter() - began

    def z(m):
        return np.column_stack([np.ones(paths), states[m, :, size + 1 :]])

    chosen = np.linspace(steps - 1, 0, timed_steps or steps).round().astype(int)
    g1, coefficients = np.zeros((paths, size)), []
    for m in chosen:
        expected_level = levels[0] + (levels[1] - levels[0]) * states[m, :, 1 : size + 1]
        drift = float(game.kappa) * (expected_level - states[m, :, :1])
        target = drift * h + (z(m + 1) / z(m) * g1) @ expm(G[m] * h).T
        basis = monomials((states[m] - centre) / scale, degree)
        coefficients.append(np.linalg.lstsq(basis, target, rcond=None)[0])
        g1 = basis @ coefficients[-1]
    backward = (time.perf_counter() - began - forward) * steps / len(chosen)
    return Result(forward + backward, np.array(coefficients[::-1]), centre, scale, degree)
