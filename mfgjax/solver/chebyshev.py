"""A basis for one or two beliefs about two regimes that switch. It is fitted on all beliefs.

Switching keeps a probability above about its rate of inflow over the rate of learning, and g1 is
analytic out to as far below zero. With that *margin* added to each probability, g1 is smooth in the
log-odds, so Chebyshev's polynomials in them converge geometrically, up to the edges.
"""

import functools
import itertools
import math
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations.arrays import A, Scalar, beside, floats, library
from mfgjax.foundations.blocks import split
from mfgjax.foundations.programs import compiled
from mfgjax.game import Parameters, State
from mfgjax.solver import design, dynamics
from mfgjax.solver.bases import Regressed
from mfgjax.solver.expectations import Points
from mfgjax.solver.regression import Projection

#: Where beliefs differ in kappa, the price multiplies a function of them. The derivative in one
#: belief's kappa needs that too, so the price has polynomials of this degree.
_WITH_PRICE = 3
_MARGINS = 2e-4, 3.0
#: The key moves the margins by up to this part, so that another key shows the basis's error.
_JITTER = 0.1
_MOST_WRITTEN_OUT = 320  # Terms. More would take too long to compile.


def count(game: Parameters, degree: int) -> int:
    """Of the polynomials up to a total degree."""
    return math.comb(degree + game.size, game.size)


def degree_for(game: Parameters, polynomials: int) -> int:
    return next(n for n in itertools.count() if count(game, n + 1) > polynomials)


def _degrees(size: int, degree: int) -> Int[np.ndarray, "P K"]:
    """Of each polynomial in each belief, lowest first."""
    every = itertools.product(range(degree + 1), repeat=size)
    return np.array(sorted((x for x in every if sum(x) <= degree), key=sum))


def _by_degree(places: Float[A, "K *N"], degree: int) -> Float[A, "K n *N"]:
    """Chebyshev's recurrence."""
    each = [0 * places + 1, places]
    for _ in range(degree - 1):
        each.append(2 * places * each[-1] - each[-2])
    return library(places).stack(each, axis=1)


def _polynomials(price: Float[A, "*N"], places: Float[A, "K *N"], degree: int) -> Float[A, "P *N"]:
    """A constant and the price, then the polynomials, and the price times a few of them."""
    table, size = _by_degree(places, degree), len(places)
    factors = (table[k, degrees] for k, degrees in enumerate(_degrees(size, degree).T))
    products = functools.reduce(operator.mul, factors)
    with_price = price * products[: len(_degrees(size, _WITH_PRICE))]
    return library(places).concatenate([products[:1], with_price[:1], products[1:], with_price[1:]])


class Chebyshev(Regressed):
    """The `_polynomials`, and then the beliefs themselves, in which the drifts are linear."""

    margins: Float[Array, "K 2"]
    opening_price: Scalar
    price_scale: Scalar
    degree: int = eqx.field(static=True)

    @staticmethod
    def of(game: Parameters, degree: int, key: Array) -> "Chebyshev":
        margins = jax.vmap(lambda belief: belief._margins(game.horizon))(game.beliefs)
        margins *= 1 + _JITTER * jax.random.uniform(key, minval=-1)
        scale = dynamics.price_spread(game, game.horizon)
        return Chebyshev(jnp.clip(margins, *_MARGINS), game.market.price, scale, degree)

    def _range(self) -> tuple[Float[Array, "K"], Float[Array, "K"]]:
        """The middle of each belief's log-odds, and half their range."""
        first, second = self.margins.T
        low, high = jnp.log(second / (1 + first)), jnp.log((1 + second) / first)
        return (high + low) / 2, (high - low) / 2

    def beliefs_at(self, places: Float[np.ndarray, "*N K"]) -> Float[Array, "*N K 2"]:
        """From places between -1 and 1."""
        middle, radius = self._range()
        odds = jnp.exp(middle + radius * floats(places))
        parts = jnp.stack([jnp.ones_like(odds), odds], axis=-1) / (1 + odds[..., None])
        return parts * (1 + self.margins.sum(axis=1, keepdims=True)) - self.margins

    def _coordinates(self, state: State) -> tuple[Float[Array, "*N"], Float[Array, "K *N"]]:
        """The price in standard deviations, and the beliefs' places."""
        middle, radius = self._range()
        raised = state.beliefs + beside(self.margins, state.price)
        odds = jnp.log(raised[:, 1] / raised[:, 0]) - beside(middle, state.price)
        places = (
            jnp.diag(1 / radius) @ odds
        )  # A product keeps logarithms out of the series' kernel.
        return (state.price - self.opening_price) / self.price_scale, places

    def __call__(self, game: Parameters, t: Scalar, state: State) -> Float[Array, "M *N"]:
        polynomials = _polynomials(*self._coordinates(state), self.degree)
        return jnp.concatenate([polynomials, state.beliefs[:, 1]])

    def combined(
        self, coefficients: Float[Array, "Y M"], game: Parameters, t: Scalar, state: State
    ) -> Float[Array, "Y *N"]:
        """A short sum is written out, so that each row is one kernel and no basis is stored."""
        if coefficients.size > _MOST_WRITTEN_OUT:
            return super().combined(coefficients, game, t, state)
        price, places = self._coordinates(state)
        places, beliefs = list(places), list(state.beliefs[:, 1])
        plain, with_price = (_degrees(len(places), n) for n in (self.degree, _WITH_PRICE))

        def row(coefficients: Float[Array, "M"]) -> Float[Array, "*N"]:
            constant, of_price, *others = jnp.unstack(coefficients)
            first, second = len(plain) - 1, len(plain) + len(with_price) - 2
            level = _series([constant, *others[:first]], plain, places)
            slope = _series([of_price, *others[first:second]], with_price, places)
            return sum(map(operator.mul, others[second:], beliefs), level + price * slope)

        return jnp.stack([row(each) for each in coefficients])


def _series(coefficients: list[Array], degrees: Int[np.ndarray, "P K"], places: list) -> Array:
    """Clenshaw's rule in the first belief, on terms that are series in the others."""
    if not places:
        return coefficients[0]
    of_each = (np.flatnonzero(degrees[:, 0] == n) for n in range(degrees[:, 0].max() + 1))
    terms = [_series([coefficients[i] for i in x], degrees[x, 1:], places[1:]) for x in of_each]
    twice, last, before = 2 * places[0], terms[-1], None
    for n in reversed(range(len(terms) - 1)):
        term = terms[n] if before is None else terms[n] - before
        last, before = term + (twice if n else places[0]) * last, last
    return last


@compiled("degree", "paths")
def points(game: Parameters, key: Array, degree: int, paths: int) -> Points:
    """A lattice of Chebyshev's extrema, with the price high and low in turn. The weights favour the
    edges, where derivatives are hardest."""
    basis = Chebyshev.of(game, degree, key)
    fewest = max(degree, (degree + _WITH_PRICE) // game.size) + 2  # That tell all functions apart.
    side = max(round(paths ** (1 / game.size)), fewest)
    indices = np.indices([side] * game.size).reshape(game.size, -1).T
    places, moves = np.cos(np.pi * indices / (side - 1)), (-1.0) ** indices.sum(axis=1)
    weights = np.prod(1 / (1 - places**2 + side**-2), axis=1)
    weights /= weights.sum()
    lattice = State(game.market.price + basis.price_scale * floats(moves), basis.beliefs_at(places))
    polynomials = _polynomials(moves, places.T, degree).T
    projection = Projection.of(polynomials, lattice.beliefs[..., 1], weights)

    reach, moves, places = design.spread_out(game.size)
    beliefs = game.priors + reach[..., None, None] * (basis.beliefs_at(places) - game.priors)
    fresh = State(game.market.price + basis.price_scale * moves, beliefs)
    return Points(lattice, floats(weights), basis, split(fresh, len(reach)), projection)
