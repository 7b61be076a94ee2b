"""A basis for two regimes that never switch, on which beliefs differ only in their priors.

Every filter's log-odds are then its prior's plus one log-likelihood ratio L, so the beliefs move
along a line. g1 is held at equally spaced values of L, and interpolated locally. An error is
therefore small beside the values near it, as the slope in a small prior needs.

The line moves with the priors under differentiation. A state just off it lies on the line of other
priors, and g1 is interpolated across lines too. Further off there is no value.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, epsilon, floats, single_precision, take
from mfgjax.foundations.kernels import largest, total
from mfgjax.foundations.tracing import frozen
from mfgjax.game import Parameters, State
from mfgjax.solver import dynamics
from mfgjax.solver.bases import Basis, Regressed

_SETTLED = 14.0  # So far in L beyond where any belief is even, g1 is constant.
#: The slope in a prior of zero grows as exp(L) without end, and so do its errors. L is followed
#: only as far as that slope has weight, and no further than this.
_FURTHEST = 35.0
_WINDOW = 16  # Nodes to each side. It tapers as a normal density with a variance of 8 does.
_WIDTH = 0.05  # In log-odds: how far from the line a state may be.
#: The next line is this part of a prior's smaller probability away, and no nearer than the second.
_NUDGE, _NUDGE_32 = (4e-3, 1e-10), (3e-2, 1e-5)
_ROUNDINGS = 500  # By which a filter's probability may have strayed.


def updated(priors: Float[Array, "K 2 ..."], ratio: Float[Array, "*N"]) -> Float[Array, "K 2 *N"]:
    """Bayes' rule, for a log-likelihood ratio."""
    joint = priors * jnp.stack([jnp.exp(-ratio / 2), jnp.exp(ratio / 2)])
    return joint / (joint[:, :1] + joint[:, 1:])


def information(game: Parameters) -> Scalar:
    """The variance that L gains over the horizon."""
    return take(game.beliefs, 0)._learning() * game.horizon  # pyright: ignore


class Line(Regressed):
    """A function for each value of L, times each of: 1, the price, and Newton's polynomials in each
    belief's distance from the line."""

    priors: Float[Array, "K 2"]
    nudges: Float[Array, "K"]  # From each prior's second probability to that of its next line.
    lowest: Scalar
    spacing: Scalar
    price_scale: Scalar
    count: int = eqx.field(static=True)

    @staticmethod
    def of(game: Parameters, count: int) -> "Line":
        still = frozen(game)
        first, second = still.priors.T
        evidence = information(still)
        reach = 1.5 * evidence + 5 * jnp.sqrt(evidence)
        short_of_settled = jnp.maximum(jnp.minimum(reach, _FURTHEST) - _SETTLED, 0)
        reach = jnp.where(first * second > 0, reach, short_of_settled)
        even = jnp.append(jnp.clip(jnp.log(first / second), -reach, reach), 0.0)
        lowest, highest = even.min() - _SETTLED, even.max() + _SETTLED
        part, least = _NUDGE_32 if single_precision() else _NUDGE
        return Line(
            priors=game.priors,
            nudges=jnp.where(second < first, 1, -1) * (part * jnp.minimum(first, second) + least),
            lowest=lowest,
            spacing=(highest - lowest) / (count - 1),
            price_scale=dynamics.price_spread(still, still.horizon),
            count=count,
        )

    @property
    def degree(self) -> int:
        """Across lines. Two beliefs leave a line in one direction, which has no cross terms."""
        return 2 if len(self.priors) <= 2 else 1

    @property
    def ratios(self) -> Float[Array, "n"]:
        return self.lowest + self.spacing * floats(np.arange(self.count))

    def neighbours(self) -> Float[Array, "1+DK K 2"]:
        """The priors of this line, and of those that are one and then two nudges away."""
        each = [n * np.eye(len(self.priors)) for n in range(1, self.degree + 1)]
        steps = np.vstack([np.zeros(len(self.priors)), *each])
        return self.priors + self.nudges[:, None] * floats(steps[..., None] * [-1, 1])

    def along(self, ratio: Float[Array, "*N"]) -> Float[Array, "n *N"]:
        """The weight of each node: a tapered sinc, in barycentric form."""
        place = (ratio - self.lowest) / self.spacing
        nearest = jnp.round(place)
        nodes = np.arange(self.count).reshape(-1, *[1] * ratio.ndim)
        apart, is_nearest = place - floats(nodes), nearest == floats(nodes)
        sinc = jnp.where(is_nearest, 1.0, (place - nearest) / jnp.where(is_nearest, 1.0, apart))
        taper = jnp.maximum(1 - (apart / _WINDOW) ** 2, 0) ** _WINDOW
        weights = floats((-1.0) ** nodes) * sinc * taper
        return weights / weights.sum(axis=0)

    def _ratio(self, state: State) -> Float[Array, "*N"]:
        """L, as the most doubtful belief shows it, within the nodes. Certain priors show none."""
        priors = self.priors.reshape(self.priors.shape + (1,) * jnp.ndim(state.price))
        now, then = state.beliefs, jnp.broadcast_to(priors, state.beliefs.shape)
        doubt = jnp.where(then[:, 0] * then[:, 1] > 0, now[:, 0] * now[:, 1], -1)
        is_chosen = (doubt == largest(doubt)) & (doubt >= 0)
        tiny = jnp.finfo(doubt.dtype).tiny ** 0.5
        above = jnp.where(is_chosen, now[:, 1] * then[:, 0] + tiny, 1.0)
        below = jnp.where(is_chosen, now[:, 0] * then[:, 1] + tiny, 1.0)
        ratio = jnp.log(total(is_chosen * above / below) + ~is_chosen.any(axis=0))
        ratio -= jnp.log(jnp.maximum(total(is_chosen.astype(float)), 1))
        return jnp.clip(ratio, self.lowest, self.ratios[-1])

    def _parts(self, game: Parameters, state: State) -> tuple[Array, Array]:
        """The weights along the line, and what multiplies them."""
        on_paths = (...,) + (None,) * jnp.ndim(state.price)
        ratio, priors, nudges = self._ratio(state), self.priors[on_paths], self.nudges[on_paths]
        implied = updated(state.beliefs, -ratio)
        distance = implied[:, 1] * priors[:, 0] - implied[:, 0] * priors[:, 1]
        most = frozen(2 * _WIDTH * priors[:, 0] * priors[:, 1] + jnp.abs(nudges))
        away = jnp.clip(distance, -most, most) / nudges
        price = (state.price - game.market.price)[None] / self.price_scale
        across = [jnp.ones_like(price), price, away, away * (away - 1) / 2][: 2 + self.degree]
        return self.along(ratio), jnp.concatenate(across)

    def __call__(self, game: Parameters, t: Scalar, state: State) -> Float[Array, "M *N"]:
        along, across = self._parts(game, state)
        return jax.lax.collapse(across[:, None] * along, 0, 2)

    def combined(
        self, coefficients: Float[Array, "Y M"], game: Parameters, t: Scalar, state: State
    ) -> Float[Array, "Y *N"]:
        along, across = self._parts(game, state)
        each = coefficients.reshape(-1, self.count) @ along
        return total((each.reshape(-1, *across.shape) * across).swapaxes(0, 1))

    def is_unfamiliar(self, game: Parameters, t: Scalar, state: State) -> Bool[Array, ""]:
        ratio = self._ratio(state)
        first, second = updated(self.priors, ratio).T
        distance = jnp.abs(state.beliefs[:, 1] * first - state.beliefs[:, 0] * second)
        is_beyond = (ratio <= self.lowest) | (ratio >= self.ratios[-1])
        slack = jnp.where(is_beyond, 2 * np.exp(-_SETTLED), _ROUNDINGS * epsilon())
        return jnp.any(distance > _WIDTH * first * second + slack)

    is_refused = is_unfamiliar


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

    def chosen(self) -> tuple[Basis, slice]:
        """The one that is in use, and where its coefficients are."""
        size = self.line.count * (2 + self.line.degree * len(self.line.priors))
        return (self.line, slice(size)) if self.is_on_a_line else (self.other, slice(size, None))
