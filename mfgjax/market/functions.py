"""A user's own statistics: functions of one path."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats, take
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.programs import compiled_if_traced
from mfgjax.foundations.tracing import branches_on, leaves_read
from mfgjax.game import Game, Parameters
from mfgjax.linear import Mesh
from mfgjax.market import engine, jumps, noise
from mfgjax.market.axes import TIME, TIMES, Axis, Labels
from mfgjax.market.estimates import Samples, Sums, largest_alike
from mfgjax.market.paths import BY_PATH, Paths, blank, by_path, single
from mfgjax.market.prepared import Prepared, World
from mfgjax.market.sampling import Batch, Sampler, Sampling, Simulation
from mfgjax.solver import Equilibrium

Function = Callable[[Paths], Any]
_STORED = 3  # Whole paths multiply the numbers that a simulation holds by about this.
_TRIAL_STEPS = 400
_MOST_ENTRIES = 200_000  # Of one function.


class Functions(NamedTuple):
    """A part of a `Request`, which is equal to any other that holds the same ones, so they are
    compiled once."""

    names: tuple[str, ...] = ()
    each: tuple[Function, ...] = ()
    axes: tuple[tuple[Axis, ...], ...] = ()  # Of each.
    sizes: tuple[int, ...] = ()
    populations: tuple[str, ...] = ()  # Their names, by which a function may look one up.
    may_jump: tuple[bool, ...] = ()
    is_forward: bool = False  # Whether they are differentiated only in forward mode.
    world: World = World()
    slices: int = 1  # As in `BuiltIn`.

    @staticmethod
    def of(game: Game, given: Mapping[str, Function] | None) -> "Functions":
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(
            isinstance(name, str) and name and callable(function)
            for name, function in given.items()
        ):
            example = '{"low": lambda path: path.price.min()}'
            raise InputError(f"functions must map names to functions of a path, as {example} does")
        axes = tuple(_axes(game, name, function) for name, function in given.items())
        return Functions(
            names=tuple(given),
            each=tuple(map(_hashable, given.values())),
            axes=axes,
            sizes=tuple(math.prod(Labels(game.names, game.assets).shape(x)) for x in axes),
            populations=game.names if given else (),
            may_jump=tuple(_may_jump(x, blank(game, _TRIAL_STEPS)) for x in given.values()),
        )

    def sampling(self, game: Parameters, steps: int, sampler: Sampler, copies: int = 1) -> Sampling:
        """On equal steps, as `simulate` takes them."""
        mesh = Mesh.nested(steps, self.slices)
        results = len(mesh.levels) * sum(self.sizes) // len(mesh.visits)
        return sampler.sampling(mesh, copies * (_STORED * engine.numbers_held(game) + results))

    def measures(self, game: Parameters) -> list[int]:
        return [self.world.measure(game)]

    def prepare(self, eq: Equilibrium, counts: Array | None, mesh: Mesh) -> tuple[Any, None]:
        return (self.world.prepare(eq, counts, mesh), eq.game), None

    @property
    def simulate(self) -> Simulation:
        return self

    def __call__(self, given: tuple[Prepared, Game], batch: Batch) -> Sums:
        market, game = given
        measure, visits, _ = market.run_batch(batch, quick=False)
        mesh, count = market.mesh, visits.price.shape[-1]
        positions = batch.number * count + jnp.arange(count)
        afterwards = noise.Afterwards.of(market.game, batch.key, positions, mesh)

        # Each level's visits make whole paths, as a user would get them from `simulate`.
        values = []
        for nodes, first in zip(mesh.levels, np.flatnonzero(mesh.visits == 0), strict=True):
            regimes = take(market.regimes, slice(first, first + len(nodes) - 1))
            level = take(visits, slice(first, first + len(nodes)))
            times = market.discretisation.times[nodes]
            shared = market.game, with_fields(game, names=self.populations), measure, times, regimes
            own = level, take(afterwards, nodes)
            values.append(jnp.vstack([self._on(i, shared, own) for i in range(len(self.each))]))
        return batch.sums(jnp.stack(values), take(visits.weight, mesh.visits == mesh.steps))

    def _on(self, i: int, shared: tuple, own: tuple) -> Float[Array, "R N"]:
        """One of the functions."""

        def on_paths(shared: tuple, own: tuple) -> Float[Array, "R N"]:
            parameters, game, measure, times, regimes = shared

            def on_one(fields: dict[str, Array]) -> Float[Array, "R"]:
                found = jnp.asarray(
                    self.each[i](single(game, times, measure.impact, fields)), float
                )
                is_curve = TIME in self.axes[i]
                return (
                    _at_fixed_times(found, self.axes[i].index(TIME)) if is_curve else found
                ).ravel()

            visits, afterwards = own
            fields = by_path(parameters, measure, times, visits, afterwards, regimes)
            return jax.vmap(on_one, -1, -1)(fields)

        if not self.may_jump[i]:
            return on_paths(shared, own)
        return (jumps.differenced if self.is_forward else jumps.refused)(on_paths, shared, own)

    def samples(
        self, known: None, sums: list[Sums], mesh: Mesh
    ) -> tuple[Samples, Float[Array, "S"]]:
        return _samples(sums[0], self.sizes)


@compiled_if_traced("sizes")
def _samples(sums: Sums, sizes: tuple[int, ...]) -> tuple[Samples, Float[Array, "S"]]:
    means = sums.means()
    return Samples.of(means, order=None), largest_alike(means[-1, :, -1], sizes)


def _hashable(function: Function) -> Function:
    try:
        hash(function)
    except TypeError:
        return functools.partial(function)
    return function


def _may_jump(function: Function, path: Paths) -> bool:
    """Whether it compares or rounds anything on the path, or reads the regime."""

    def value(path: Paths, fields: dict[str, Any]) -> Array:
        return jnp.asarray(function(dataclasses.replace(path, **fields)), float)

    fields = {name: getattr(path, name) for name in BY_PATH}
    regime = {"regime": fields.pop("regime")}
    reads_regime = any(leaves_read(value, path, regime)[len(jax.tree.leaves(path)) :])
    return reads_regime or branches_on(value, path, fields, kinks=False)


def _shape(game: Game, name: str, function: Function, steps: int) -> tuple[int, ...]:
    try:
        result = jax.eval_shape(lambda path: jnp.asarray(function(path)), blank(game, steps))
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        cause = str(error).split("\n")[0]
        raise InputError(
            f"function {name!r} must take one path of Paths and use jax.numpy, not NumPy or "
            f"Python's branches: {cause}"
        ) from error
    if not result.size or np.issubdtype(result.dtype, np.complexfloating):
        raise InputError(
            f"function {name!r} gives {result.dtype} of shape {result.shape}, but must give real "
            "numbers"
        )
    return result.shape


def _axes(game: Game, name: str, function: Function) -> tuple[Axis, ...]:
    """An axis whose length is always that of `path.time` makes it a curve."""
    long, short = (_shape(game, name, function, x) for x in (_TRIAL_STEPS, _TRIAL_STEPS // 4))
    changing = [
        i for i, pair in enumerate(itertools.zip_longest(long, short)) if len(set(pair)) > 1
    ]
    if [(long[i], short[i]) for i in changing] not in (
        [],
        [(_TRIAL_STEPS + 1, _TRIAL_STEPS // 4 + 1)],
    ):
        raise InputError(
            f"function {name!r} has shape {long} on {_TRIAL_STEPS} steps and {short} on a quarter "
            "as many. Its shape must be fixed, apart from one axis that is as long as path.time"
        )
    axes = Labels(game.names, game.assets).guessed(
        [x for i, x in enumerate(long) if i not in changing]
    )
    for i in changing:
        axes.insert(i, TIME)
    size = math.prod(Labels(game.names, game.assets).shape(axes))
    checks.count(f"the size of function {name!r}", size, 1, _MOST_ENTRIES)
    return tuple(axes)


def _at_fixed_times(values: Array, axis: int) -> Array:
    """From equal steps to `TIMES`, by lines."""
    steps = values.shape[axis] - 1
    before = np.minimum(np.floor(TIMES * steps + 1e-9), steps).astype(int)
    part = np.round(TIMES * steps - before, 9)
    values = jnp.moveaxis(values, axis, -1)
    first, second = values[..., before], values[..., before + (part > 0)]
    return jnp.moveaxis(first + floats(part) * (second - first), -1, axis)
