"""The form that every game's first-order conditions take: one linear system.

The system has X forward states x, such as inventories, and Y costates y:

    d(x, y) = motion (x, y) dt - (0, A) dt + (0, dM),      y(T) = terminal x(T).

Each costate belongs to a belief, under which its M is a martingale and its A is the filtered
drift of the price, or zero. The solution is y = g1 + g2 x, where g2 need not be square. The motion
is constant over each of L equal slices of the horizon.

Targets are more of the same: a drift that is known, and linear from each knot to the next. The
knots and the slices' edges are the *corners*, which cut the horizon into P *pieces*.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.modules import Module
from mfgjax.game.targets import corners


class Forcing(NamedTuple):
    """A drift A = `reading` z, whose state moves as dz/dt = `motion` z, and adds `terminal` z to
    the costates at T. With targets, z begins with 1 and t / T. The rest stands for the signal."""

    reading: Float[Array, "#P Y Z"]
    motion: Float[Array, "Z Z"]
    terminal: Float[Array, "Y Z"]

    @staticmethod
    def of(reading: Float[Array, "Y Z"], motion: Float[Array, "Z Z"]) -> "Forcing":
        """One that is the same on every piece."""
        return Forcing(reading[None], motion, terminal=jnp.zeros_like(reading))

    @staticmethod
    def constant(costates: int) -> "Forcing":
        return Forcing.of(jnp.eye(costates), jnp.zeros((costates, costates)))


class System(Module):
    """The linear system, and what reads R trading rates from it."""

    motion: Float[Array, "L X+Y X+Y"]
    terminal: Float[Array, "Y X"]  # An entry of -inf means that its state must end at its origin.
    rates: Float[Array, "R Y"]  # This times y is the trading rates at a liquidity of 1.
    horizon: Scalar
    stiffness: Scalar  # A bound on the fastest rate of the motion.
    #: A guess at g2 well before T. Flows are stored relative to it, so only rounding depends on it.
    reference: Float[Array, "Y X"]
    #: For each costate: the population whose belief it follows, and whether the drift enters it.
    beliefs: tuple[int, ...] = eqx.field(static=True)
    signalled: tuple[bool, ...] = eqx.field(static=True)
    forcing: Forcing
    #: With targets: the final ones, from which the flows measure x; and the numbers of equal parts
    #: into which their knots cut the horizon.
    origin: Float[Array, "X"] | None = None
    parts: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def costates(self) -> int:
        return self.terminal.shape[0]

    @property
    def states(self) -> int:
        return self.terminal.shape[1]

    @property
    def known(self) -> int:
        """How many of (x, z) come before the signal's part."""
        return self.states + (0 if self.origin is None else 2)

    @property
    def slices(self) -> int:
        return len(self.motion)

    @property
    def corners(self) -> Float[np.ndarray, "P+1"]:
        """As fractions of the horizon."""
        return corners((self.slices, *self.parts))

    @property
    def corner_times(self) -> Float[Array, "P+1"]:
        return self.horizon * floats(self.corners)

    def piece_of(self, fractions: Float[np.ndarray, "T"]) -> Int[np.ndarray, "T"]:
        """A corner belongs to the later piece."""
        return np.searchsorted(self.corners[1:-1], fractions, "right")

    def on_piece(
        self, piece: Int[ArrayLike, ""]
    ) -> tuple[Float[Array, "X+Y X+Y"], Float[Array, "Y Z"]]:
        """The motion, and the forcing's reading."""
        slices = (self.corners[:-1] + self.corners[1:]) / 2 * self.slices
        slice = jnp.asarray(slices.astype(int))[piece] if self.slices > 1 else 0
        readings = self.forcing.reading
        return self.motion[slice], readings[piece if len(readings) > 1 else 0]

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
