"""Paths of the price and of each population's mean."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import batches, checks, memory, progress
from mfgjax.foundations.arrays import Scalar, floats, paths_first, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.kernels import applied
from mfgjax.foundations.loops import scan_small_steps
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.programs import compiled, staged
from mfgjax.foundations.seeds import random_key
from mfgjax.foundations.tables import Table
from mfgjax.foundations.tracing import is_traced
from mfgjax.game import Game, factors
from mfgjax.linear import Mesh, Transition
from mfgjax.market import engine, noise, regimes as prescribed, stepping, weights
from mfgjax.market.crowd import Crowd, Discretisation, Strategy
from mfgjax.market.engine import Measure, Regimes
from mfgjax.market.paths import Paths, averages, by_path, labelled, outcomes
from mfgjax.market.prepared import World
from mfgjax.market.sampling import Sampler
from mfgjax.solver import Equilibrium, Solution, ready
from mfgjax.solver.bases import state_sizes
from mfgjax.solver.status import validity

_ACCEPTED = 0.05  # A step error of the paths.
OUTCOMES = 100  # Numbers that a path leaves for each population, at most.
_CHECKED_PATHS = 128  # It is measured on so many.
_TOGETHER = 20  # Steps of that check that share their kernels on a GPU.


def check_room(game: Game, paths: int) -> None:
    """For `averaged`, which keeps every path's outcomes in NumPy."""
    size = OUTCOMES * paths * game.size * game.asset_count * np.dtype(float).itemsize
    memory.must_fit_host(f"simulating {paths:,} paths", size, "use fewer paths")


def simulate(
    eq: Equilibrium,
    *,
    key: Array | int,
    paths: int = 1000,
    steps: int | None = None,
    under: int | str | None = None,
    regimes: Sequence[Sequence[float]] | Mapping[str, Any] | None = None,
    devices: Sequence[Any] | None = None,
) -> Paths:
    """Simulate the market while every population follows the equilibrium.

    Prices are drawn from the filter's prediction and regimes afterwards, given the prices. The
    law is the same as with regimes first, and paths are smooth in the prior and the generator.

    Args:
        eq: The equilibrium.
        key: Seeds the paths.
        paths: The number of paths.
        steps: The number of equal steps in time. The default suits the game's time scales.
        under: A population, by name or position, whose belief draws the paths; None for the truth.
        regimes: A path for the regime, as [time, regime] pairs: [[0, 1], [0.5, 0]] starts in
            regime 1 and drops to regime 0 at t = 0.5. A basket takes a dictionary, by factor.
        devices: JAX devices, across which the paths are spread.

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
    regimes: prescribed.Changes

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
        world = World.of(eq.game, under, regimes)
        return Simulation(eq, sampler, Measure.of(eq._parameters, world.under), world.regimes)

    def stored(self, steps: int | None, multiple: int = 1) -> Paths:
        """Every path. Default steps are a `multiple`."""
        game = self.eq.game
        memories = sum(state_sizes(view).state for view in factors.views(self.eq._parameters))
        numbers = 2 + 2 * memories + game.asset_count * (3 + len(game.resilience) + 2 * game.size)

        def run(steps: int) -> tuple[Paths, dict[str, Array]]:
            stored = self.sampler.paths * steps * numbers
            memory.must_fit(
                f"storing {self.sampler.paths:,} paths of {steps:,} steps",
                2 * stored,
                "use fewer paths or steps, or mfgjax.statistics, which stores none",
                self.sampler.layout.devices,
                copied=stored if jax.process_count() > 1 else 0,
            )
            given, layout = self._given(steps), self.sampler.layout
            together = self.sampler.paths  # Batches serve only to keep a CPU's cores busy.
            if batches.uses_threads(given, layout):
                together = batches.paths_together(engine.numbers_held(game) * steps)
            whole = batches.gathered(_simulate, layout, layout, given, self.sampler.paths, together)
            return self._paths(given, *whole)

        usual = stepping.count(game, None, multiple)
        paths, status = stepping.judged(self.eq, steps, usual, run, multiple)
        weight = paths.weight
        if not game.basket and game.market.discrete and is_traced(weight) and not self.regimes:
            weight = weights.balanced(weight, paths.time, paths.unimpacted_price, paths.drift)
        return with_fields(paths, status=status, weight=weight)

    def averaged(self, steps: int | None) -> tuple[Paths, Table]:
        """The first batch of paths, and the `averages` of all, with a progress bar."""
        game, (_, paths, layout, *_) = self.eq.game, self.sampler

        def run(steps: int) -> tuple[tuple[Paths, dict], dict[str, Array]]:
            given, first = self._given(steps), None
            large = not batches.uses_threads(given, layout)
            together = batches.paths_together(engine.numbers_held(game) * steps, large)
            jobs = list(batches.positions(paths, together))
            every = collections.defaultdict(
                lambda: np.empty((jobs[-1][-1] + 1, *game.inventory_mean.shape))
            )
            with progress.bar("simulating", len(jobs)) as bar:
                results = batches.each(_simulate_shared, layout, layout, given, jobs)
                for job, (fields, checked) in zip(jobs, results, strict=True):
                    first = first or self._paths(given, fields, checked)
                    for name, values in outcomes(
                        with_fields(first[0], **labelled(game, fields))
                    ).items():
                        every[name][job] = values
                    bar.update()
            assert first is not None
            return (first[0], {name: x[:paths] for name, x in every.items()}), first[1]

        (first, every), status = stepping.judged(self.eq, steps, stepping.count(game, None), run)
        first = jax.device_get(with_fields(first, status=status))
        return first, averages(first, every)

    def _given(self, steps: int) -> "_Given":
        regimes = prescribed.on_steps(self.eq.game, self.regimes, Mesh.even(steps))
        discretisation = _discretisation(self.eq._solution, steps)
        return _Given(discretisation, self.eq.status, self.measure, self.sampler.key, regimes)

    def _paths(
        self, given: "_Given", fields: dict[str, Any], checked: Crowd
    ) -> tuple[Paths, dict[str, Array]]:
        """With their step error over what is acceptable."""
        error, excess = _step_error(given.discretisation.transitions, checked)
        shared = {"time": given.discretisation.times, "step_error": error, "status": given.status}
        shared["_permanent_impact"] = given.measure.impact
        return Paths(game=self.eq.game, **shared, **labelled(self.eq.game, fields)), {
            "inventories and rates": excess
        }


class _Given(NamedTuple):
    discretisation: Discretisation
    status: Int[Array, ""]
    measure: Measure
    key: Array
    regimes: Regimes


@staged("steps")
def _discretisation(solution: Solution, steps: int) -> Discretisation:
    return Strategy.of(solution).on_mesh(Mesh.even(steps))


def _simulate(
    layout: Layout, given: _Given, positions: Int[Array, "N"]
) -> tuple[dict[str, Any], Crowd]:
    """The fields `BY_PATH`, and the crowd on the paths that the step error is measured on."""
    discretisation, status, measure, key, regimes = given
    game, mesh = discretisation.strategy.game, Mesh.even(len(discretisation.times) - 1)
    normals = layout.split(noise.independent(key, positions, mesh, engine.noise_size(game)))
    inventory = jnp.tile((game.inventory_mean * validity(status))[..., None], len(positions))
    visits = engine.run(discretisation, mesh, measure.models, normals, inventory, regimes=regimes)

    afterwards = noise.Afterwards.of(game, key, positions, mesh)
    fields = by_path(game, measure, discretisation.times, visits, afterwards, regimes)
    return paths_first(fields), take(visits.crowd, (..., slice(_CHECKED_PATHS)))


def _simulate_shared(layout: Layout, given: _Given, positions: Int[Array, "N"]) -> tuple:
    return layout.share(_simulate(layout, given, positions))


@compiled()
def _step_error(transitions: Transition, crowd: Crowd) -> tuple[Scalar, Scalar]:
    """The worst root mean square error of an inventory or a rate, relative to its own.

    A step does not see how g1 strays between its ends. That averages to noise with a twelfth of
    the variance of g1's change over the step, so the change stands in for it, with a sign that
    alternates to cancel any trend. `early` weighs half of a step.
    """
    transitions, crowd = jax.lax.stop_gradient((transitions, crowd))
    crowd = jax.tree.map(lambda x: jax.lax.collapse(x, 1, -1), crowd)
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
    error = jnp.sqrt(jnp.max(jnp.where(errors > 0, errors / sizes, 0.0)))
    return error, error / _ACCEPTED
