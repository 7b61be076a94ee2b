"""The form that every game's first-order conditions take: one linear system.

The system has X forward states x, such as inventories, and Y costates y:

    d(x, y) = motion (x, y) dt - (0, A) dt + (0, dM),      y(T) = terminal x(T).

Each costate belongs to a belief, under which its M is a martingale and its A is the filtered
drift of the price, or zero. The solution is y = g1 + g2 x, where g2 need not be square. The motion
is constant over each of L equal slices of the horizon.

Targets are more of the same: a drift that is known, and linear from each knot to the next. The
knots and the slices' edges are the *breakpoints*, which cut the horizon into P *pieces*.

In a basket, states and costates come in *groups*, each with a row for every asset. A factor's drift
acts only along its exposure, so the forcing has K columns for each factor, and not Y. The matrices
are large, so their steps are taken one after another, which needs the least arithmetic.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.kernels import product
from mfgjax.foundations.modules import Module, with_fields
from mfgjax.game.targets import breakpoints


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
    rates: Float[Array, "R Y"]  # This times y is the `unit_rate` of `liquidity.rate`.
    horizon: Scalar
    stiffness: Scalar  # A bound on the fastest rate of the motion.
    #: A guess at g2 well before T. Flows are stored relative to it, so only rounding depends on it.
    reference: Float[Array, "Y X"]
    #: For each group of costates: whose belief it follows, and whether the drift enters it.
    beliefs: tuple[int, ...] = eqx.field(static=True)
    signalled: tuple[bool, ...] = eqx.field(static=True)
    forcing: Forcing
    #: With targets: the final ones, from which the flows measure x; and the numbers of equal parts
    #: into which their knots cut the horizon.
    origin: Float[Array, "X"] | None = None
    parts: tuple[int, ...] = eqx.field(static=True, default=())
    exposures: Float[Array, "F D"] | None = None  # A basket's.
    #: Whether the forcing has a column for each costate, which allows any drift.
    is_wide: bool = eqx.field(static=True, default=True)

    @property
    def is_basket(self) -> bool:
        return self.exposures is not None

    @property
    def per_asset(self) -> tuple[int, ...]:
        return () if self.exposures is None else self.exposures.shape[1:]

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
    def breakpoints(self) -> Float[np.ndarray, "P+1"]:
        """As fractions of the horizon."""
        return breakpoints((self.slices, *self.parts))

    @property
    def breakpoint_times(self) -> Float[Array, "P+1"]:
        return self.horizon * floats(self.breakpoints)

    def piece_of(self, fractions: Float[np.ndarray, "T"]) -> Int[np.ndarray, "T"]:
        """A breakpoint belongs to the later piece."""
        return np.searchsorted(self.breakpoints[1:-1], fractions, "right")

    def on_piece(
        self, piece: Int[ArrayLike, ""]
    ) -> tuple[Float[Array, "X+Y X+Y"], Float[Array, "Y Z"]]:
        """The motion, and the forcing's reading."""
        slices = (self.breakpoints[:-1] + self.breakpoints[1:]) / 2 * self.slices
        slice = jnp.asarray(slices.astype(int))[piece] if self.slices > 1 else 0
        readings = self.forcing.reading
        return self.motion[slice], readings[piece if len(readings) > 1 else 0]

    def coupling(self, g2: Float[Array, "Y X"], slice: Int[Array, ""]) -> Float[Array, "Y Y"]:
        """G, for which -dg1 = (A + G g1) dt - dM."""
        of_costates = self.motion[slice, :, self.states :]
        return g2 @ of_costates[: self.states] - of_costates[self.states :]

    def unit_rates(self, costates: Float[Array, "Y N"]) -> Float[Array, "R N"]:
        """A basket's `rates` may be the identity, which is too large to multiply by."""
        is_identity = self.is_basket and len(self.rates) == self.costates
        return costates if is_identity else product(self.rates, costates)

    def grouped(self, rows: Float[Array, "GD *N"]) -> Float[Array, "G D *N"]:
        """With an axis for a basket's assets."""
        return rows.reshape(
            len(rows) // math.prod(self.per_asset), *self.per_asset, *rows.shape[1:]
        )

    def flat(self, groups: Float[Array, "G D *N"]) -> Float[Array, "GD *N"]:
        """The reverse."""
        return jax.lax.collapse(groups, 0, 2) if self.is_basket else groups

    def by_group(self, values: Float[Array, "K *shape"]) -> Float[Array, "G *shape"]:
        """Each group's entry of a quantity that has one for each population."""
        same = self.beliefs == tuple(range(len(values)))
        return values if same else values[np.array(self.beliefs)]

    def by_costate(self, values: Float[Array, "K *shape"]) -> Float[Array, "Y *shape"]:
        each = self.by_group(values)
        return jnp.repeat(each, *self.per_asset, axis=0) if self.is_basket else each

    def felt(self, drifts: Float[Array, "K D *shape"]) -> Float[Array, "Y *shape"]:
        """A, from each population's drift in each asset."""
        signalled = np.reshape(self.signalled, (-1,) + (1,) * (drifts.ndim - 1))
        each = self.by_group(drifts)
        return self.flat(each if signalled.all() else jnp.where(signalled, each, 0.0))

    def signal(self, drifts: Float[Array, "K *shape"]) -> Float[Array, "Z *shape"]:
        """A factor's columns of z, from each population's drift in it."""
        return drifts if self.is_basket else self.felt(drifts)

    def directions(self) -> Float[Array, "Y FK"]:
        """In a basket: A for a unit drift in each factor, as each population alone sees it."""
        assert self.exposures is not None
        alone = np.eye(max(self.beliefs) + 1)[:, None, None]
        return self.felt(jax.lax.collapse(self.exposures.T[..., None] * floats(alone), 2))

    def by_factor(self, forced: Float[Array, "*N Y Z"]) -> list[Float[Array, "*N Y _"]]:
        """Each one's columns, as `signal` has them, of a response to the signal's part of z."""
        if self.exposures is None:
            return [forced]
        forced = product(forced, self.directions()) if self.is_wide else forced
        return jnp.split(forced, len(self.exposures), axis=-1) if len(self.exposures) else []

    def exposed(self, exposures: Float[Array, "F D"]) -> "System":
        """A basket's, with no targets, forced by these factors alone."""
        system = with_fields(self, exposures=exposures, is_wide=False)
        reading = system.directions()
        return with_fields(system, forcing=Forcing.of(reading, jnp.zeros((reading.shape[1],) * 2)))

    def widened(self) -> "System":
        if self.is_wide:
            return self
        (reading, motion, terminal), targets = self.forcing, self.known - self.states
        every = jnp.broadcast_to(jnp.eye(self.costates), (len(reading), *(self.costates,) * 2))
        forcing = Forcing(
            reading=jnp.dstack([reading[..., :targets], every]),
            motion=jnp.pad(motion[:targets, :targets], (0, self.costates)),
            terminal=jnp.pad(terminal[:, :targets], ((0, 0), (0, self.costates))),
        )
        return with_fields(self, forcing=forcing, is_wide=True)
