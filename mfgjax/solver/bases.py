"""The functions of the state on which g1 is regressed. One basis serves all times."""

import abc
import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import Scalar, epsilon, single_precision
from mfgjax.game import Game, State
from mfgjax.lanes import fenced, over_paths
from mfgjax.solver import world

FAMILIES = ("monomial", "hermite", "laguerre")
_FAR = 6.0  # Standard deviations from the mean of the fitted states.
_LONELY = 0.5  # Standard deviations from the nearest of them, in each feature.


class Basis(eqx.Module):
    @abc.abstractmethod
    def __call__(self, game: Game, t: Scalar, state: State) -> Float[Array, "M"]: ...

    def is_unfamiliar(self, game: Game, t: Scalar, state: State) -> Bool[Array, ""]:
        """Whether a state is far from all those on which g1 was fitted."""
        return jnp.asarray(False)


def features(game: Game, state: State) -> tuple[Float[Array, "L"], Float[Array, "C"]]:
    """The price and every belief's features: those that enter linearly, and the curved ones."""
    each = jax.vmap(lambda model, memory: model.features(memory))(game.beliefs, state.beliefs)
    price = (state.price - game.market.price)[None]
    linear, curved = (part.ravel() for part in each)
    if not game.affine_in_price:
        curved = jnp.concatenate([price, curved])
    return jnp.concatenate([price, linear]), curved


def _standardise(values: Float[Array, "F N"]) -> tuple[Float[Array, "F"], Float[Array, "F"]]:
    """Means and scales, such that a feature that is constant up to rounding stays near zero."""
    mean = jnp.mean(values, axis=1)
    variance = jnp.mean((values - mean[:, None]) ** 2, axis=1) + 1e3 * epsilon() * mean**2
    return mean, jnp.sqrt(jnp.where(variance > 1e-30, variance, 1.0))


def _sample(cloud: State, when: np.ndarray) -> State:
    """Each path at its own node."""
    return jax.tree.map(lambda x: at_nodes(x, when[None])[0], cloud)


def at_nodes(values: Float[Array, "T ... N"], when: Int[np.ndarray, "S N"]) -> Array:
    index = when.reshape(len(when), *(1,) * (values.ndim - 2), -1)
    return jnp.take_along_axis(values, index, 0, mode="promise_in_bounds")


class Kernels(Basis):
    """A constant, the linear features, the drifts, and bumps 1 / (1 + r^2) in the curved features.

    The bumps are centred on simulated states. Filters of one price lie close to a surface of low
    dimension however many there are, so the number of bumps needed grows slowly with K and J.
    """

    linear_mean: Float[Array, "L"]
    linear_scale: Float[Array, "L"]
    curved_mean: Float[Array, "C"]
    curved_scale: Float[Array, "C"]
    centres: Float[Array, "C B"]
    landmarks: Float[Array, "C N"]  # Curved features on the paths, to tell what was not fitted.
    spreads: Float[Array, "C"]

    @staticmethod
    def _features(game: Game, t: Scalar, state: State) -> tuple[Array, Array]:
        linear, curved = features(game, state)
        if game.market.linear(t) is None:  # Otherwise the linear features span the drifts.
            linear = jnp.concatenate([linear, world.drifts(game, t, state)])
        return linear, curved

    @staticmethod
    def around(
        game: Game, times: Float[Array, "T"], cloud: State, far: Bool[np.ndarray, "N"], count: int
    ) -> "Kernels":
        """The basis for a cloud of shape (T, ..., N), with `count` bumps."""
        size, paths = len(features(game, world.opening(game))[1]), cloud.price.shape[-1]
        which = np.arange(paths)
        when = (len(times) * ((which * 0.6180339887) % 1) ** 1.5).astype(int)
        linear, curved = over_paths(
            lambda t, state: Kernels._features(game, t, state), times[when], _sample(cloud, when)
        )
        mean, spreads = _standardise(curved)
        # Narrow bumps are less alike, which float32 needs; wide ones fit smooth functions better.
        width = np.full(size, math.sqrt(size) * (0.45 if single_precision() else 1.1))
        if not game.affine_in_price:
            width[0] /= max(size / 4, 1) ** 0.5  # One price stands against many beliefs.
        scale = spreads * width
        centres = (curved[:, : count if size else 0] - mean[:, None]) / scale[:, None]
        landmarks = jnp.where(far, curved[:, :1], curved)
        return Kernels(*_standardise(linear), mean, scale, centres, landmarks, spreads)

    def __call__(self, game: Game, t: Scalar, state: State) -> Float[Array, "M"]:
        return jnp.concatenate(self.parts(game, t, state))

    def is_unfamiliar(self, game: Game, t: Scalar, state: State) -> Bool[Array, ""]:
        curved = self._features(game, t, state)[1]
        apart = jnp.sum(((curved[:, None] - self.landmarks) / self.spreads[:, None]) ** 2, axis=0)
        lonely = jnp.min(apart) > _LONELY**2 * len(curved)
        return jnp.any(jnp.abs(self.parts(game, t, state)[0]) > _FAR) | lonely

    def parts(self, game: Game, t: Scalar, state: State) -> tuple[Array, Array]:
        linear, curved = self._features(game, t, state)
        linear = (linear - self.linear_mean) / self.linear_scale
        curved = (curved - self.curved_mean) / self.curved_scale
        distance = sum(
            ((curved[i] - self.centres[i]) ** 2 for i in range(len(curved))),
            jnp.zeros(self.centres.shape[1]),
        )
        return jnp.concatenate([jnp.ones(1), linear]), fenced(1 / (1 + distance))


class Polynomials(Basis):
    """All products of one family's polynomials in the linear features, up to a total degree."""

    mean: Float[Array, "L"]
    scale: Float[Array, "L"]
    family: str = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    @staticmethod
    def around(game: Game, cloud: State, family: str, degree: int) -> "Polynomials":
        linear = over_paths(lambda state: features(game, state)[0], cloud)
        return Polynomials(*_standardise(linear), family, degree)

    def __call__(self, game: Game, t: Scalar, state: State) -> Float[Array, "M"]:
        x = (features(game, state)[0] - self.mean) / self.scale
        terms = [jnp.zeros_like(x), jnp.ones_like(x)]
        for n in range(self.degree):
            before, last = terms[-2:]
            if self.family == "hermite":
                terms.append((x * last - math.sqrt(n) * before) / math.sqrt(n + 1))
            elif self.family == "laguerre":  # Shifted, since they belong on the half-line.
                terms.append(((2 * n + 1 - (x + 2)) * last - n * before) / (n + 1))
            else:
                terms.append(x * last)
        table = jnp.stack(terms[1:])
        choices = itertools.combinations_with_replacement(range(len(x) + 1), self.degree)
        powers = np.array([np.bincount(np.array(c, int), minlength=len(x) + 1) for c in choices])
        values = table[powers[:, 1], 0]
        for i in range(1, len(x)):
            values = values * table[powers[:, i + 1], i]
        return values

    def is_unfamiliar(self, game: Game, t: Scalar, state: State) -> Bool[Array, ""]:
        return jnp.any(jnp.abs(features(game, state)[0] - self.mean) > _FAR * self.scale)


class Affine(Basis):
    """A constant, the change in price since the opening, and every memory."""

    def __call__(self, game: Game, t: Scalar, state: State) -> Float[Array, "M"]:
        moved = state.price - game.market.price
        return jnp.concatenate([jnp.stack([jnp.ones(()), moved]), state.beliefs.ravel()])


@jax.jit  # For its cache of shapes: this is never run.
def _probe(game: Game) -> tuple:
    state = world.opening(game)
    return features(game, state), state.beliefs


def state_sizes(game: Game) -> tuple[int, int, int]:
    """How many linear and curved features there are, and numbers in a state."""
    (linear, curved), memories = _probe.eval_shape(game)
    return linear.size, curved.size, 1 + memories.size
