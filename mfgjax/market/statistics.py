"""Statistics of one game, or the differences between two, reduced while the paths are simulated."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import progress as bars
from mfgjax.foundations.arrays import library
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError, SolverError
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.programs import compiled_if_traced
from mfgjax.foundations.tracing import concrete
from mfgjax.game import Game
from mfgjax.market import headcount, stepping
from mfgjax.market.axes import TIME, TIMES
from mfgjax.market.built_in import KNOWN
from mfgjax.market.estimates import Estimate, Samples
from mfgjax.market.functions import Function
from mfgjax.market.request import NAMES, Request
from mfgjax.market.sampling import Sampler
from mfgjax.market.summaries import Statistics
from mfgjax.solver import Equilibrium, ready

_FAINT = 1e-2  # A difference is judged as if it were at least this part of the statistic.


def statistics(
    eq: Equilibrium,
    *,
    key: Array | int,
    paths: int = 1000,
    steps: int | None = None,
    agents: int | None = None,
    names: Sequence[str] = NAMES,
    devices: Sequence[Any] | None = None,
    functions: Mapping[str, Function] | None = None,
    progress: bool | None = None,
    under: int | str | None = None,
    regimes: Any = None,
) -> Statistics:
    """Estimate means over simulated paths, with their errors. No paths are stored.

    Args:
        eq: The equilibrium.
        key: Seeds the paths.
        paths: The number of paths under the truth, and under each belief that is needed. It is
            rounded up to fill at least 16 equal groups.
        steps: The number of steps in time, which are shortest near 0 and T. The default suits the
            game's time scales.
        agents: A number N of agents in all, who draw their starting inventories, and whose realised
            order flow moves the price. The default is the mean-field limit, or a finite game's own
            agents.
        names: The statistics to estimate, from those that `Statistics` lists. Leaving out
            "objective" saves a simulation under each belief.
        devices: JAX devices, across which the paths are spread.
        functions: Further statistics, by name: the mean of a JAX function of one path of `Paths`.
            It may give an array of any fixed shape. One with an axis as long as `path.time`, such
            as `path.inventory`, is a curve, and comes at 51 even times. A function is called on
            several numbers of steps, so it must read times from `path.time`. If it jumps as the
            path moves, its derivative here is NaN: `sensitivity` gives it.
        progress: Whether to show a bar on standard error. By default it comes after 3 seconds.
        under: A population, by name or position, whose belief takes the place of the truth.
        regimes: A path for the regime, as in `simulate`. Every statistic is then given that path.

    Returns:
        `Statistics`. If the steps are too long, there is an `AccuracyWarning`.

    Raises:
        InputError: An argument cannot be used, or the work does not fit in memory.
        SolverError: `eq` is a solve that failed, or a statistic is not finite.

    Example:
        >>> import mfgjax
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> found = mfgjax.statistics(eq, key=0, paths=200, steps=80)
        >>> round(float(found.value["price_std"]), 2)
        0.05
    """
    shown = bars.bar("statistics", None, progress)
    with shown as bar, Layout.of(devices).holding((eq, key)) as (eq, key):
        eq = ready(eq)
        request = Request.of(eq.game, names, functions, under, regimes)
        return _estimated([(eq, request)], Sampler.of(key, paths, devices, bar), steps, agents)


def compare(
    eq: Equilibrium,
    other: Equilibrium,
    *,
    key: Array | int,
    paths: int = 1000,
    steps: int | None = None,
    agents: int | None = None,
    names: Sequence[str] = NAMES,
    devices: Sequence[Any] | None = None,
    functions: Mapping[str, Function] | None = None,
    progress: bool | None = None,
    under: int | str | None = None,
    regimes: Any = None,
) -> Statistics:
    """The first equilibrium's statistics less the second's, with the errors of that difference.

    Both are simulated on the same noise and the same steps, so most of their errors cancel.

    Args:
        eq: The first equilibrium.
        other: The second equilibrium. It needs as many populations, which are matched by position,
            and the same assets. If its horizon differs, curves are matched at equal fractions of
            the horizon.
        key, paths, steps, agents, names, devices, functions, progress, under, regimes: As in
            `statistics`. They hold for both games.

    Returns:
        `Statistics`, with the first game's labels. If the steps are too long for the difference,
        there is an `AccuracyWarning`.

    Raises:
        InputError: An argument cannot be used, or the two games' statistics do not match.
        SolverError: Either is a solve that failed, or a statistic is not finite.

    Example:
        >>> import mfgjax
        >>> game = mfgjax.load("market")
        >>> eq, other = mfgjax.solve(game), mfgjax.solve(game.replace(inventory_mean=[90, 0]))
        >>> found = mfgjax.compare(eq, other, key=0, paths=200, steps=80)
        >>> round(float(found.value["opening_rate"][0]))
        -120
    """
    shown = bars.bar("comparison", None, progress)
    with shown as bar, Layout.of(devices).holding((eq, other, key)) as (eq, other, key):
        both = ready(eq), ready(other)
        _require_alike(*(x.game for x in both))
        asked = names, functions, under, regimes
        each = [
            (x, Request.of(x.game, *asked, slices=len(beside.game.liquidity)))
            for x, beside in (both, both[::-1])
        ]
        if each[0][1].shapes != each[1][1].shapes:
            raise InputError("a function gives arrays of different shapes in the two games")
        return _estimated(each, Sampler.of(key, paths, devices, bar), steps, agents)


def _require_alike(game: Game, other: Game) -> None:
    is_moved = any(
        x != y and x in other.names for x, y in zip(game.names, other.names, strict=False)
    )
    if game.size != other.size or is_moved:
        raise InputError(
            f"the populations are {game.names} and {other.names}, but are compared by position: "
            "give both games as many, in the same order"
        )
    if game.assets != other.assets:
        raise InputError("the two games must have the same assets, in the same order")


def _estimated(
    each: list[tuple[Equilibrium, Request]], sampler: Sampler, steps: int | None, agents: int | None
) -> Statistics:
    """Of one equilibrium, or of the first less the second."""
    eq, request = each[0]
    counts = [headcount.counts(x._parameters, agents) for x, _ in each]

    def run(steps: int) -> tuple[Estimate, dict[str, Array]]:
        sides = zip(each, counts, strict=True)
        found = _by_name([own.sample(x, n, steps, sampler) for (x, own), n in sides], request)
        return found, found.excess

    usual = max(own.usual_steps(x.game) for x, own in each)
    statuses = [x.status for x, _ in each]
    worst = with_fields(eq, status=_worst(statuses))
    found, status = stepping.judged(worst, steps, usual, run, stacklevel=4)
    for name, value in found.value.items():
        if (seen := concrete(value)) is not None and not np.isfinite(seen).all():
            remedy = "check that function" if name not in KNOWN else "use more steps, or float64"
            raise SolverError(f"the statistic {name!r} is not finite on some paths: {remedy}")
    has_curves = any(TIME in axes for _, axes in request.axes)
    *found, time = jax.device_put((*found[:3], _times(eq.game.horizon) if has_curves else None))
    labels = eq.game.names, eq.game.assets, request.axes
    return Statistics(*found, status, *labels, time, len(each) > 1)  # pyright: ignore


@compiled_if_traced()
def _worst(statuses: list[Array]) -> Array:
    return library(statuses).stack(statuses).max()


@compiled_if_traced()
def _times(horizon: Array) -> Float[Array, "T"]:
    return horizon * TIMES.astype(horizon.dtype)


@compiled_if_traced("request")
def _by_name(sides: list[tuple[Samples, Float[Array, "S"]]], request: Request) -> Estimate:
    samples, size = sides[0]
    for other, _ in sides[1:]:
        samples = samples.less(other)
        apart = request.largest_alike(samples.levels[-1].mean(axis=-1))
        size = library(size).clip(apart, _FAINT * size, size)
    return Estimate._make(map(request.split, Estimate.of(samples, size)))
