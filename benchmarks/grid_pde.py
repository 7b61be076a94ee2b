"""The strongest peer for two populations and two regimes: g1's PDE on a grid, in NumPy.

It serves `regime-ou` games whose beliefs differ only in their priors. Then g1 = u(t, p) + v(t) F,
where p holds each population's probability of the second regime. u is collocated on Chebyshev
points. A grid has `points` to the power K (J - 1) nodes, so the method does not reach large games.
"""

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import expm


def _cardinal(points, at, derivative=0):
    """The matrix that takes values on the nodes to a derivative at these probabilities."""
    fit = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(points), points - 1))
    return chebyshev.chebval(2 * at - 1, chebyshev.chebder(fit, derivative, 2)).T


def _generators(game, points):
    """Each belief's generator and drift, on the vector (u at every node, v)."""
    kappa, sigma, (low, high) = float(game.kappa), float(game.sigma), np.asarray(game.levels)
    (_, up), (down, _) = np.asarray(game.generator)
    nodes, identity = (chebyshev.chebpts2(points) + 1) / 2, np.eye(points)
    p = np.array(np.meshgrid(nodes, nodes, indexing="ij")).reshape(2, -1, 1)
    first, second = (_cardinal(points, nodes, order) for order in (1, 2))
    slopes = np.array([np.kron(first, identity), np.kron(identity, first)])
    pull, gain = kappa * (low + (high - low) * p), p * (1 - p) * kappa * (high - low) / sigma**2
    bends = gain[0] ** 2 * np.kron(second, identity) + gain[1] ** 2 * np.kron(identity, second)
    diffusion = sigma**2 * (bends / 2 + gain[0] * gain[1] * np.kron(first, first))
    generators = np.zeros((2, points**2 + 1, points**2 + 1))
    drifts = np.hstack([pull[..., 0], np.full((2, 1), -kappa)])
    for k in range(2):
        speeds = up * (1 - p) - down * p + gain * (pull[k] - pull)
        generators[k, :-1, :-1] = diffusion + np.sum(speeds * slopes, axis=0)
        generators[k, :, -1] = drifts[k]
    return generators, drifts


def _split_steps(game, generators, drifts, steps):
    """Strang splitting between the exact coupling and each belief's expectation."""
    h, mobility = float(game.horizon) / steps, np.diag(0.5 / np.asarray(game.temporary_impact))
    motion = np.zeros((6, 6))  # Of the inventories, the costates and a constant drift.
    motion[:2, 2:4], motion[2:4, :2] = mobility, 2 * np.diag(game.running_penalty)
    motion[2:4, 2:4] = -np.asarray(game.permanent_impact * game.shares) @ mobility
    motion[2:4, 4:] = -np.eye(2)
    flow, expectations = expm(motion * h / 2), expm(generators * h)

    def couple(g2, g1):
        w = flow[2:4] - g2 @ flow[:2]
        back = np.linalg.inv(w[:, 2:4])
        return -back @ w[:, :2], back @ (g1 - w[:, 4:] @ drifts)

    g2, values = -2 * np.diag(game.terminal_penalty), [np.zeros_like(drifts)]
    for _ in range(steps):
        g2, g1 = couple(g2, values[-1])
        g2, g1 = couple(g2, (expectations @ g1[..., None])[..., 0])
        values.append(g1)
    return np.array(values[::-1])


def solve(game, points, steps):
    """(u, v) at the ends of equal steps, from two step lengths by Richardson's rule."""
    given = game, *_generators(game, points)
    return (4 * _split_steps(*given, 2 * steps)[::2] - _split_steps(*given, steps)) / 3


def g1(values, prices, beliefs):
    """At one time, for many states."""
    points = round((values.shape[1] - 1) ** 0.5)
    first, second = (_cardinal(points, beliefs[:, k, 1]) for k in range(2))
    u = np.einsum("ni,nj,kij->nk", first, second, values[:, :-1].reshape(2, points, points))
    return u + prices[:, None] * values[:, -1]
