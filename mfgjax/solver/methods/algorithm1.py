"""Algorithm 1 of the paper, and its variant that simulates under each measure."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, Float

from mfgjax.foundations import checks, memory
from mfgjax.foundations.arrays import Scalar, floats, joined, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import frozen
from mfgjax.game import Pace, Parameters, State, rules
from mfgjax.linear import Flows, Mesh, nodes, riccati
from mfgjax.models.base import Model
from mfgjax.solver import dynamics, estimate
from mfgjax.solver.bases import FAMILIES, Polynomials, state_sizes
from mfgjax.solver.methods.base import Attempt, Method, Problem
from mfgjax.solver.methods.lsmc import LSMC
from mfgjax.solver.regression import Whitened
from mfgjax.solver.table import G1Table

_CHECKED_PATHS, _CHECKED_STEPS = 256, 50  # On which it is compared with the default method.
_SCATTER_TIME, _SCATTER = 1 / 8, 0.5  # For `randomise`: horizons of price, and noise in beliefs.
_FLOOR = 1e-6  # On the mean square of a polynomial, which may vanish at the opening.


class Algorithm1(Method):
    """The paper's method: a uniform grid, a frozen coupling and sampled expectations.

    Attributes:
        paths: The number of simulated paths, under each belief if `per_measure`.
        steps: The number of steps in time.
        degree: The total degree of the polynomials, in the price and each belief's features.
        basis: "monomial", "hermite" or "laguerre".
        per_measure: Whether to simulate under every belief. Otherwise paths follow the first, and
            are weighted by the likelihood ratio Z.
        randomise: Whether to start the paths from scattered states.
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

    def sized(self, game: Parameters, pace: Pace, level: int) -> "Algorithm1":
        rules.require_one_asset(game, "Algorithm1")
        if (size := self._functions(game)) > (most := checks.LIMITS["basis functions"]):
            raise InputError(
                f"degree = {self.degree} in {state_sizes(game).linear} variables gives {size:,} "
                f"basis functions, and the limit is {most:,}: lower the degree"
            )
        return self

    def _functions(self, game: Parameters) -> int:
        return math.comb(state_sizes(game).linear + self.degree, self.degree)

    def _check_room(self, game: Parameters, pace: Pace, layout: Layout) -> None:
        paths = self.paths * (game.size if self.per_measure else 1)
        states = self.steps * (state_sizes(game).state + game.size)
        memory.must_fit(
            f"a solve with {self.paths:,} paths and {self.steps:,} steps",
            paths * (1.5 * states + 4 * self._functions(game)),
            "use fewer paths or steps",
            layout.devices,
        )

    def run(self, problem: Problem, points: None) -> Attempt:
        game, flows, pace, key, layout, _ = problem
        key, other_key = jax.random.split(key)
        table = _backward(game, flows, self, key, layout)

        # The default method is far more accurate, so its distance from this one is the error.
        usual = LSMC().sized(game, pace, 0)
        default = usual.run(problem._replace(key=other_key), usual.points(game, pace, other_key))
        error = _error(*frozen((game, flows, table, default)), other_key)
        return Attempt.of(table, error)

    def remedy(self) -> str:
        return "use more paths and steps, or the default method"


def _randomised(game: Parameters, model: Model, states: State, key: Array) -> State:
    def one(state: State, shift: Array, noise: Array) -> State:
        h = game.horizon * _SCATTER_TIME
        seen = model.sketch(jnp.zeros(()), h, state.price, model.opening(), noise)
        nudge = jax.vmap(lambda belief, memory: belief.scatter(memory, shift * _SCATTER))
        return State(state.price + model.move(seen), nudge(game.beliefs, state.beliefs))

    first, second = jax.random.split(key)
    shifts = jax.random.normal(first, states.beliefs.shape[::2])
    noise = jax.random.normal(second, (len(states.price), model.noise_size))
    return jax.vmap(one)(states, shifts, noise)


def _forward(
    game: Parameters, method: Algorithm1, k: Array, key: Array, layout: Layout
) -> tuple[State, Float[Array, "S N K"]]:
    """Paths under belief k: their states before each step, and that step's ratio of Z."""
    model = take(game.beliefs, k)
    h = game.horizon / method.steps

    def step(states: State, m: Array) -> tuple[State, tuple[State, Array]]:
        def one(state: State, noise: Array) -> tuple[State, Array]:
            seen = model.sample(m * h, h, state.price, state.beliefs[k], noise)
            later, log_likelihoods = dynamics.advance(game, m * h, h, state, seen)
            return later, jnp.exp(log_likelihoods - log_likelihoods[k])

        noise = jax.random.normal(jax.random.fold_in(key, m), (method.paths, model.noise_size))
        later, ratios = jax.vmap(one)(states, layout.split(noise, 0))
        return later, (states, ratios)

    states = dynamics.start(game, method.paths)
    if method.randomise:
        states = _randomised(game, model, states, jax.random.fold_in(key, method.steps))
    return jax.lax.scan(step, states, jnp.arange(method.steps))[1]


def _project(values: Float[Array, "N M"], targets: Float[Array, "N R"], guess: Array) -> Array:
    """Least squares on a basis that starts with a constant. Where the paths coincide, a ridge pulls
    the rest towards the guess. They are centred first, or rounding would swamp their spread."""
    weights = jnp.full(len(values), 1 / len(values))
    missed = targets - values @ guess.T
    means = weights @ values[:, 1:]
    centred = values[:, 1:] - means
    norms = jnp.sqrt(weights @ values[:, 1:] ** 2 + _FLOOR)
    whitened = Whitened.of(centred / norms, weights)
    slopes = whitened.regress(centred / norms, weights, missed - weights @ missed)
    slopes = slopes @ whitened.combinations / norms
    return guess + jnp.column_stack([weights @ missed - slopes @ means, slopes])


def _backward(
    game: Parameters, flows: Flows, method: Algorithm1, key: Array, layout: Layout
) -> G1Table:
    """g1 = Ahat h + exp(G h) E[g1'], where each row of E is under its costate's belief."""
    system, h = flows.system, game.horizon / method.steps
    measures = game.size if method.per_measure else 1
    under_each = jax.vmap(lambda k, key: _forward(game, method, k, key, layout), out_axes=1)
    states, ratios = under_each(jnp.arange(measures), jax.random.split(key, measures))
    at_half_time = take(states, (method.steps // 2, 0))
    basis = Polynomials.around(game, at_half_time, method.basis, method.degree)

    def on_path(t: Scalar, state: State, ratios: Array, next_g1: Array) -> tuple[Array, Array]:
        """The basis, and the targets: each costate's drift, and then its next g1 times Z."""
        drift = system.signal(dynamics.drifts(game, t, state))
        return basis(game, t, state), jnp.concatenate([drift, system.by_costate(ratios) * next_g1])

    @jax.checkpoint  # pyright: ignore
    def step(later: tuple[Array, Array], given: tuple) -> tuple[tuple[Array, Array], Array]:
        coefficients, next_g1 = later
        t, growth, states, ratios = given
        on_paths = jax.vmap(jax.vmap(functools.partial(on_path, t)))
        values, targets = on_paths(states, ratios, next_g1)

        # Every target is fitted under every measure, and its own costate's fit is kept.
        guess = jnp.concatenate([jnp.zeros_like(coefficients), coefficients])
        fits = jax.vmap(_project, (0, 0, None))(values, targets, guess)
        own = fits[np.tile(system.beliefs, 2) % measures, np.arange(len(guess))]
        drift, expected = jnp.split(own, 2)
        coefficients = drift * h + growth @ expected
        return (coefficients, values @ coefficients.T), coefficients

    times, g2, steady = _on_even_steps(flows, method.steps)
    slices = system.piece_of(np.arange(method.steps) / method.steps)
    growth = jax.vmap(lambda *at: expm(system.coupling(*at) * h))(g2[:-1], slices)
    last = jnp.zeros((system.costates, jax.eval_shape(basis, game, h, dynamics.opening(game)).size))
    at_end = last, jnp.zeros((measures, method.paths, system.costates))
    _, fitted = jax.lax.scan(step, at_end, (times[:-1], growth, states, ratios), reverse=True)
    return G1Table(times, jnp.concatenate([fitted, last[None]]), steady, basis, width=2)


def _on_even_steps(flows: Flows, steps: int) -> tuple[Array, Array, Array]:
    """The times, g2, and g1 for a constant unit drift."""
    system, mesh = flows.system, Mesh.even(steps)
    decouplings, _ = nodes.on_mesh(flows, mesh)
    times = system.horizon * floats(mesh.fractions)
    return times, riccati.g2(system, decouplings), riccati.forced(system, decouplings)


def _error(game: Parameters, flows: Flows, table: G1Table, better: Attempt, key: Array) -> Scalar:
    """Of one table against a better one, on fresh paths."""
    system = flows.system
    times, _, steady = _on_even_steps(flows, _CHECKED_STEPS)
    noise = jax.random.normal(key, (_CHECKED_STEPS, _CHECKED_PATHS, game.market.noise_size))
    steps = dynamics.Steps.of(jnp.tile(times[:, None], _CHECKED_PATHS), noise)
    _, later = dynamics.explore(game, dynamics.explorers(game, _CHECKED_PATHS), steps)
    paths = joined(take(dynamics.start(game, _CHECKED_PATHS), None), later)

    def along(table: G1Table) -> Float[Array, "S J N"]:
        on_paths = jax.vmap(jax.vmap(functools.partial(table.g1, game, system), (None, 0)))
        g1 = on_paths(table.rows(system, times, steady), paths)
        return estimate.judged(game, system, g1[:-1].mT)

    right = along(better.table)
    errors = jnp.abs(along(table) - right).mean(axis=-1)
    sizes = jnp.abs(right).mean(axis=-1)
    return better.error + estimate.relative(
        errors, sizes, np.arange(_CHECKED_STEPS) / _CHECKED_STEPS
    )
