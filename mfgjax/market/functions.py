"""A user's own statistics: functions of one path."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import library, take
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.programs import compiled_if_traced
from mfgjax.foundations.tracing import branches_on, leaves_read
from mfgjax.game import Game, Parameters
from mfgjax.linear import Mesh
from mfgjax.market import engine, jumps, noise
from mfgjax.market.estimates import Samples, Sums
from mfgjax.market.paths import BY_PATH, Paths, blank, by_path, single
from mfgjax.market.prepared import Prepared, may_scatter, prepare
from mfgjax.market.sampling import Batch, Sampler, Sampling, Simulation
from mfgjax.solver import Equilibrium

Function = Callable[[Paths], Any]
_STORED = 3  # Whole paths multiply the numbers that a simulation holds by about this.
_TRIAL_STEPS = 400


class Functions(NamedTuple):
    """Functions that give one number, or one for each population or asset. They are a part of a
    `Request`, which is equal to any other that holds the same ones, so they are compiled once."""

    names: tuple[str, ...] = ()
    each: tuple[Function, ...] = ()
    axes: tuple[tuple[str, ...], ...] = ()  # Of each, as in `built_in.AXES`.
    populations: tuple[str, ...] = ()  # Their names, by which a function may look one up.
    may_jump: tuple[bool, ...] = ()
    is_forward: bool = False  # Whether they are differentiated only in forward mode.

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
            populations=game.names if given else (),
            may_jump=tuple(_may_jump(x, blank(game, _TRIAL_STEPS)) for x in given.values()),
        )

    def sampling(self, game: Parameters, steps: int, sampler: Sampler, copies: int = 1) -> Sampling:
        """On equal steps, as `simulate` takes them."""
        mesh = Mesh.nested(steps, len(game.liquidity))
        return sampler.sampling(mesh, copies * _STORED * engine.numbers_held(game))

    def measures(self, game: Parameters) -> range:
        return range(game.size, game.size + 1)

    def prepare(self, eq: Equilibrium, counts: Array | None, mesh: Mesh) -> tuple[Any, None]:
        return (prepare(eq._solution, counts, mesh, may_scatter(eq._parameters)), eq.game), None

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
            level = take(visits, slice(first, first + len(nodes)))
            times = market.timetable.times[nodes]
            shared = market.game, with_fields(game, names=self.populations), measure, times
            own = level, take(afterwards, nodes)
            values.append(jnp.vstack([self._on(i, shared, own) for i in range(len(self.each))]))
        return batch.sums(jnp.stack(values), take(visits.weight, mesh.visits == mesh.steps))

    def _on(self, i: int, shared: tuple, own: tuple) -> Float[Array, "R N"]:
        """One of the functions."""

        def on_paths(shared: tuple, own: tuple) -> Float[Array, "R N"]:
            parameters, game, measure, times = shared

            def on_one(fields: dict[str, Array]) -> Float[Array, "R"]:
                return jnp.asarray(self.each[i](single(game, times, fields)), float).ravel()

            return jax.vmap(on_one, -1, -1)(by_path(parameters, measure, times, *own))

        if not self.may_jump[i]:
            return on_paths(shared, own)
        return (jumps.differenced if self.is_forward else jumps.refused)(on_paths, shared, own)

    def samples(
        self, known: None, sums: list[Sums], mesh: Mesh
    ) -> tuple[Samples, Float[Array, "S"]]:
        return _samples(*sums)


@compiled_if_traced()
def _samples(sums: Sums) -> tuple[Samples, Float[Array, "S"]]:
    means = sums.means()
    return Samples.of(means, order=None), library(means).abs(means[-1, :, -1])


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


def _axes(game: Game, name: str, function: Function) -> tuple[str, ...]:
    try:
        result = jax.eval_shape(lambda path: jnp.asarray(function(path)), blank(game, _TRIAL_STEPS))
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        cause = str(error).split("\n")[0]
        raise InputError(
            f"function {name!r} must take one path of Paths and use jax.numpy, not NumPy or "
            f"Python's branches: {cause}"
        ) from error
    known: dict[tuple, tuple[str, ...]] = {(): (), (game.size,): ("population",)}
    if game.basket:
        known[game.size, game.asset_count] = "population", "asset"
        # With as many assets as populations, nothing tells which the numbers are for.
        known[game.per_asset] = ("entry",) if game.per_asset in known else ("asset",)
    if result.shape not in known or np.issubdtype(result.dtype, np.complexfloating):
        raise InputError(
            f"function {name!r} gives {result.dtype} of shape {result.shape}, but must give one "
            "real number, or one for each population" + ", asset or both" * len(game.per_asset)
        )
    return known[result.shape]
