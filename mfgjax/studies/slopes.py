"""Samples of statistics with their derivatives, in several directions at once.

Each stage of an estimate is linearised once, and all directions go through it together. A tangent
has them on its first axis, and is None wherever none of them moves an array.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.programs import compiled
from mfgjax.game import Game, factors
from mfgjax.linear import Mesh
from mfgjax.market import headcount
from mfgjax.market.built_in import BuiltIn
from mfgjax.market.estimates import Samples
from mfgjax.market.functions import Functions
from mfgjax.market.sampling import Batch, Sampler, Simulation
from mfgjax.solver import Status
from mfgjax.solver.driver import admitted
from mfgjax.studies import parameters as named
from mfgjax.studies.study import Study

#: A parameter that is zero is raised by this, which changes no value. A kink there, such as that of
#: |S - F| without impact, then has the slope of the side that the parameter moves to.
_JUST_ABOVE_ZERO = 1e-30


class Slopes(NamedTuple):
    samples: Samples
    size: Float[Array, "S"]  # As in `Request.sample`.
    levels: Float[Array, "P 3 S G"]  # The derivative of the samples' levels, in each direction.


def _pushed(function: Callable, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
    """A function's value, and its tangent."""
    along = functools.partial(eqx.filter_jvp, function, arguments)
    return jax.vmap(along, out_axes=(None, 0))(tangents)


@compiled("study", "part", "mesh")
def _prepare(
    study: Study,
    part: BuiltIn | Functions,
    mesh: Mesh,
    game: Game,
    directions: dict[str, Array],
    key: Array,
    points: Any,
) -> tuple[Any, Any]:
    def prepare(shifts: dict[str, Array]) -> tuple:
        moved = factors.with_forms(named.moved(game, shifts), game, "_filters")  # By nothing.
        eq = study.solve(moved, key, points)
        # The caller has judged the solve. What is left is whether the method allows these shifts.
        status = jnp.where(
            admitted(eq.game, study.methods), Status.SOLVED.value, Status.FAILED.value
        )
        eq = with_fields(eq, status=status)
        return part.prepare(eq, headcount.counts(eq._parameters, None), mesh)

    start = jax.tree.map(lambda x: _JUST_ABOVE_ZERO * x.sum(axis=0), directions)
    return _pushed(prepare, (start,), (directions,))


class _Linearised(NamedTuple):
    simulate: Simulation

    def __call__(self, given: tuple[Any, Any], batch: Batch) -> tuple[Any, Any]:
        market, tangent = given
        return _pushed(lambda market: self.simulate(market, batch), (market,), (tangent,))


@compiled("part", "mesh")
def _samples(part: BuiltIn | Functions, mesh: Mesh, known: tuple, sums: list[tuple]) -> Slopes:
    arguments, tangents = ((known[i], [each[i] for each in sums]) for i in (0, 1))
    (samples, size), (slopes, _) = _pushed(
        functools.partial(part.samples, mesh=mesh), arguments, tangents
    )
    return Slopes(samples, size, slopes.levels)


def sample(
    study: Study,
    game: Game,
    directions: dict[str, Array],
    points: Sequence[tuple[Array, Any]],
    sampler: Sampler,
    steps: int,
) -> list[list[Slopes]]:
    """For each part of the request: on all the paths, from the first of the solver's keys and
    `points`; and then from each of them, on one batch of paths."""
    count, found = len(next(iter(directions.values()))), []
    brief = sampler._replace(brief=True)
    for part in study.request.parts:
        sampling = part.sampling(game, steps, brief, copies=1 + count)
        prepared = [_prepare(study, part, sampling.mesh, game, directions, *x) for x in points]
        runs = [(sampler, prepared[0]), *((brief, x) for x in prepared)]
        found.append([])
        for each, ((market, known), (moves, known_moves)) in runs:
            simulate = _Linearised(part.simulate)
            sums = each.summed(simulate, (market, moves), sampling, part.measures(game))
            found[-1].append(_samples(part, sampling.mesh, (known, known_moves), sums))
    return found
