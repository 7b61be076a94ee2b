"""Paths of the price and of each population's mean."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks, memory
from mfgjax.foundations.arrays import Scalar, floats, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.kernels import applied
from mfgjax.foundations.tracing import compiled, concrete, scan_small_steps
from mfgjax.game import Game, liquidity
from mfgjax.linear.legs import Leg
from mfgjax.linear.mesh import Mesh
from mfgjax.market import engine, noise, stepping
from mfgjax.market.crowd import Crowd, Strategy, Timetable
from mfgjax.market.engine import Measure, Moment
from mfgjax.market.paths import Paths, assembled
from mfgjax.market.summaries import AVERAGES
from mfgjax.models.regime import RegimeModel
from mfgjax.solver.equilibrium import Equilibrium, ready

_ACCEPTED = 0.05  # A step error of the paths.
_OUTCOMES = 100  # Numbers that a path leaves for each population, at most.
_CHECKED_PATHS = 128  # It is measured on so many.
_TOGETHER = 20  # Steps of that check that share their kernels on a GPU.


def regime_weights(game: Game, regimes: Any, steps: int) -> Float[Array, "T J"] | None:
    """A prescribed path, given as (time, regime) pairs, as certainties at each step's middle."""
    if regimes is None:
        return None
    if not isinstance(game.market, RegimeModel):
        raise InputError(f"regimes cannot be prescribed: {game.market.name} has none")
    changes, count = concrete(checks.array("regimes", regimes)), len(game.market.prior)
    if (
        changes is None
        or changes.shape[1:] != (2,)
        or len(changes) == 0
        or changes[0, 0] != 0
        or np.any(np.diff(changes[:, 0]) <= 0)
        or not np.isin(changes[:, 1], np.arange(count)).all()
    ):
        raise InputError(
            f"regimes = {checks.show(regimes)} must be fixed [time, regime] pairs, with times that "
            f"rise from 0 and regimes from 0 to {count - 1}, such as [[0, 1], [0.5, 0]]"
        )
    return _regime_weights(
        game.horizon, floats(changes[:, 0]), np.eye(count)[changes[:, 1].astype(int)], steps
    )


@compiled("steps")
def _regime_weights(horizon: Array, starts: Array, weights: Any, steps: int) -> Array:
    middles = horizon * jnp.minimum(jnp.arange(steps + 1) + 0.5, steps) / steps
    return weights[jnp.sum(starts[1:] <= middles[:, None], axis=1)]


def check_room(game: Game, paths: int) -> None:
    """Independent paths each leave their outcomes, even if they are not stored whole."""
    memory.must_fit(f"simulating {paths:,} paths", _OUTCOMES * paths * game.size, "use fewer paths")


def simulate(
    eq: Equilibrium,
    *,
    key: Array | int,
    paths: int = 1000,
    steps: int | None = None,
    under: int | str | None = None,
    regimes: Sequence[Sequence[float]] | None = None,
    devices: Sequence[Any] | None = None,
) -> Paths:
    """Simulate the market while every population follows the equilibrium.

    Prices are drawn from the filter's prediction and regimes afterwards, given the prices. The
    law is the same as with regimes first, and paths are smooth in the prior and the generator.

    Args:
        eq: The equilibrium.
        key: Seeds the paths.
        paths: How many.
        steps: Equal steps in time. The default suits the game's time scales.
        under: A population, by name or position, whose belief draws the paths; None for the truth.
        regimes: A path for the regime, as [time, regime] pairs: [[0, 1], [0.5, 0]] starts in
            regime 1 and drops to regime 0 at t = 0.5.
        devices: Spread the paths across these.
    """
    return sample(eq, key, paths, paths, steps, under, regimes, devices)[0]


class Averages(NamedTuple):
    """Means over all paths, by name, for each population."""

    value: dict[str, Float[Array, "K"]]
    standard_error: dict[str, Float[Array, "K"]]


def sample(
    eq: Equilibrium,
    key: Array | int,
    paths: int,
    keep: int,
    steps: int | None,
    under: int | str | None = None,
    regimes: Any = None,
    devices: Sequence[Any] | None = None,
    averaged: bool = False,
    multiple: int = 1,
) -> tuple[Paths, Averages | None]:
    """`simulate`, storing only the first `keep` paths. Default steps are a `multiple`."""
    eq, paths, key = ready(eq), checks.count("paths", paths), checks.random_key(key)
    game, measure, layout = eq.game, Measure.of(eq.game, under), Layout.of(devices)
    held = jax.eval_shape(game.market.opening).size

    def run(steps: int) -> tuple[tuple[Paths, Averages | None], dict[str, Scalar]]:
        memory.must_fit(
            f"storing {keep:,} paths of {steps:,} steps",
            2.0 * keep * steps * (5 + held + len(game.resilience) + game.size * (3 + held)),
            "use fewer paths or steps, or mfgjax.statistics, which stores none",
        )
        weights = regime_weights(game, regimes, steps)
        return _simulate(eq, measure, key, weights, paths, keep, steps, layout, averaged)

    check_room(eq.game, paths)
    usual = stepping.count(game, None, multiple)
    (kept, averages), status = stepping.judged(eq, steps, usual, run, multiple)
    return dataclasses.replace(kept, status=status, game=game), averages


@compiled("paths", "keep", "steps", "layout", "averaged")
def _simulate(
    eq: Equilibrium,
    measure: Measure,
    key: Array,
    regimes: Float[Array, "T J"] | None,
    paths: int,
    keep: int,
    steps: int,
    layout: Layout,
    averaged: bool,
) -> tuple[tuple[Paths, Averages | None], dict[str, Scalar]]:
    game, mesh, model = eq.game, Mesh.even(steps), measure.model
    timetable, during = Strategy.of(eq).on_mesh(mesh), take(regimes, slice(-1))

    def batch(normals: Float[Array, "T W N"], positions: Int[Array, "N"]) -> tuple:
        start = jnp.repeat(game.inventory_mean[:, None] * eq.validity(), len(positions), axis=1)
        visits = engine.run(timetable, mesh, model, layout.split(normals), start, regimes=during)
        error = _step_error(timetable.legs, take(visits.crowd, (..., slice(_CHECKED_PATHS))))
        weight = take(visits.weight, -1)
        return take(visits, (..., slice(keep))), error, _outcomes(game, timetable, visits), weight

    numbers = 0 if keep == paths else engine.numbers_held(game)
    kept, errors, *each = noise.independently(batch, key, paths, mesh, model.noise_size, numbers)
    uniform = jax.random.uniform(jax.random.fold_in(key, steps), (keep, steps + 1))
    stored = assembled(game, measure, timetable.times, noise.first(kept, keep), uniform, regimes)
    averages = _averages(*noise.first(each, paths)) if averaged else None
    result = dataclasses.replace(stored, step_error=errors[0]), averages
    result = result, {"inventories and rates": errors[0] / _ACCEPTED}
    return layout.share(result) if jax.process_count() > 1 or keep < paths else result


def _step_error(legs: Leg, crowd: Crowd) -> Scalar:
    """The worst root mean square error of an inventory or a rate, relative to its own.

    A step does not see how g1 strays between its ends. That averages to noise with a twelfth of
    the variance of g1's change over the step, so the change stands in for it, with a sign that
    alternates to cancel any trend. `early` weighs half of a step.
    """
    legs, crowd = jax.lax.stop_gradient((legs, crowd))
    size, states = crowd.inventory.shape[1], legs.forward.shape[-1]
    signs = floats((-1.0) ** np.arange(len(legs.start)))[:, None, None]
    strayed = 2 * signs * jnp.diff(crowd.g1, axis=0) / 12**0.5

    def step(missed: Float[Array, "X N"], given: tuple[Leg, Array]) -> tuple[Array, Array]:
        leg, strayed = given
        both = applied(leg.forward, missed) + applied(leg.early, strayed)
        return both[:states], jnp.concatenate([both[:size], both[states:]])

    none = jnp.zeros((states, strayed.shape[-1]))
    errors = jnp.sum(scan_small_steps(step, none, (legs, strayed), _TOGETHER)[1] ** 2, axis=(0, 2))
    sizes = jnp.sum(jnp.hstack([crowd.inventory, crowd.unit_rate])[1:] ** 2, axis=(0, 2))
    return jnp.sqrt(jnp.max(jnp.where(errors > 0, errors / sizes, 0.0)))


def _outcomes(game: Game, timetable: Timetable, visits: Moment) -> Float[Array, "3 K N"]:
    """Each path's `AVERAGES`."""
    held, speed = visits.crowd.inventory, jnp.abs(visits.crowd.unit_rate)
    steps = len(held) - 1
    half_time = (held[steps // 2] + held[(steps + 1) // 2]) / 2
    weights = timetable.legs.length * liquidity.mean(game, timetable.times)
    return jnp.stack([half_time, held[-1], jnp.tensordot(weights, speed[:-1] + speed[1:], 1) / 2])


def _averages(outcomes: Float[Array, "3 K N"], weight: Float[Array, "N"] | None) -> Averages:
    count = outcomes.shape[-1]
    mean = jnp.average(outcomes, axis=-1, weights=weight)
    error = jnp.std(outcomes, axis=-1) / (count - 1) ** 0.5 if count > 1 else mean + jnp.inf
    return Averages(*(dict(zip(AVERAGES, x, strict=True)) for x in (mean, error)))
