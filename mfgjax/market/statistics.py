"""The statistics that people ask about, reduced while the paths are simulated."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks, progress as bars
from mfgjax.foundations.arrays import A, Either, library
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError, SolverError
from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.programs import compiled_if_traced
from mfgjax.foundations.tables import LEGEND, Part, Table, from_rows, with_errors, without
from mfgjax.foundations.tracing import concrete
from mfgjax.game import Game
from mfgjax.market import headcount, stepping
from mfgjax.market.built_in import AXES, KNOWN, BuiltIn
from mfgjax.market.estimates import Estimate, Samples
from mfgjax.market.functions import Function, Functions
from mfgjax.market.sampling import Sampler
from mfgjax.solver import Equilibrium, ready, stated

T = TypeVar("T")
NAMES = tuple(name for name in KNOWN if name != "true_objective")  # The default.
_SHOWN = 3  # Assets, in a summary.
_COLUMNS = "value", "standard_error", "step_error"


class Statistics(Printed, Module):
    """Estimates and their errors, by name. All but the objective are under the truth.

    opening_rate         each population's mean rate at t = 0
    half_time_inventory  each population's expected mean inventory at T / 2
    objective            each population's expected objective, under its own belief
    true_objective       the same under the truth, if it is asked for
    trading_rate         E |mean rate|, averaged over agents and time
    volume               T times trading_rate: the shares that an average agent trades
    price_variance       the variance of S(T)
    price_std            the standard deviation of S(t) across paths, averaged over time
    price_impact         E |S - F|, averaged over time

    `standard_error` comes from the number of paths, and `step_error` from the steps in time.
    `status` is INACCURATE if the solve was, or if a step error is the larger of the two.
    `names` are the populations'.

    In a basket, all but the objectives have a last axis for the `assets`.
    """

    value: dict[str, Float[Array, "..."]]
    standard_error: dict[str, Float[Array, "..."]]
    step_error: dict[str, Float[Array, "..."]]
    status: Int[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True, default=())
    assets: tuple[str, ...] = eqx.field(static=True, default=())
    _axes: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True, default=())

    def _labels(self, name: str) -> dict[str, tuple[str, ...]]:
        """Along each of a statistic's axes."""
        return _labels(dict(self._axes)[name], self.names, self.assets)

    def _is_single(self) -> bool:
        """The annotations cannot say which statistics have a number for each population."""
        shapes = {name: tuple(map(len, self._labels(name).values())) for name in self.value}
        return super()._is_single() and all(np.shape(self.value[x]) == shapes[x] for x in shapes)

    def _summary(self) -> list[Part]:
        table = with_errors(
            without(self._estimates(_SHOWN), "step_error"), {"value": "standard_error"}
        )
        cut = f"\nEach is shown where it is largest: for {_SHOWN} of {len(self.assets):,} assets."
        return [
            f"Statistics. {stated(self.status)}",
            table,
            LEGEND + cut * (len(self.assets) > _SHOWN),
        ]

    def _tables(self) -> Tables:
        return {"estimates": self._estimates}

    def _largest(self, name: str, count: int | None) -> list[int]:
        """The positions of so many assets, or of all, where a statistic is largest."""
        sizes = np.abs(np.reshape(self.value[name], (-1, len(self.assets)))).max(axis=0)
        return sorted(np.argsort(-sizes, stable=True)[:count].tolist())

    def _estimates(self, most_assets: int | None = None) -> Table:
        """A row for each statistic, and for each population and asset that has its own."""
        rows = []
        for name in self.value:
            labels = self._labels(name)
            values = {column: np.asarray(getattr(self, column)[name]) for column in _COLUMNS}
            places: dict[str, Any] = {axis: range(len(each)) for axis, each in labels.items()}
            places |= {"asset": self._largest(name, most_assets)} if "asset" in labels else {}
            for index in itertools.product(*places.values()):
                row = {"statistic": name, "population": "all"} | (
                    {"asset": "all"} if self.assets else {}
                )
                own = {axis: labels[axis][i] for axis, i in zip(labels, index, strict=True)}
                row |= {"statistic": f"{name}[{own['entry']}]"} if "entry" in own else own
                rows.append(row | {column: float(x[index]) for column, x in values.items()})
        return from_rows(rows)


def _labels(
    axes: Sequence[str], names: tuple[str, ...], assets: tuple[str, ...]
) -> dict[str, tuple[str, ...]]:
    every = {"population": names, "asset": assets, "entry": tuple(map(str, range(len(names))))}
    return {axis: every[axis] for axis in axes if every[axis]}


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
) -> Statistics:
    """Simulate and summarise, without storing paths.

    Args:
        eq: The equilibrium.
        key: Seeds the paths.
        paths: Under each measure. They are rounded up to fill at least 16 equal groups.
        steps: In time, which are shortest near 0 and T. The default suits the game's time scales.
        agents: N in all, who draw their starting inventories, and whose realised order flow moves
            the price. The default is the mean-field limit, or a finite game's own agents.
        names: From `Statistics`. Leaving out "objective" saves a simulation under each belief.
        devices: Spread the paths across these.
        functions: Further statistics, by name: the mean under the truth of a JAX function of one
            path of `Paths`. It gives one number, or one for each population or asset. It is
            called on paths of several numbers of equal steps, so it must read times from
            `path.time`. If it jumps as the path moves, its derivative here is NaN: `sensitivity`
            gives it.
        progress: Whether to show a bar on standard error. By default it comes after 3 seconds.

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
        request = Request.of(eq.game, names, functions)
        sampler = Sampler.of(key, paths, devices, bar)
        counts = headcount.counts(eq._parameters, agents)

        def run(steps: int) -> tuple[Estimate, dict[str, Array]]:
            found = _by_name(*request.sample(eq, counts, steps, sampler), request)
            return found, found.excess

        found, status = stepping.judged(eq, steps, request.usual_steps(eq.game), run)
    for name, value in found.value.items():
        if (seen := concrete(value)) is not None and not np.isfinite(seen).all():
            remedy = "check that function" if name not in KNOWN else "use more steps, or float64"
            raise SolverError(f"the statistic {name!r} is not finite on some paths: {remedy}")
    found = jax.device_put(found)
    labels = eq.game.names, eq.game.assets, tuple(request.axes.items())
    return Statistics(found.value, found.standard_error, found.step_error, status, *labels)


@dataclasses.dataclass(frozen=True)
class Request:
    """Which statistics are wanted. Their S numbers stand side by side."""

    names: tuple[str, ...]
    functions: Functions
    populations: int
    per_asset: tuple[int, ...]

    @staticmethod
    def of(game: Game, names: Sequence[str], functions: Mapping | None = None) -> "Request":
        names = (names,) if isinstance(names, str) else names
        own = Functions.of(game, functions)
        checks.known(names, KNOWN, "statistics", "statistic")
        if taken := sorted(set(own.names) & set(KNOWN)):
            raise InputError(f"function {taken[0]!r} has the name of a statistic: choose another")
        if not len(names) + len(own.names):
            raise InputError("there is no statistic to estimate: name at least one")
        return Request(tuple(dict.fromkeys(names)), own, game.size, game.per_asset)

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        own = dict(zip(self.functions.names, self.functions.axes, strict=True))
        return {name: AXES[name] for name in self.names} | own

    def labels(self, game: Game) -> list[str]:
        return [
            f"{name}[{','.join(index)}]" if index else name
            for name, axes in self.axes.items()
            for index in itertools.product(*_labels(axes, game.names, game.assets).values())
        ]

    def split(self, values: Float[A, "S"]) -> dict[str, A]:
        """By name."""
        found = {}
        for name, axes in self.axes.items():
            shape = sum((self.per_asset if x == "asset" else (self.populations,) for x in axes), ())
            found[name], values = (
                values[: math.prod(shape)].reshape(shape),
                values[math.prod(shape) :],
            )
        return found

    def largest_alike(self, values: Float[Either, "S"]) -> Float[np.ndarray, "S"]:
        """For each number, the largest magnitude among those of its statistic."""
        each = self.split(np.abs(values)).values()
        return np.hstack([np.full(np.size(x), np.max(x)) for x in each])

    def usual_steps(self, game: Game) -> int:
        """A function of a path may be rough, so it gets as many as `simulate` takes."""
        return stepping.count(game, None) if self.functions.names else stepping.graded_count(game)

    @property
    def parts(self) -> list[BuiltIn | Functions]:
        """Each has the same stages: it prepares, simulates batches, and reads the sums."""
        return [part for part in (BuiltIn(self.names), self.functions) if part.names]

    def sample(
        self, eq: Equilibrium, counts: Array | None, steps: int, sampler: Sampler
    ) -> tuple[Samples, Float[Array, "S"]]:
        """The samples, and the sizes beside which step errors are negligible."""
        found = []
        for part in self.parts:
            sampling = part.sampling(eq._parameters, steps, sampler)
            given, known = part.prepare(eq, counts, sampling.mesh)
            sums = sampler.summed(part.simulate, given, sampling, part.measures(eq._parameters))
            found.append(part.samples(known, sums, sampling.mesh))
        return side_by_side(found)


@compiled_if_traced()
def side_by_side(parts: list[T]) -> T:
    """The statistics are the second axis of the levels, and the only one of the rest."""
    return jax.tree.map(lambda *each: library(each).hstack(each), *parts)


@compiled_if_traced("request")
def _by_name(samples: Samples, size: Float[Array, "S"], request: Request) -> Estimate:
    return Estimate._make(map(request.split, Estimate.of(samples, size)))
