"""Answers computed in NumPy and SciPy, with none of the solver's code."""

import jax
import numpy as np
from scipy.linalg import expm

import mfgjax


def stepwise_riccati(game, steps):
    """g2 at each node and g1's step back, from the matrix exponential restarted at every step."""
    size, shares = game.size, np.asarray(game.shares)
    J = np.linalg.inv(2 * np.diag(game.temporary_impact) + np.asarray(game.crowd_impact) * shares)
    impact = np.asarray(game.permanent_impact) * shares
    H = np.block([[0 * J, J], [2 * np.diag(game.running_penalty), -impact @ J]])
    flow = expm(H * float(game.horizon) / steps)
    g2, back = [-2 * np.diag(game.terminal_penalty)], []
    for _ in range(steps):
        W = np.hstack([-g2[-1], np.eye(size)]) @ flow
        back.append(np.linalg.inv(W[:, size:]))
        g2.append(-back[-1] @ W[:, :size])
    return np.array(g2[::-1]), np.array(back[::-1])


def discrete_nash(game, starts, steps):
    """Each agent's inventory, if rates are constant over a step and there is no signal.

    With u(j) for what agent j buys in each step, agent i's objective is a quadratic. Its part in
    u(i) and u(j) is `cross`, from marking q(T) and paying for each trade at the step's middle.
    """
    game = jax.tree.map(np.asarray, game)
    kinds, h = np.repeat(np.arange(game.size), game.agents.astype(int)), game.horizon / steps
    lag = h * (np.arange(steps)[:, None] - np.arange(steps))
    past = (1 + np.sign(lag)) / 2  # How much of each step's trade is done by each step's middle.
    thin = np.diag(np.repeat(1 / game.liquidity, steps // len(game.liquidity))) / h

    def blocks(i, k):
        def kernel(lag, n):
            fading = np.exp(-np.abs(lag)[..., None] * game.resilience) @ game.transient_impact
            return (game.permanent_impact[k, n] + fading) / len(kinds)

        marks = [kernel(lag[-1] + h / 2, n) for n in kinds]
        cross = [
            mark - past * kernel(lag, n) - game.crowd_impact[n] * thin / len(kinds)
            for n, mark in zip(kinds, marks, strict=True)
        ]
        holding = game.running_penalty[k] * h * past.T
        own = game.temporary_impact[k] * thin + holding @ past + game.terminal_penalty[k]
        cross[i] = cross[i] + cross[i].T - 2 * own
        return cross, starts[i] * (2 * holding.sum(1) + 2 * game.terminal_penalty[k] - marks[i])

    rows, right = zip(*map(blocks, range(len(kinds)), kinds), strict=True)
    bought = np.linalg.solve(np.block(list(rows)), np.concatenate(right)).reshape(-1, steps)
    return np.vstack([starts, starts + bought.cumsum(1).T])


@jax.jit
def believed_drifts(paths):
    def at(t, price, beliefs):
        each = jax.vmap(lambda model, memory: model.drift(t, price, memory))
        return each(paths.game.beliefs, beliefs)

    every = jax.vmap(jax.vmap(at), (None, 0, 0))
    return every(paths.time, paths.unimpacted_price, paths.beliefs)


def simulated_g1(game, paths, drift, k):
    """On each path under belief k, the quantity whose expectation the paper gives for g1(0)."""
    steps = len(paths.time) - 1
    h, back = float(game.horizon) / steps, stepwise_riccati(game, 2 * steps)[1]
    value, z = 0, paths.likelihood_ratio / paths.likelihood_ratio[..., k : k + 1]
    for n in reversed(range(steps)):
        inside = (value + drift[:, n + 1] * h / 2) @ back[2 * n + 1].T
        value = (z[:, n + 1] / z[:, n] * inside) @ back[2 * n].T + drift[:, n] * h / 2
    return value


def first_order_gain(game, paths, drift, k):
    """The objective's derivative along an adapted perturbation of population k's inventory.

    Paths must be under belief k. Returns it and its first term, on each path.
    """
    time, h, q, rate = paths.time, paths.time[1], paths.inventory, paths.rate
    drift, shares = drift[..., k], np.asarray(game.shares)
    signal = (
        np.cumsum(drift + np.roll(drift, 1, axis=1), axis=1) * h / 2
        - (drift[:, :1] + drift[:, -1:]) * h / 2
    )
    bump, slope = (
        np.sin(np.pi * time / time[-1]),
        np.pi / time[-1] * np.cos(np.pi * time / time[-1]),
    )
    delta, delta_rate = bump * (1 + 20 * signal), slope * (1 + 20 * signal) + 20 * bump * drift
    pushed = rate @ (np.asarray(game.permanent_impact)[k] * shares)
    paid = 2 * float(game.temporary_impact[k]) * rate[..., k] + rate @ (
        np.asarray(game.crowd_impact) * shares
    )
    rest = delta * (pushed - 2 * float(game.running_penalty[k]) * q[..., k]) - delta_rate * paid
    return np.trapezoid(delta * drift + rest, time), np.trapezoid(delta * drift, time)


def assert_is_equilibrium(eq, key, batches):
    """On batches of 2,000 paths, which is quicker than on all at once."""
    game = eq.game

    def batch(key, k):
        paths = mfgjax.simulate(eq, key=key, paths=2000, steps=60, under=k)
        given = game, *jax.device_get((paths, believed_drifts(paths))), k
        return np.column_stack([*first_order_gain(*given), simulated_g1(*given)])

    for k in sorted({0, game.size - 1}):
        values = np.vstack([batch(key, k) for key in jax.random.split(key, batches)])
        (gain, size, *expected), errors = values.mean(0), values.std(0) / np.sqrt(len(values))
        assert abs(gain) < 4 * errors[0] < abs(size) / 4, (k, gain, errors[0], size)
        # Other beliefs' entries are weighted by Z, which makes them far noisier than entry k.
        found, error = np.asarray(eq.g1(0.0, game.state())), errors[2:]
        assert np.all(np.abs(found - expected) < 4 * error), (found, expected, error)
        assert error[k] < 0.05 * np.max(np.abs(expected)), (expected, error)
