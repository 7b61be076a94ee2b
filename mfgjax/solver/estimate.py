"""The error of a solution, estimated from fresh paths and a finer grid.

The error of g1 obeys the same backward equation as g1, driven by the amount by which g1 misses
that equation. So the miss is measured at states that the fit has not seen, with steps of half
the length, and is carried back along each path. This sees the time step, the basis, sampling
noise and the interpolation between nodes alike, whichever method made the solution.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, epsilon, take
from mfgjax.foundations.kernels import product
from mfgjax.game import Game, State
from mfgjax.lanes import over_paths
from mfgjax.solver.methods.lsmc import look_ahead
from mfgjax.solver.riccati import Coupling
from mfgjax.solver.scheme import Schedule, Steps, step_back
from mfgjax.solver.table import Slice, Table


def error(
    game: Game,
    coupling: Coupling,
    table: Table,
    fine: Schedule,
    paths: State,
    noise: Float[Array, "S W N"],
    nodes: int,
) -> Scalar:
    """The paper's measure of error, at its worst time and population.

    `paths` are on every second node of the `fine` schedule.
    """
    game, coupling, table, fine, paths = jax.lax.stop_gradient((game, coupling, table, fine, paths))
    count = len(fine.times) - 1
    slices = table.slices(coupling, fine.times, fine.steady)

    def miss(given: tuple[Steps, Slice, State, Array]) -> tuple[Array, Array]:
        step, at, states, noise = given

        def one(state: State, noise: Array) -> tuple[Array, ...]:
            outlook = look_ahead(game, coupling, step, state, nodes, noise)
            ahead = jax.vmap(jax.vmap(table.g1, (None, None, None, 0)), (None, None, 0, 0))
            next_g1 = ahead(game, coupling, take(at, slice(1, None)), outlook.states)
            return table.g1(game, coupling, take(at, 0), state), next_g1, *outlook[1:]

        g1, *outlook = over_paths(one, states, noise)
        return step_back(step, *outlook) - g1, jnp.mean(jnp.abs(g1), axis=1)

    def carry_back(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        back, missed = given
        here = missed + jnp.sum(product(back, later), axis=0)
        return jnp.stack([here, later[0]]), jnp.mean(jnp.abs(here), axis=1)

    index = np.arange(count)
    around = take(slices, np.minimum(index[:, None] + np.arange(3), count))
    given = fine.steps, around, take(paths, (index + 1) // 2), noise[index // 2]
    misses, sizes = jax.lax.map(miss, given, batch_size=math.gcd(count, 16))
    back = product(fine.steps.outer, fine.steps.inner)
    _, errors = jax.lax.scan(
        carry_back, jnp.zeros((2, *misses.shape[1:])), (back, misses), reverse=True
    )

    # While all paths are still at the opening state, g1 may pass through zero there.
    early = (fine.times[:-1] < 0.25 * game.horizon)[:, None]
    usual = jnp.max(jnp.where(early, sizes, 0), axis=0)
    sizes = jnp.maximum(sizes, jnp.where(early, usual / 4, 0))
    sizes = jnp.maximum(sizes, 1e3 * epsilon() * jnp.max(sizes, axis=1, keepdims=True))
    relative = jnp.max(errors / jnp.maximum(sizes, 1e-30))
    return relative + epsilon() * coupling.stiffness() * game.horizon  # Rounding in the flows.


def of_tabulation(coupling: Coupling, table: Table, coarse: Table) -> Scalar:
    """For an exact solution: how much its coefficients differ on a grid of half the steps."""
    table, coarse = jax.lax.stop_gradient((table, coarse))
    gap = jnp.abs(coarse.slices(coupling, table.times, table.steady).of_basis - table.coefficients)
    at_shared_nodes = jnp.max(gap[::2], axis=(0, 1))
    size = jnp.max(jnp.abs(table.coefficients), axis=(0, 1))
    return jnp.max(at_shared_nodes / jnp.maximum(size, 1e-6 * jnp.max(size) + 1e-30)) / 7
