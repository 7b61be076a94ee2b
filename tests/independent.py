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


def believed_drifts(game, paths):
    def at(t, price, beliefs):
        return jax.vmap(lambda model, memory: model.drift(t, price, memory))(game.beliefs, beliefs)

    every = jax.jit(jax.vmap(jax.vmap(at), (None, 0, 0)))
    return np.asarray(every(paths.time, paths.unimpacted_price, paths.beliefs))


def simulated_g1(game, paths, k):
    """The paper's expectation for g1(0), and its standard error, from paths under belief k."""
    steps = len(paths.time) - 1
    h, back = float(game.horizon) / steps, stepwise_riccati(game, 2 * steps)[1]
    drift, z = believed_drifts(game, paths), np.asarray(paths.likelihood_ratio)
    value, z = 0, z / z[..., k : k + 1]
    for n in reversed(range(steps)):
        inside = (value + drift[:, n + 1] * h / 2) @ back[2 * n + 1].T
        value = (z[:, n + 1] / z[:, n] * inside) @ back[2 * n].T + drift[:, n] * h / 2
    return value.mean(0), value.std(0) / np.sqrt(len(value))


def first_order_gain(game, paths, k):
    """The objective's derivative along an adapted perturbation of population k's inventory.

    Paths must be under belief k. Returns it, its standard error, and the size of its first term.
    """
    time, h = np.asarray(paths.time), float(paths.time[1])
    q, rate = np.asarray(paths.inventory), np.asarray(paths.rate)
    drift, shares = believed_drifts(game, paths)[..., k], np.asarray(game.shares)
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
    gain = np.trapezoid(delta * drift + rest, time)
    return (
        gain.mean(),
        gain.std() / np.sqrt(len(gain)),
        abs(np.trapezoid(delta * drift, time).mean()),
    )


def assert_is_equilibrium(eq, key, paths, steps=100):
    game = eq.game
    for k in sorted({0, game.size - 1}):
        drawn = mfgjax.simulate(eq, key=key, paths=paths, steps=steps, under=k)
        gain, error, size = first_order_gain(game, drawn, k)
        assert abs(gain) < 4 * error < size / 4, (k, gain, error, size)
        # Other beliefs' entries are weighted by Z, which makes them far noisier than entry k.
        expected, error = simulated_g1(game, drawn, k)
        found = np.asarray(eq.g1(0.0, game.state()))
        assert np.all(np.abs(found - expected) < 4 * error), (found, expected, error)
        assert error[k] < 0.05 * np.max(np.abs(expected)), (expected, error)
