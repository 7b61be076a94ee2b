"""A simulated figure is within its stated errors, or there is a warning."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import mfgjax
from mfgjax.linear.spacing import Spacing

pytestmark = pytest.mark.usefixtures("optimised")
solve_with_frozen_sizes = jax.jit(mfgjax.solve)


def objective(eq, key, steps=None):
    return mfgjax.statistics(eq, key=key, paths=200, steps=steps, names=["objective"])


def agree(one, other):
    error = np.hypot(one.standard_error["objective"], other.standard_error["objective"])
    return np.all(np.abs(one.value["objective"] - other.value["objective"]) < 4 * error)


@pytest.mark.parametrize(("steps", "slices"), [(2, 1), (7, 1), (12, 1), (15, 3), (10, 4), (4, 4)])
def test_uneven_steps_follow_the_same_brownian_path(steps, slices):
    spacing, normals = Spacing.of(steps, slices, uneven=True), np.eye(steps + 2, steps, -1)
    noise = sum(np.asarray(spacing.mixing)[:, [i]] * normals[i : i + steps] for i in range(3))
    np.testing.assert_allclose(noise @ noise.T, np.eye(steps), atol=1e-15)
    path = np.cumsum(np.sqrt(np.diff(spacing.times) * steps)[:, None] * noise, axis=0)
    shared = np.isclose(spacing.times[1:] * steps, np.arange(1, steps + 1))
    assert steps / 2 <= shared.sum() < steps and shared[-1]
    np.testing.assert_allclose(path[shared], np.tri(steps)[shared], atol=1e-12)


def price_variance(model):
    """At t = 1, from the moments of the price in each regime, which obey a linear equation."""
    kappa, switching, one = float(model.kappa), np.asarray(model.generator).T, np.eye(2)
    pull = kappa * np.diag(model.levels - model.price)
    motion = np.block(
        [
            [switching, 0 * one, 0 * one],
            [pull, switching - kappa * one, 0 * one],
            [float(model.sigma) ** 2 * one, 2 * pull, switching - 2 * kappa * one],
        ]
    )
    _, mean, square = (expm(motion)[:, :2] @ np.asarray(model.prior)).reshape(3, 2).sum(1)
    return square - mean**2
