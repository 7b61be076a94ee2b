"""The meshes in time, and the noise that is laid on them."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from mfgjax.linear.mesh import Mesh
from mfgjax.market import noise
from mfgjax.market.noise import Net

draw = jax.jit(Net.draw, static_argnums=(0, 4, 5))


@pytest.mark.parametrize(("steps", "slices"), [(1, 1), (64, 1), (50, 3), (10, 13), (20_000, 4)])
def test_every_level_has_a_node_at_each_edge_and_at_half_time(steps, slices):
    mesh = Mesh.graded(steps, slices)
    assert steps <= mesh.steps <= max(steps + 3, 8 * slices)
    for nodes, in_level in zip(mesh.levels, mesh.in_level, strict=True):
        wanted = np.append(np.arange(slices + 1) / slices, 0.5)
        assert np.abs(mesh.fractions[nodes, None] - wanted).min(axis=0).max() < 1e-12
        assert mesh.lengths @ in_level == pytest.approx(1)


@pytest.mark.parametrize("mesh", [Mesh.even(7, (2, 1)), Mesh.graded(24, 3)])
def test_levels_follow_one_brownian_path(mesh):
    every = np.asarray(noise.on_levels(mesh, np.eye(mesh.steps)[:, None]))[:-1, 0]
    finest = np.cumsum(np.diag(np.sqrt(np.diff(mesh.fractions))), axis=0)
    for nodes, in_level in zip(mesh.levels, mesh.in_level, strict=True):
        path = np.cumsum((np.sqrt(mesh.lengths)[:, None] * every)[in_level], axis=0)
        np.testing.assert_allclose(path, finest[nodes[1:] - 1], atol=1e-14)


@pytest.mark.parametrize("paths", [2, 15, 16, 31, 200, 1000, 1025, 10_000_000])
def test_paths_are_rounded_up_a_little_to_fill_the_groups(paths):
    net = Net.of(paths, 1024)
    assert paths <= net.groups * net.points <= paths * 16 / 15
    assert min(paths, 16) <= net.groups < 32 and net.points % net.width == 0


def test_each_group_is_a_sobol_net_whatever_the_batches(key):
    whole = np.asarray(Net(16, 64, 64)._normals(key, 0, 5, 2))
    parts = np.hstack([Net(16, 64, 32)._normals(key, batch, 5, 2) for batch in range(2)])
    np.testing.assert_array_equal(parts, whole)
    sobol = (64 * stats.qmc.Sobol(5, scramble=False).random(64)).astype(int)
    for strata in (64 * ndtr(whole[:5])).astype(int).reshape(5, 64, 16).T:
        assert sorted(map(tuple, strata ^ strata[0])) == sorted(map(tuple, sobol))


@pytest.mark.parametrize("steps", [24, 100])
def test_quasi_random_noise_is_standard_normal(key, steps):
    """Across groups, for one point. A hundred steps are more than there are components."""
    mesh = Mesh.graded(steps, 1)
    steps_noise, extras = draw(Net(4000, 2, 1), key, 1, mesh, 2, 3)
    normals = np.vstack([steps_noise[-mesh.steps - 1 : -1].reshape(-1, 4000), extras])
    assert np.abs(normals @ normals.T / 4000 - np.eye(len(normals))).max() < 0.09
    assert stats.kstest(normals.ravel(), "norm").pvalue > 0.001


def test_there_may_be_more_dimensions_than_sobol_has(key):
    extras = np.asarray(draw(Net(2, 4, 4), key, 0, Mesh.even(1), 1, 22_000)[1])
    assert stats.kstest(extras[stats.qmc.Sobol.MAXDIM :].ravel(), "norm").pvalue > 0.001
