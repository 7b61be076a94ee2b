"""The form that every game's first-order conditions take: one linear system.

The system has X forward states x, such as inventories, and Y costates y:

    d(x, y) = motion (x, y) dt - (0, A) dt + (0, dM),      y(T) = terminal x(T).

Each costate belongs to a belief, under which its M is a martingale and its A is the filtered
drift of the price, or zero. The solution is y = g1 + g2 x, where g2 need not be square. The motion
is constant over each of L equal slices of the horizon.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.modules import Module


class System(Module):
    """The linear system, and what reads R trading rates from it."""

    motion: Float[Array, "L X+Y X+Y"]
    terminal: Float[Array, "Y X"]  # An entry of -inf means that its state must end at zero.
    rates: Float[Array, "R Y"]  # This times y is the trading rates at a liquidity of 1.
    horizon: Scalar
    stiffness: Scalar  # A bound on the fastest rate of the motion.
    #: A guess at g2 well before T. Flows are stored relative to it, so only rounding depends on it.
    reference: Float[Array, "Y X"]
    #: For each costate: the population whose belief it follows, and whether the drift enters it.
    beliefs: tuple[int, ...] = eqx.field(static=True)
    signalled: tuple[bool, ...] = eqx.field(static=True)

    @property
    def costates(self) -> int:
        return self.terminal.shape[0]

    @property
    def states(self) -> int:
        return self.terminal.shape[1]

    @property
    def slices(self) -> int:
        return len(self.motion)

    @property
    def edges(self) -> Float[Array, "L+1"]:
        return self.horizon * floats(np.arange(self.slices + 1) / self.slices)

    def slice_of(self, integer_times: Int[np.ndarray, "T"]) -> Int[np.ndarray, "T"]:
        """The last of the times is T. An edge belongs to the later slice."""
        return np.minimum(integer_times * self.slices // integer_times[-1], self.slices - 1)

    def coupling(self, g2: Float[Array, "Y X"], slice: Int[Array, ""]) -> Float[Array, "Y Y"]:
        """G, for which -dg1 = (A + G g1) dt - dM."""
        of_costates = self.motion[slice, :, self.states :]
        return g2 @ of_costates[: self.states] - of_costates[self.states :]

    def by_costate(self, values: Float[Array, "K *shape"]) -> Float[Array, "Y *shape"]:
        """Each costate's entry of a quantity that has one for each population."""
        same = self.beliefs == tuple(range(len(values)))
        return values if same else values[np.array(self.beliefs)]

    def signal(self, drifts: Float[Array, "K *shape"]) -> Float[Array, "Y *shape"]:
        """A, from each population's drift."""
        signalled = np.reshape(self.signalled, (-1,) + (1,) * (drifts.ndim - 1))
        each = self.by_costate(drifts)
        return each if signalled.all() else jnp.where(signalled, each, 0.0)
