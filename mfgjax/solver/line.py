"""A basis for regimes that never switch.

At any time the beliefs then lie on a line, along which a `Sufficient` statistic Z runs. g1 is held
at equally spaced values of Z, and interpolated locally. An error is therefore small beside the
values near it, as the slope in a small prior needs.

The line moves with the priors under differentiation. A state just off it lies on the line of other
priors, and g1 is interpolated across lines too. Further off there is no value.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, beside, epsilon, floats, single_precision
from mfgjax.foundations.kernels import largest, total
from mfgjax.foundations.tracing import frozen
from mfgjax.game import Parameters, State
from mfgjax.solver import dynamics, scarcity
from mfgjax.solver.bases import Basis, Regressed
from mfgjax.solver.sufficient import ALIKE, SETTLED, Sufficient, extent, gaps, pairs, updated

_WINDOW = 16  # Nodes to each side. It tapers as a normal density with a variance of 8 does.
_WIDTH = 0.05  # The part of a probability by which a state may be off the line.
#: The next line is this part of a probability away, and no nearer than the second number.
_NUDGE, _NUDGE_32 = (4e-3, 1e-10), (3e-2, 1e-5)
_ROUNDINGS = 500  # By which a filter's probability may have strayed.


class Line(Regressed):
    """A function for each value of Z, times each of: 1, the price, and Newton's polynomials in the
    beliefs' distances from the line."""

    priors: Float[Array, "K J"]
    slopes: Float[Array, "K J"]
    fading: Float[Array, "K J"]
    #: Rows of the identity: a belief's other regimes, and last its likeliest. The D next lines each
    #: move a *nudge* of probability from that to one of the others.
    regimes: Float[Array, "K J J"]
    nudges: Float[Array, "D"]
    lowest: Scalar
    spacing: Scalar
    price_scale: Scalar
    count: int = eqx.field(static=True)

    @staticmethod
    def of(game: Parameters, z: Sufficient, count: int) -> "Line":
        still = frozen(game)
        lowest, highest = extent(still, frozen(z))
        part, least = _NUDGE_32 if single_precision() else _NUDGE
        order = jnp.argsort(still.priors, axis=1)
        return Line(
            priors=game.priors,
            slopes=z.slopes,
            fading=z.fading,
            regimes=jax.nn.one_hot(order, order.shape[1], dtype=still.priors.dtype),
            nudges=part * jnp.take_along_axis(still.priors, order[:, :-1], 1).ravel() + least,
            lowest=lowest,
            spacing=(highest - lowest) / (count - 1),
            price_scale=dynamics.price_spread(still, still.horizon),
            count=count,
        )

    @property
    def degree(self) -> int:
        """Across lines. Two beliefs in two regimes leave a line in one direction, which has no
        cross terms."""
        return 2 if max(self.priors.shape) == 2 else 1

    @property
    def nodes(self) -> Float[Array, "n"]:
        return self.lowest + self.spacing * floats(np.arange(self.count))

    def evidence(self, t: Float[Array, "*N"], z: Float[Array, "*N"]) -> Float[Array, "K J *N"]:
        return beside(self.slopes, z) * z - beside(self.fading, z) * t

    def across(self, change: Float[Array, "K J *N"]) -> Float[Array, "D *N"]:
        """A change in the priors, as probability moved towards each of the next lines."""
        others = self.regimes[:, :-1].reshape(*self.regimes[:, :-1].shape, *[1] * (change.ndim - 2))
        return jax.lax.collapse(total(jnp.moveaxis(others * change[:, None], 2, 0)), 0, 2)

    def neighbours(self) -> Float[Array, "1+GD K J"]:
        """The priors of this line, and of those that are one and then two nudges away."""
        moves = self.regimes[:, :-1] - self.regimes[:, -1:]
        moves = jax.lax.collapse(jnp.eye(len(moves))[:, None, :, None] * moves[:, :, None], 0, 2)
        each = [n * self.nudges[:, None, None] * moves for n in range(1, self.degree + 1)]
        return self.priors + jnp.concatenate([0 * moves[:1], *each])

    def along(self, z: Float[Array, "*N"]) -> Float[Array, "n *N"]:
        """The weight of each node: a tapered sinc, in barycentric form."""
        place = (z - self.lowest) / self.spacing
        nearest = jnp.round(place)
        nodes = np.arange(self.count).reshape(-1, *[1] * z.ndim)
        apart, is_nearest = place - floats(nodes), nearest == floats(nodes)
        sinc = jnp.where(is_nearest, 1.0, (place - nearest) / jnp.where(is_nearest, 1.0, apart))
        taper = jnp.maximum(1 - (apart / _WINDOW) ** 2, 0) ** _WINDOW
        weights = floats((-1.0) ** nodes) * sinc * taper
        return weights / weights.sum(axis=0)

    def _statistic(self, t: Scalar, state: State) -> Float[Array, "*N"]:
        """Z, as the most doubtful pair of regimes shows it, within the nodes. Certain priors show
        none."""
        now, then = pairs(state.beliefs), pairs(beside(self.priors, state.price))
        steepness, fading = (
            gaps(beside(self.slopes, state.price)),
            gaps(beside(self.fading, state.price)),
        )
        shows = (then[0] * then[1] > 0) & (jnp.abs(steepness) > ALIKE)
        doubt = jnp.where(shows, now[0] * now[1] * steepness**2, -1)
        is_chosen = (doubt == largest(doubt)) & shows
        tiny = jnp.finfo(doubt.dtype).tiny ** 0.5

        def chosen(values: Array, otherwise: float) -> Array:
            """The first, if several are."""
            found = jnp.asarray(otherwise, doubt.dtype)
            for holds, value in zip(is_chosen[::-1], values[::-1], strict=True):
                found = jnp.where(holds, value, found)
            return found

        ratio = chosen(now[1] * then[0] + tiny, 1) / chosen(now[0] * then[1] + tiny, 1)
        z = (jnp.log(ratio) + chosen(fading, 0) * t) / chosen(steepness, 1)
        return jnp.clip(z, self.lowest, self.nodes[-1])

    def _parts(self, game: Parameters, t: Scalar, state: State) -> tuple[Array, Array]:
        """The weights along the line, and what multiplies them."""
        z, priors, nudges = (
            self._statistic(t, state),
            beside(self.priors, state.price),
            beside(self.nudges, state.price),
        )
        distance = self.across(updated(state.beliefs, -self.evidence(t, z)) - priors)
        most = frozen(2 * _WIDTH * self.across(priors) + nudges)
        away = jnp.clip(distance, -most, most) / nudges
        price = (state.price - game.market.price)[None] / self.price_scale
        across = [jnp.ones_like(price), price, away, away * (away - 1) / 2][: 2 + self.degree]
        return self.along(z), jnp.concatenate(across)

    def __call__(self, game: Parameters, t: Scalar, state: State) -> Float[Array, "M *N"]:
        along, across = self._parts(game, t, state)
        return jax.lax.collapse(across[:, None] * along, 0, 2)

    def combined(
        self, coefficients: Float[Array, "Y M"], game: Parameters, t: Scalar, state: State
    ) -> Float[Array, "Y *N"]:
        along, across = self._parts(game, t, state)
        each = coefficients.reshape(-1, self.count) @ along
        return total((each.reshape(-1, *across.shape) * across).swapaxes(0, 1))

    def is_unfamiliar(self, game: Parameters, t: Scalar, state: State) -> Bool[Array, ""]:
        z = self._statistic(t, state)
        on_line = updated(self.priors, self.evidence(t, z))
        is_beyond = (z <= self.lowest) | (z >= self.nodes[-1])
        slack = jnp.where(is_beyond, 4 * np.exp(-SETTLED), _ROUNDINGS * epsilon())
        return jnp.any(jnp.abs(state.beliefs - on_line) > _WIDTH * on_line * (1 - on_line) + slack)

    is_refused = is_unfamiliar

    def scarce(self, game: Parameters) -> scarcity.Scarce:
        return scarcity.for_a_line(game)


class LineOrOther(Regressed):
    """For a game whose traced values decide whether its beliefs are on a line."""

    line: Line
    other: Regressed
    is_on_a_line: Bool[Array, ""]

    @property
    def price_scale(self) -> Scalar:  # pyright: ignore
        return self.line.price_scale

    def __call__(self, game: Parameters, t: Scalar, state: State) -> Float[Array, "M *N"]:
        return jnp.concatenate([self.line(game, t, state), self.other(game, t, state)])

    def is_unfamiliar(self, game: Parameters, t: Scalar, state: State) -> Bool[Array, ""]:
        each = (basis.is_unfamiliar(game, t, state) for basis in (self.line, self.other))
        return jnp.where(self.is_on_a_line, *each)

    def is_refused(self, game: Parameters, t: Scalar, state: State) -> Bool[Array, ""]:
        each = (basis.is_refused(game, t, state) for basis in (self.line, self.other))
        return jnp.where(self.is_on_a_line, *each)

    def scarce(self, game: Parameters) -> scarcity.Scarce:
        otherwise = self.other.scarce(game)
        otherwise = False if otherwise is None else otherwise
        return jnp.where(self.is_on_a_line, self.line.scarce(game), otherwise)

    def chosen(self) -> tuple[Basis, slice]:
        """The one that is in use, and where its coefficients are."""
        size = self.line.count * (2 + self.line.degree * len(self.line.nudges))
        return (self.line, slice(size)) if self.is_on_a_line else (self.other, slice(size, None))
