"""Paths of the price and of each population's mean."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks, memory, progress, threads
from mfgjax.foundations.arrays import Scalar, floats, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.kernels import applied
from mfgjax.foundations.tables import Table
from mfgjax.foundations.tracing import compiled, concrete, scan_small_steps
from mfgjax.game import Game
from mfgjax.linear.mesh import Mesh
from mfgjax.linear.transitions import Transition
from mfgjax.market import engine, noise, stepping
from mfgjax.market.batches import paths_together
from mfgjax.market.crowd import Crowd, Strategy, Timetable
from mfgjax.market.engine import Measure
from mfgjax.market.paths import BY_PATH, Paths, assembled, averages, outcomes
from mfgjax.solver.equilibrium import Equilibrium, ready

_ACCEPTED = 0.05  # A step error of the paths.
_OUTCOMES = 100  # Numbers that a path leaves for each population, at most.
_CHECKED_PATHS = 128  # It is measured on so many.
_TOGETHER = 20  # Steps of that check that share their kernels on a GPU.


def regime_weights(game: Game, regimes: Any, steps: int) -> Float[Array, "T J"] | None:
    """A prescribed path, given as (time, regime) pairs, as certainties at each step's middle."""
    if regimes is None:
        return None
    if not (count := game.market._regimes()):
        raise InputError(f"regimes cannot be prescribed: {game.market.name} has none")
    changes = concrete(checks.array("regimes", regimes))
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
    return Simulation.of(eq, key, paths, under, regimes, devices).stored(steps)


class Simulation(NamedTuple):
    """The checked arguments of `simulate`."""

    eq: Equilibrium
    key: Array
    paths: int
    measure: Measure
    regimes: Any
    layout: Layout

    @staticmethod
    def of(
        eq: Equilibrium,
        key: Array | int,
        paths: int,
        under: int | str | None = None,
        regimes: Any = None,
        devices: Sequence[Any] | None = None,
    ) -> "Simulation":
        eq, paths, key = ready(eq), checks.count("paths", paths), checks.random_key(key)
        return Simulation(eq, key, paths, Measure.of(eq.game, under), regimes, Layout.of(devices))

    def stored(self, steps: int | None, multiple: int = 1) -> Paths:
        """Every path. Default steps are a `multiple`."""
        game, memories = self.eq.game, jax.eval_shape(self.eq.game.market.opening).size
        numbers = 5 + memories + len(game.resilience) + game.size * (3 + memories)

        def run(steps: int) -> tuple[Paths, dict[str, Array]]:
            memory.must_fit(
                f"storing {self.paths:,} paths of {steps:,} steps",
                2.0 * self.paths * steps * numbers,
                "use fewer paths or steps, or mfgjax.statistics, which stores none",
            )
            paths = _gathered(self._batches(steps, is_stored=True), self.paths)
            return paths, _excess(paths)

        usual = stepping.count(game, None, multiple)
        paths, status = stepping.judged(self.eq, steps, usual, run, multiple)
        return dataclasses.replace(paths, status=status, game=game)

    def averaged(self, steps: int | None) -> tuple[Paths, Table]:
        """The first batch of paths, and the `averages` of all, with a progress bar."""
        game = self.eq.game

        def run(steps: int) -> tuple[tuple[Paths, dict], dict[str, Array]]:
            first = None
            every = collections.defaultdict(lambda: np.empty((self.paths, game.size)))
            with progress.bar("simulating", self.paths) as bar:
                for start, some in self._batches(steps, is_stored=False):
                    first = first or some
                    end = start + len(some.weight)
                    for name, values in outcomes(some).items():
                        every[name][start:end] = values
                    bar.update(end - bar.n)
            assert first is not None
            return (first, every), _excess(first)

        (first, every), status = stepping.judged(self.eq, steps, stepping.count(game, None), run)
        first = jax.device_get(dataclasses.replace(first, status=status, game=game))
        return first, averages(first, every)

    def _batches(self, steps: int, is_stored: bool) -> Iterator[tuple[int, Paths]]:
        """Each with the position of its first path. The last may overlap the one before it.

        If all paths are stored, batches serve only to keep a CPU's cores busy.
        """
        given = _timetable(self.eq, steps), self.measure, self.key
        regimes = regime_weights(self.eq.game, self.regimes, steps)
        is_threaded = threads.can_help(given) and not self.layout.devices
        together = paths_together(engine.numbers_held(self.eq.game) * steps, not is_threaded)
        rounds = 1 if is_stored and not is_threaded else math.ceil(self.paths / together)
        width = math.ceil(self.paths / rounds)
        starts = [min(start, self.paths - width) for start in range(0, self.paths, width)]

        def batch(start: int) -> Paths:
            return _simulate(*given, regimes, np.int32(start), width, self.layout)

        return zip(starts, threads.in_parallel(batch, starts, is_threaded), strict=True)


def _excess(paths: Paths) -> dict[str, Array]:
    return {"inventories and rates": paths.step_error / _ACCEPTED}


def _gathered(batches: Iterator[tuple[int, Paths]], paths: int) -> Paths:
    """Each batch is written in place as it comes, so that the paths are never held twice."""

    def by_path(some: Paths) -> dict[str, Array]:
        return {name: getattr(some, name) for name in BY_PATH}

    _, first = next(batches)
    if len(first.weight) == paths:
        return first
    whole = _padded(by_path(first), paths)
    for start, some in batches:
        whole = _written(whole, by_path(some), start)
    return dataclasses.replace(first, **whole)


@compiled("paths")
def _padded(some: dict[str, Array], paths: int) -> dict[str, Array]:
    return jax.tree.map(lambda x: jnp.pad(x, [(0, paths - len(x))] + [(0, 0)] * (x.ndim - 1)), some)


@functools.partial(jax.jit, donate_argnums=0)
def _written(whole: dict[str, Array], some: dict[str, Array], start: int) -> dict[str, Array]:
    write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
    return jax.tree.map(write, whole, some)


@compiled("steps")
def _timetable(eq: Equilibrium, steps: int) -> tuple[Timetable, Float[Array, "K"]]:
    """With the opening inventories."""
    return Strategy.of(eq).on_mesh(Mesh.even(steps)), eq.game.inventory_mean * eq.validity()


@compiled("count", "layout")
def _simulate(
    prepared: tuple[Timetable, Float[Array, "K"]],
    measure: Measure,
    key: Array,
    regimes: Float[Array, "T J"] | None,
    start: Any,
    count: int,
    layout: Layout,
) -> Paths:
    (timetable, inventory), model = prepared, measure.model
    mesh, positions = Mesh.even(len(timetable.times) - 1), start + jnp.arange(count)
    normals = layout.split(noise.independent(key, positions, mesh, model.noise_size))
    inventory = jnp.repeat(inventory[:, None], count, axis=1)
    visits = engine.run(
        timetable, mesh, model, normals, inventory, regimes=take(regimes, slice(-1))
    )
    error = _step_error(timetable.transitions, take(visits.crowd, (..., slice(_CHECKED_PATHS))))
    uniform = noise.for_regimes(key, positions, mesh)
    paths = assembled(timetable.strategy.game, measure, timetable.times, visits, uniform, regimes)
    paths = dataclasses.replace(paths, step_error=error)
    return layout.share(paths) if jax.process_count() > 1 else paths


def _step_error(transitions: Transition, crowd: Crowd) -> Scalar:
    """The worst root mean square error of an inventory or a rate, relative to its own.

    A step does not see how g1 strays between its ends. That averages to noise with a twelfth of
    the variance of g1's change over the step, so the change stands in for it, with a sign that
    alternates to cancel any trend. `early` weighs half of a step.
    """
    transitions, crowd = jax.lax.stop_gradient((transitions, crowd))
    size, states = crowd.inventory.shape[1], transitions.forward.shape[-1]
    signs = floats((-1.0) ** np.arange(len(transitions.start)))[:, None, None]
    strayed = 2 * signs * jnp.diff(crowd.g1, axis=0) / 12**0.5

    def step(missed: Float[Array, "X N"], given: tuple[Transition, Array]) -> tuple[Array, Array]:
        transition, strayed = given
        both = applied(transition.forward, missed) + applied(transition.early, strayed)
        return both[:states], jnp.concatenate([both[:size], both[states:]])

    none = jnp.zeros((states, strayed.shape[-1]))
    errors = jnp.sum(
        scan_small_steps(step, none, (transitions, strayed), _TOGETHER)[1] ** 2, axis=(0, 2)
    )
    sizes = jnp.sum(jnp.hstack([crowd.inventory, crowd.unit_rate])[1:] ** 2, axis=(0, 2))
    return jnp.sqrt(jnp.max(jnp.where(errors > 0, errors / sizes, 0.0)))
