"""g1 as coefficients on a time grid, and its value at any time in between."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, single_precision
from mfgjax.game import Game, State
from mfgjax.solver import grid, world
from mfgjax.solver.bases import Basis
from mfgjax.solver.riccati import Coupling
from mfgjax.solver.scheme import per_trader


class Slice(NamedTuple):
    """g1 at one time: coefficients of the basis, and of each trader's drift."""

    t: Float[Array, "*T"]
    of_basis: Float[Array, "*T R M"]
    of_drift: Float[Array, "*T R R"]


class Table(eqx.Module):
    times: Float[Array, "T"]
    coefficients: Float[Array, "T R M"]
    steady: Float[Array, "T R R"]
    basis: Basis
    #: How many nodes the interpolation in time uses.
    width: int = eqx.field(static=True, default=4)

    def slices(
        self, coupling: Coupling, times: Float[Array, "N"], steady: Float[Array, "N R R"]
    ) -> Slice:
        """Interpolate, given the exact g1 for a constant drift at each time.

        That part of g1 holds the layer at T. It is taken out first and put back exactly.
        """

        def one(t: Scalar, steady: Array) -> Slice:
            nodes, weights = grid.stencil(self.times, t, self.width)
            weights = weights[:, None, None]
            missed = steady - jnp.sum(weights * self.steady[nodes], axis=0)
            if single_precision():  # Well before the layer, this would only add rounding.
                missed *= (coupling.horizon - t) * coupling.stiffness() < 24
            return Slice(t, jnp.sum(weights * self.coefficients[nodes], axis=0), missed)

        return jax.vmap(one)(times, steady)

    def g1(self, game: Game, coupling: Coupling, at: Slice, state: State) -> Float[Array, "R"]:
        drift = per_trader(coupling, world.drifts(game, at.t, state), drift=True)
        return at.of_basis @ self.basis(game, at.t, state) + at.of_drift @ drift
