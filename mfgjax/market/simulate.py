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
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks, memory, progress, threads
from mfgjax.foundations.arrays import Either, Scalar, floats, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.kernels import applied
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.seeds import random_key
from mfgjax.foundations.tables import Table
from mfgjax.foundations.tracing import concrete, scan_small_steps
from mfgjax.game import Game
from mfgjax.linear import Mesh, Transition
from mfgjax.market import engine, noise, stepping
from mfgjax.market.batches import Sampler, paths_together
from mfgjax.market.crowd import Crowd, Strategy, Timetable
from mfgjax.market.engine import Measure
from mfgjax.market.paths import BY_PATH, Paths, assembled, averages, outcomes
from mfgjax.solver import Equilibrium, ready

_ACCEPTED = 0.05  # A step error of the paths.
OUTCOMES = 100  # Numbers that a path leaves for each population, at most.
_CHECKED_PATHS = 128  # It is measured on so many.
_TOGETHER = 20  # Steps of that check that share their kernels on a GPU.


def regime_weights(game: Game, regimes: Any, steps: int) -> Float[Array, "T J"] | None:
    """A prescribed path, given as (time, regime) pairs, as certainties at each step's middle."""
    if regimes is None:
        return None
    if not (count := game.market._regimes()):
        raise InputError(f"regimes cannot be prescribed: {game.market.name} has none")
    changes = concrete(checks.array("regimes", regimes))
    if changes is None or not _is_path(changes, count):
        raise InputError(
            f"regimes = {checks.show(regimes)} must be fixed [time, regime] pairs, with times that "
            f"rise from 0 and regimes from 0 to {count - 1}, such as [[0, 1], [0.5, 0]]"
        )
    starts, regime = changes.T
    return _regime_weights(game.horizon, floats(starts), np.eye(count)[regime.astype(int)], steps)


def _is_path(changes: np.ndarray, regimes: int) -> bool:
    if changes.shape[1:] != (2,) or not len(changes):
        return False
    starts, regime = changes.T
    return starts[0] == 0 and all(np.diff(starts) > 0) and set(regime) <= set(range(regimes))


@compiled("steps")
def _regime_weights(horizon: Array, starts: Array, weights: Any, steps: int) -> Array:
    middles = horizon * jnp.minimum(jnp.arange(steps + 1) + 0.5, steps) / steps
    return weights[jnp.sum(starts[1:] <= middles[:, None], axis=1)]


def check_room(game: Game, paths: int) -> None:
    """For `averaged`, which keeps every path's outcomes in NumPy."""
    size = OUTCOMES * paths * game.size * np.dtype(float).itemsize
    memory.must_fit_host(f"simulating {paths:,} paths", size, "use fewer paths")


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

    Returns:
        `Paths`. If the steps are too long, there is an `AccuracyWarning`.

    Raises:
        InputError: An argument cannot be used, or the work does not fit in memory.
        SolverError: `eq` is a solve that failed.

    Example:
        >>> import mfgjax
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> mfgjax.simulate(eq, key=0).inventory.shape  # Paths, times and populations.
        (1000, 401, 2)
    """
    with Layout.of(devices).holding((eq, key)) as (eq, key):
        return Simulation.of(eq, key, paths, under, regimes, devices).stored(steps)


class Simulation(NamedTuple):
    """The checked arguments of `simulate`."""

    eq: Equilibrium
    sampler: Sampler
    measure: Measure
    regimes: Any

    @staticmethod
    def of(
        eq: Equilibrium,
        key: Array | int,
        paths: int,
        under: int | str | None = None,
        regimes: Any = None,
        devices: Sequence[Any] | None = None,
    ) -> "Simulation":
        eq = ready(eq)
        sampler = Sampler(random_key(key), checks.count("paths", paths), Layout.of(devices))
        return Simulation(eq, sampler, Measure.of(eq.game, under), regimes)

    def stored(self, steps: int | None, multiple: int = 1) -> Paths:
        """Every path. Default steps are a `multiple`."""
        game = self.eq.game
        memories = jax.eval_shape(game.market.opening).size
        numbers = 5 + memories + len(game.resilience) + game.size * (3 + memories)  # In `Paths`.

        def run(steps: int) -> tuple[Paths, dict[str, Array]]:
            stored = self.sampler.paths * steps * numbers
            memory.must_fit(
                f"storing {self.sampler.paths:,} paths of {steps:,} steps",
                2 * stored,
                "use fewer paths or steps, or mfgjax.statistics, which stores none",
                self.sampler.layout.devices,
                copied=stored if jax.process_count() > 1 else 0,
            )
            paths = _gathered(self._batches(steps, is_stored=True), self.sampler.paths)
            return paths, _excess(paths)

        usual = stepping.count(game, None, multiple)
        paths, status = stepping.judged(self.eq, steps, usual, run, multiple)
        return dataclasses.replace(paths, status=status, game=game)

    def averaged(self, steps: int | None) -> tuple[Paths, Table]:
        """The first batch of paths, and the `averages` of all, with a progress bar."""
        game = self.eq.game

        def run(steps: int) -> tuple[tuple[Paths, dict], dict[str, Array]]:
            first = None
            every = collections.defaultdict(lambda: np.empty((self.sampler.paths, game.size)))
            with progress.bar("simulating", self.sampler.paths) as bar:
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
        key, paths, layout, *_ = self.sampler
        given = *_timetable(self.eq, steps), self.measure, key
        regimes = regime_weights(self.eq.game, self.regimes, steps)
        is_threaded = threads.can_help(given) and not layout.devices
        together = paths_together(engine.numbers_held(self.eq.game) * steps, large=not is_threaded)
        rounds = 1 if is_stored and not is_threaded else math.ceil(paths / together)
        width = math.ceil(paths / rounds)
        starts = [min(start, paths - width) for start in range(0, paths, width)]

        def batch(start: int) -> Paths:
            return _simulate(*given, regimes, np.arange(start, start + width), layout)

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


@compiled("layout")
def _simulate(
    timetable: Timetable,
    inventory: Float[Array, "K"],
    measure: Measure,
    key: Array,
    regimes: Float[Array, "T J"] | None,
    positions: Int[Either, "N"],
    layout: Layout,
) -> Paths:
    mesh = Mesh.even(len(timetable.times) - 1)
    normals = layout.split(noise.independent(key, positions, mesh, measure.model.noise_size))
    inventory = jnp.repeat(inventory[:, None], len(positions), axis=1)
    during = take(regimes, slice(-1))
    visits = engine.run(timetable, mesh, measure.model, normals, inventory, regimes=during)

    uniform = noise.for_regimes(key, positions, mesh)
    paths = assembled(timetable.strategy.game, measure, timetable.times, visits, uniform, regimes)
    checked = take(visits.crowd, (..., slice(_CHECKED_PATHS)))
    paths = dataclasses.replace(paths, step_error=_step_error(timetable.transitions, checked))
    return layout.share(paths) if jax.process_count() > 1 else paths


def _step_error(transitions: Transition, crowd: Crowd) -> Scalar:
    """The worst root mean square error of an inventory or a rate, relative to its own.

    A step does not see how g1 strays between its ends. That averages to noise with a twelfth of
    the variance of g1's change over the step, so the change stands in for it, with a sign that
    alternates to cancel any trend. `early` weighs half of a step.
    """
    transitions, crowd = jax.lax.stop_gradient((transitions, crowd))
    _, traders, paths = crowd.inventory.shape
    states = transitions.forward.shape[-1]
    signs = floats((-1.0) ** np.arange(len(transitions.start)))[:, None, None]
    strayed = 2 * signs * jnp.diff(crowd.g1, axis=0) / 12**0.5

    def step(missed: Float[Array, "X N"], given: tuple[Transition, Array]) -> tuple[Array, Array]:
        transition, strayed = given
        later = applied(transition.forward, missed) + applied(transition.early, strayed)
        missed, of_rates = jnp.split(later, [states])
        return missed, jnp.concatenate([missed[:traders], of_rates])

    none = jnp.zeros((states, paths))
    _, missed = scan_small_steps(step, none, (transitions, strayed), _TOGETHER)
    errors = jnp.sum(missed**2, axis=(0, 2))
    sizes = jnp.sum(jnp.hstack([crowd.inventory, crowd.unit_rate])[1:] ** 2, axis=(0, 2))
    return jnp.sqrt(jnp.max(jnp.where(errors > 0, errors / sizes, 0.0)))
