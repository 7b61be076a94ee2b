"""Algorithm 1 of the paper, and its variant that simulates under each measure."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import expm
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.game import Game, State
from mfgjax.lanes import over_paths
from mfgjax.models.base import Model
from mfgjax.solver import regression, world
from mfgjax.solver.bases import FAMILIES, Polynomials, state_sizes
from mfgjax.solver.riccati import Coupling
from mfgjax.solver.scheme import Schedule
from mfgjax.solver.table import Table


class Algorithm1(eqx.Module):
    """The paper's method: a uniform grid, a frozen coupling and sampled expectations.

    Attributes:
        paths: Simulated paths, for each measure.
        steps: Steps in time.
        degree: The total degree of the polynomials, in the price and each belief's features.
        basis: "monomial", "hermite" or "laguerre".
        per_measure: Simulate under every belief, not under the first alone with weights Z.
        randomise: Start the paths from scattered states.
    """

    paths: int = eqx.field(static=True, default=10_000)
    steps: int = eqx.field(static=True, default=3_600)
    degree: int = eqx.field(static=True, default=2)
    basis: str = eqx.field(static=True, default="monomial")
    per_measure: bool = eqx.field(static=True, default=False)
    randomise: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        checks.count("paths", self.paths, 2)
        checks.count("steps", self.steps)
        checks.count("degree", self.degree, 0, checks.LIMITS["basis functions"])
        checks.known([self.basis], FAMILIES, "Algorithm1", "basis")
        for name in ("per_measure", "randomise"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} = {getattr(self, name)!r} must be true or false")

    def sized(self, game: Game, level: int) -> "Algorithm1":
        linear, _, held = state_sizes(game)
        size, most = math.comb(linear + self.degree, linear), checks.LIMITS["basis functions"]
        if size > most:
            raise InputError(
                f"degree = {self.degree} in {linear} variables gives {size:,} basis functions, "
                f"and the limit is {most:,}: lower the degree"
            )
        paths = self.paths * (game.size if self.per_measure else 1)
        checks.fits_in_memory(
            f"a solve with {self.paths:,} paths and {self.steps:,} steps",
            paths * (1.5 * self.steps * (held + game.size) + 4 * size),
            "use fewer paths or steps",
        )
        return self


def _randomised(game: Game, model: Model, states: State, key: Array) -> State:
    def one(state: State, shift: Array, noise: Array) -> State:
        seen = model.sketch(jnp.zeros(()), game.horizon / 8, state.price, model.opening(), noise)
        nudge = jax.vmap(lambda belief, memory: belief.scatter(memory, shift / 2))
        return State(state.price + model.move(seen), nudge(game.beliefs, state.beliefs))

    first, second = jax.random.split(key)
    shifts = jax.random.normal(first, states.beliefs.shape[1:])
    noise = jax.random.normal(second, (model.noise_size, len(states.price)))
    return over_paths(one, states, shifts, noise)


def _forward(
    game: Game, method: Algorithm1, k: Array, key: Array, layout: Layout
) -> tuple[State, State, Float[Array, "S K N"]]:
    """Paths under belief k: their last states, the earlier ones, and each step's ratio of Z."""
    model, h = take(game.beliefs, k), game.horizon / method.steps

    def step(states: State, m: Array) -> tuple[State, tuple[State, Array]]:
        def one(state: State, noise: Array) -> tuple[State, Array]:
            seen = model.sample(m * h, h, state.price, state.beliefs[k], noise)
            later, log_likelihoods = world.advance(game, m * h, h, state, seen)
            return later, jnp.exp(log_likelihoods - log_likelihoods[k])

        noise = jax.random.normal(jax.random.fold_in(key, m), (model.noise_size, method.paths))
        later, ratios = over_paths(one, states, layout.split(noise))
        return later, (states, ratios)

    states = world.start(game, method.paths)
    if method.randomise:
        states = _randomised(game, model, states, jax.random.fold_in(key, method.steps))
    last, (earlier, ratios) = jax.lax.scan(step, states, jnp.arange(method.steps))
    return last, earlier, ratios


def backward(
    game: Game,
    coupling: Coupling,
    schedule: Schedule,
    method: Algorithm1,
    key: Array,
    layout: Layout,
) -> Table:
    """g1 = Ahat h + exp(G h) E[g1'], where row k of E is under belief k."""
    size, h = game.size, game.horizon / method.steps
    measures = size if method.per_measure else 1
    last, earlier, ratios = jax.vmap(
        lambda k, key: _forward(game, method, k, key, layout), out_axes=(0, 1, 1)
    )(jnp.arange(measures), jax.random.split(key, measures))
    middle = take(earlier, (method.steps // 2, 0))
    basis = Polynomials.around(game, middle, method.basis, method.degree)

    def evaluate(t: Array, states: State) -> tuple[Array, Array]:
        return over_paths(lambda x: (basis(game, t, x), world.drifts(game, t, x)), states)

    def project(values: Array, targets: Array, guess: Array) -> Array:
        norms = jnp.sqrt(jnp.sum(values**2, axis=1) + 1e-6 * method.paths)
        design = values / norms[:, None]
        change = regression.regress(design, regression.factorise(design), targets - guess @ values)
        return guess + change / norms

    @jax.checkpoint  # pyright: ignore
    def step(later: tuple[Array, Array], given: tuple) -> tuple[tuple[Array, Array], Array]:
        coefficients, next_g1 = later
        t, growth, states, ratios = given
        values, drifts = jax.vmap(evaluate, (None, 0))(t, states)
        targets = jnp.concatenate([drifts, ratios * next_g1], axis=1)
        guess = jnp.concatenate([jnp.zeros_like(coefficients), coefficients])
        fits = jax.vmap(project, (0, 0, None))(values, targets, guess)
        rows = jnp.arange(2 * size)
        drift, expected = jnp.split(fits[rows % size % measures, rows], 2)
        coefficients = drift * h + growth @ expected
        return (coefficients, coefficients @ values), coefficients

    growth = jax.vmap(expm)((coupling.impact + schedule.g2[:-1]) @ coupling.mobility * h)
    end = jnp.zeros((size, jax.eval_shape(basis, game, h, world.opening(game)).shape[0]))
    later = end, jnp.zeros((measures, size, last.price.shape[-1]))
    _, fitted = jax.lax.scan(
        step, later, (schedule.times[:-1], growth, earlier, ratios), reverse=True
    )
    return Table(schedule.times, jnp.concatenate([fitted, end[None]]), schedule.steady, basis, 2)
