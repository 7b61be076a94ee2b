"""g1 as coefficients on a time grid, and its value at any time in between."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, single_precision
from mfgjax.foundations.kernels import applied
from mfgjax.foundations.modules import Module
from mfgjax.game import Parameters, State
from mfgjax.linear import System
from mfgjax.solver import dynamics
from mfgjax.solver.bases import Basis
from mfgjax.solver.coupling import Coupling
from mfgjax.solver.interpolation import WIDTH, Stencil

_LAYER = 24  # How long the layer at a slice's end lasts, in units of one over the stiffness.


class G1Row(NamedTuple):
    """g1 at one time: coefficients of the basis, and of the drift as `System.signal` has it."""

    t: Float[Array, "*T"]
    of_basis: Float[Array, "*T Y M"]
    of_drift: Float[Array, "*T Y Z"]


class G1Table(Module):
    times: Float[Array, "T"]
    coefficients: Float[Array, "T Y M"]
    steady: Float[Array, "T Y Z"]
    basis: Basis
    #: How many nodes the interpolation in time uses.
    width: int = eqx.field(static=True)
    #: The nodes that it does not reach across.
    breaks: tuple[int, ...] = eqx.field(static=True, default=())

    @staticmethod
    def of(coupling: Coupling, coefficients: Float[Array, "T Y M"], basis: Basis) -> "G1Table":
        breaks = coupling.grid.breaks()
        return G1Table(coupling.times, coefficients, coupling.steady, basis, WIDTH, breaks)

    def rows(
        self, system: System, times: Float[Array, "N"], steady: Float[Array, "N Y Z"]
    ) -> G1Row:
        """Interpolate, given the exact g1 for a constant drift at each time.

        That part of g1 holds the layer at T. It is taken out first and put back exactly.
        """
        stencil = Stencil.of(self.times, times, self.breaks, self.width)
        missed = _in_layer(system, times, steady - stencil(self.steady))
        return G1Row(times, of_basis=stencil(self.coefficients), of_drift=missed)

    def functions(self, game: Parameters, t: Scalar, state: State) -> Float[Array, "M+K *N"]:
        """In a basket, those that a row's coefficients multiply."""
        return jnp.concatenate([self.basis(game, t, state), dynamics.drifts(game, t, state)])

    def g1(self, game: Parameters, system: System, at: G1Row, state: State) -> Float[Array, "Y *N"]:
        drift = system.signal(dynamics.drifts(game, at.t, state))
        exact = applied(at.of_drift, drift)
        return self.basis.combined(at.of_basis, game, at.t, state) + exact


def _in_layer(system: System, times: Float[Array, "N"], missed: Float[Array, "N Y Z"]) -> Array:
    """In float32, putting the layer back well before it begins would only add rounding."""
    if not single_precision():
        return missed
    slice_length = system.horizon / system.slices
    left = slice_length - times % slice_length
    return jnp.where((left * system.stiffness < _LAYER)[:, None, None], missed, 0.0)
