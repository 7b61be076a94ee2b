"""The functions of the state on which g1 is regressed. One basis serves all times."""

import abc
import functools
import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, epsilon, floats
from mfgjax.foundations.modules import Module, with_fields
from mfgjax.foundations.tracing import by_shape
from mfgjax.game import Parameters, State
from mfgjax.models import ObservedSignal
from mfgjax.models.base import Memory, Model
from mfgjax.solver import dynamics, faces, scarcity
from mfgjax.solver.design import Design

#: Degree n + 1 from the two before it. Laguerre's are shifted, as they belong on the half-line.
FAMILIES = {
    "monomial": lambda n, x, last, before: x * last,
    "hermite": lambda n, x, last, before: (x * last - n**0.5 * before) / (n + 1) ** 0.5,
    "laguerre": lambda n, x, last, before: ((2 * n + 1 - (x + 2)) * last - n * before) / (n + 1),
}
_FAR = 6.0  # Standard deviations from the mean of the fitted states.
_LONELY = 0.5  # Standard deviations from the nearest of them, in each feature.
#: The error at a state is about its leverage times the fit's. A state is unfamiliar, and then
#: refused, if both its leverage and that error are above these. Few paths pass the first leverage.
_UNFAMILIAR, _REFUSED = (15, 2e-3), (150, 5e-3)
#: Features see each probability raised by a margin: this part of a belief's usual smallest, within
#: these limits. With much less, they bend so sharply near zero that the slope of g1 there is noise.
#: With much more, they cannot follow beliefs towards certainty.
_MARGIN_PART, _MARGINS = 0.4, (1e-4, 5e-2)


class Basis(Module):
    @abc.abstractmethod
    def __call__(self, game: Parameters, t: Scalar, state: State) -> Float[Array, "M *N"]:
        """At one state, or at one with paths on its last axis."""

    def combined(
        self, coefficients: Float[Array, "Y M"], game: Parameters, t: Scalar, state: State
    ) -> Float[Array, "Y *N"]:
        return coefficients @ self(game, t, state)

    def judged_by(self, combinations: Float[Array, "M M"], error: Scalar) -> Self:
        """With what a fit on it says of the error at each state."""
        return self

    def is_unfamiliar(self, game: Parameters, t: Scalar, state: State) -> Bool[Array, ""]:
        """Whether a state is far from all those on which g1 was fitted."""
        return jnp.asarray(False)

    def is_unexpected(self, game: Parameters, t: Scalar, state: State) -> Bool[Array, ""]:
        """That, or whether its price is far from any that the game leads to."""
        return self.is_unfamiliar(game, t, state)

    def is_refused(self, game: Parameters, t: Scalar, state: State) -> Bool[Array, ""]:
        """Whether a state is so far from them that g1 has no value there."""
        return jnp.asarray(False)

    def scarce(self, game: Parameters) -> scarcity.Scarce | None:
        """For a model with regimes: the priors in which it cannot resolve the slope of g1."""
        return None

    def refusing(self, game: Parameters, beliefs: Array, at_opening: Any = True) -> Array:
        """These beliefs, with no derivative in what is `scarce`."""
        is_scarce = self.scarce(game) if game.market._regimes() > 1 else None
        return beliefs if is_scarce is None else scarcity.refusing(beliefs, is_scarce & at_opening)


class Regressed(Basis):
    """One of the default method's."""

    if TYPE_CHECKING:
        #: About the price's standard deviation. It is a field or a property.
        price_scale: Any = eqx.field(init=False)

    def is_unexpected(self, game: Parameters, t: Scalar, state: State) -> Bool[Array, ""]:
        is_far = jnp.abs(state.price - game.market.price) > _FAR * self.price_scale
        return self.is_unfamiliar(game, t, state) | is_far


def features(
    game: Parameters, state: State, margin: Scalar | float = 0.0
) -> tuple[Float[Array, "L *N"], Float[Array, "C *N"]]:
    """The price and every belief's features: those that enter linearly, and the curved ones."""

    def of_belief(model: Model, memory: Memory) -> tuple[Array, Array]:
        margins = jnp.full(len(memory), margin)
        softened = dynamics.on_paths(lambda x: model.features(model._softened(x, margins)), state)
        return softened(memory)

    each = jax.vmap(of_belief)(game.beliefs, state.beliefs)
    price = (state.price - game.market.price)[None]
    linear, curved = (jax.lax.collapse(part, 0, 2) for part in each)
    if not game.affine_in_price:
        curved = jnp.concatenate([price, curved])
    return jnp.concatenate([price, linear]), curved


def _scaled(values: Float[Array, "F *N"], mean: Array, scale: Array, state: State) -> Array:
    if not jnp.ndim(state.price):
        return (values - mean) / scale
    # With a divisor for each path, XLA divides once. Otherwise it scales again for every centre.
    return (values - mean[:, None]) / (scale[:, None] + 0 * state.price)


def _standardise(values: Float[Array, "N F"]) -> tuple[Float[Array, "F"], Float[Array, "F"]]:
    """Means and scales, such that a feature that is constant up to rounding stays near zero."""
    even = floats(np.full(len(values), 1 / len(values)))  # Products compile faster than sums.
    mean = even @ values
    variance = even @ (values - mean) ** 2 + 1e3 * epsilon() * mean**2
    return mean, jnp.sqrt(jnp.where(variance > 1e-30, variance, 1.0))


class Kernels(Regressed):
    """A constant, the linear features, the drifts, and radial functions 1 / (1 + r^2) in the curved
    features.

    The radial functions are centred on simulated states. Filters of one price lie close to a
    surface of low dimension however many there are, so the number of radial functions needed grows
    slowly with K and J.
    """

    linear_mean: Float[Array, "L"]
    linear_scale: Float[Array, "L"]
    curved_mean: Float[Array, "C"]
    curved_scale: Float[Array, "C"]
    centres: Float[Array, "C B"]
    margin: Scalar
    #: From `faces`, for a model that can rule regimes out.
    ruled_out: faces.RuledOut | None = None
    tilts: Float[Array, "B 1+KD"] | None = None
    #: Once there is a fit: `Whitened.combinations`, and its error.
    combinations: Float[Array, "M M"] | None = None
    error: Scalar | None = None
    #: In their place, formats 1 to 3 hold the curved features on the paths, and their spreads.
    landmarks: Float[Array, "C N"] | None = None
    spreads: Float[Array, "C"] | None = None

    @staticmethod
    def _features(
        game: Parameters, t: Scalar, state: State, margin: Scalar, ruled_out: faces.RuledOut | None
    ) -> tuple[Array, Array]:
        linear, curved = features(game, state, margin)
        if ruled_out is not None:
            on_face = State(state.price, faces.projected(ruled_out, state.beliefs))
            _, curved = features(game, on_face, margin)
        if game.market.linear(t) is None:  # Otherwise the linear features span the drifts.
            linear = jnp.concatenate([linear, dynamics.drifts(game, t, state)])
        return linear, curved

    @staticmethod
    def around(game: Parameters, design: Design, count: int, width: Scalar | float) -> "Kernels":
        """The basis for a design, with radial functions on its first `count` points.

        `width` is a radial function's, in standard deviations for each curved feature.
        """
        margin = jnp.clip(_MARGIN_PART * jnp.exp(-design.certainty), *_MARGINS)

        def at_point(t: Scalar, state: State) -> tuple[Array, Array]:
            return Kernels._features(game, t, state, margin, design.ruled_out)

        linear, curved = jax.vmap(at_point)(
            game.horizon * floats(design.places.fractions), design.states
        )
        linear_mean, linear_scale = _standardise(linear)
        curved_mean, spreads = _standardise(curved)

        # Distances grow with the root of the number of features, so the widths do too.
        size = curved.shape[1]
        widths = np.full(size, math.sqrt(size))
        if not game.affine_in_price:
            widths[0] /= max(size / 4, 1) ** 0.5  # One price stands against many beliefs.
        scale = spreads * width * floats(widths)
        centres = (curved[: count if size else 0] - curved_mean) / scale
        return Kernels(
            linear_mean=linear_mean,
            linear_scale=linear_scale,
            curved_mean=curved_mean,
            curved_scale=scale,
            centres=centres.T,
            margin=margin,
            ruled_out=design.ruled_out,
            tilts=None if design.ruled_out is None else faces.tilts(design.ruled_out, len(centres)),
        )

    def __call__(self, game: Parameters, t: Scalar, state: State) -> Float[Array, "M *N"]:
        return jnp.concatenate(self._parts(game, t, state))

    def judged_by(self, combinations: Float[Array, "M M"], error: Scalar) -> Self:
        """Without radial functions it is linear, and as right far away as it is near."""
        return (
            with_fields(self, combinations=combinations, error=error) if self.centres.size else self
        )

    def is_unfamiliar(self, game: Parameters, t: Scalar, state: State) -> Bool[Array, ""]:
        if self.landmarks is None or self.spreads is None:
            return self._exceeds(_UNFAMILIAR, game, state)
        _, curved = self._features(game, t, state, self.margin, self.ruled_out)
        apart = jnp.sum(((curved[:, None] - self.landmarks) / self.spreads[:, None]) ** 2, axis=0)
        linear, _ = self._parts(game, t, state)
        return jnp.any(jnp.abs(linear) > _FAR) | (jnp.min(apart) > _LONELY**2 * len(curved))

    def is_refused(self, game: Parameters, t: Scalar, state: State) -> Bool[Array, ""]:
        return self._exceeds(_REFUSED, game, state)

    def scarce(self, game: Parameters) -> scarcity.Scarce:
        return scarcity.for_radial_basis(game, self.ruled_out)

    def _exceeds(self, limits: tuple[float, float], game: Parameters, state: State) -> Array:
        """A state's leverage is the size there of the orthonormal functions. It is about 1 among
        the points."""
        if self.combinations is None or self.error is None:
            return jnp.asarray(False)
        if game.affine_in_price:  # The price's part is then right at any price.
            moved = jnp.clip((state.price - game.market.price) / self.price_scale, -2, 2)
            state = State(game.market.price + moved * self.price_scale, state.beliefs)
        values = self(game, game.horizon / 2, state)  # The time at which they are orthonormal.
        leverage = jnp.sqrt(jnp.mean((self.combinations @ values) ** 2))
        return (leverage > limits[0]) & (leverage * self.error > limits[1])

    @property
    def price_scale(self) -> Scalar:  # pyright: ignore
        return self.linear_scale[0]

    def _parts(self, game: Parameters, t: Scalar, state: State) -> tuple[Array, Array]:
        """The constant with the linear terms, and the radial functions."""
        linear, curved = self._features(game, t, state, self.margin, self.ruled_out)
        linear = _scaled(linear, self.linear_mean, self.linear_scale, state)
        curved = _scaled(curved, self.curved_mean, self.curved_scale, state)

        # Feature by feature, so that XLA holds no array of features by centres by paths.
        centres = self.centres[..., None] if jnp.ndim(state.price) else self.centres
        r_squared = jnp.zeros((self.centres.shape[1], *jnp.shape(state.price)))
        for feature, of_centres in zip(curved, centres, strict=True):
            r_squared += (feature - of_centres) ** 2
        one = jnp.ones_like(linear[:1])
        beliefs = jax.lax.collapse(state.beliefs, 0, 2)
        heights = 1 if self.tilts is None else self.tilts @ jnp.concatenate([one, beliefs])
        return jnp.concatenate([one, linear]), heights / (1 + r_squared)


class Polynomials(Basis):
    """All products of one family's polynomials in the linear features, up to a total degree."""

    mean: Float[Array, "L"]
    scale: Float[Array, "L"]
    family: str = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    @staticmethod
    def around(game: Parameters, design: State, family: str, degree: int) -> "Polynomials":
        linear = jax.vmap(lambda state: features(game, state)[0])(design)
        return Polynomials(*_standardise(linear), family, degree)

    def __call__(self, game: Parameters, t: Scalar, state: State) -> Float[Array, "M *N"]:
        x = _scaled(features(game, state)[0], self.mean, self.scale, state)
        by_degree = [jnp.zeros_like(x), jnp.ones_like(x)]  # From degree -1.
        for n in range(self.degree):
            by_degree.append(FAMILIES[self.family](n, x, by_degree[-1], by_degree[-2]))
        table = jnp.stack(by_degree[1:])

        # A product takes `degree` factors, each from a feature or, if it is numbered 0, from none.
        choices = itertools.combinations_with_replacement(range(len(x) + 1), self.degree)
        degrees = np.array([np.bincount(np.array(c, int), minlength=len(x) + 1) for c in choices])
        return functools.reduce(jnp.multiply, (table[degrees[:, i + 1], i] for i in range(len(x))))

    def is_unfamiliar(self, game: Parameters, t: Scalar, state: State) -> Bool[Array, ""]:
        return jnp.any(jnp.abs(features(game, state)[0] - self.mean) > _FAR * self.scale)


class Affine(Basis):
    """A constant, the change in price since the opening, and every memory."""

    def __call__(self, game: Parameters, t: Scalar, state: State) -> Float[Array, "M *N"]:
        moved = state.price - game.market.price
        memories = jax.lax.collapse(state.beliefs, 0, 2)
        return jnp.concatenate([jnp.stack([jnp.ones_like(moved), moved]), memories])


class Signals(Basis):
    """The distance of each observed signal from its mean. Every population holds a copy of it."""

    def __call__(self, game: Parameters, t: Scalar, state: State) -> Float[Array, "M *N"]:
        assert isinstance(game.market, ObservedSignal)
        return (state.beliefs[0].T - game.market.signal_mean).T


class Sizes(NamedTuple):
    """How many features of each kind there are, and how many numbers a state holds."""

    linear: int
    curved: int
    state: int


@by_shape
def state_sizes(game: Parameters) -> Sizes:
    opening = jax.eval_shape(dynamics.opening, game)
    linear, curved = jax.eval_shape(features, game, opening)
    return Sizes(linear.size, curved.size, state=1 + opening.beliefs.size)
