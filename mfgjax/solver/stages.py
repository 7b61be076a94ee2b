"""One attempt at a solve, as compiled code: the costs, then each factor, then a verdict."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from mfgjax.foundations.arrays import Scalar, single_precision
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.programs import compiled, on_device, staged
from mfgjax.foundations.seeds import key_from
from mfgjax.game import Pace, Parameters, factors
from mfgjax.linear import Flows
from mfgjax.linear.costs import Health, costs_of
from mfgjax.solver import dynamics, scheme, sizes
from mfgjax.solver.bases import Basis
from mfgjax.solver.coupling import Coupling
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.expectations import Regression
from mfgjax.solver.grid import Grid, graded
from mfgjax.solver.methods import LSMC, METHODS, Method, usual_method
from mfgjax.solver.methods.base import Problem
from mfgjax.solver.status import Status
from mfgjax.solver.table import G1Table


@compiled("pace", "methods")
def drawn(game: Parameters, pace: Pace, methods: tuple[Method, ...], words: ArrayLike) -> tuple:
    """Each factor's points."""
    each = zip(factors.views(game), pace._by_factor(), methods, strict=True)
    return tuple(method.points(view, own, key_from(words)) for view, own, method in each)


class _Couplings:
    """A system's on each grid that is asked for, made once."""

    def __init__(self, flows: Flows) -> None:
        self.flows, self.made = flows, {}

    def on(self, grid: Grid) -> Coupling:
        if grid not in self.made:
            self.made[grid] = Coupling.of(self.flows, grid)
        return self.made[grid]

    def of_factor(self, index: int) -> Callable[[Grid], Coupling]:
        return lambda grid: self.on(grid).of_factor(index)

    def finest(self, otherwise: Grid) -> Coupling:
        return self.on(max(self.made, key=lambda grid: len(grid.nodes), default=otherwise))


def _solve(
    game: Parameters,
    points: tuple | None,
    words: ArrayLike,
    admits: ArrayLike,
    tolerance: float,
    pace: Pace,
    methods: tuple[Method, ...],
    layout: Layout,
) -> dict[str, Any]:
    """The fields of an `Equilibrium` that take computing."""
    costs, key = costs_of(game), key_from(words)
    couplings, found = _Couplings(costs.untargeted or costs.flows), []
    for f, (view, own) in enumerate(zip(factors.views(game), pace._by_factor(), strict=True)):
        problem = Problem(view, couplings.flows, own, key, layout, couplings.of_factor(f))
        found.append(
            methods[f].run(problem, points[f] if points else methods[f].points(view, own, key))
        )
        if single_precision():
            admits &= dynamics.price_is_resolved(view, own)

    # With no factor, the coupling is made only to search for a pole.
    coupling = couplings.finest(graded(pace, sizes.steps(game, pace, 0), len(game.liquidity)))
    interval = coupling.pole_interval
    errors = [attempt.error for attempt in found]
    error, status = _verdict(errors, coupling.opening, interval, costs.health, admits, tolerance)
    fields = {"tables": tuple(x.table for x in found), "error_estimate": error, "status": status}
    fields |= {"_flows": costs.flows, "_distances": costs.distances}
    fields |= {"_opening": None if costs.untargeted else coupling.opening}
    fields |= {"pole_interval": interval, "key_data": on_device(words)}
    return layout.share(fields | {"_regressions": tuple(x.regression for x in found)})


in_stages = staged("pace", "methods", "layout")(_solve)
at_once = compiled("pace", "methods", "layout")(_solve)


@compiled()
def _verdict(
    errors: list[Scalar],
    opening: Array | None,
    pole_interval: Array,
    health: Health,
    admits: ArrayLike,
    tolerance: float,
) -> tuple[Scalar, Array]:
    """The whole error, and the status. Each later verdict overrules the earlier."""
    error = functools.reduce(jnp.maximum, errors, 0.0) + health.flow_error
    is_finite = jnp.isfinite(error) & health.is_finite
    if opening is not None:
        is_finite &= jnp.isfinite(opening).all()
    status = jnp.where(error > tolerance, Status.INACCURATE.value, Status.SOLVED.value)
    status = jnp.where(is_finite, status, Status.FAILED.value)
    status = jnp.where((pole_interval[1] > 0) | ~health.is_bounded, Status.POLE.value, status)
    status = jnp.where(health.is_admissible & admits, status, Status.FAILED.value)
    return error, status.astype(jnp.int32)


def tables_for(eq: Equilibrium, flows: Flows) -> tuple[G1Table, ...]:
    """g1 of another system under the same beliefs, by the usual method. Where the equilibrium has
    kept a regression, only the backward pass is made again."""
    game, pace, methods = eq._parameters, eq.game.pace, []
    for view, own, method in zip(factors.views(game), pace._by_factor(), eq._methods, strict=True):
        usual = METHODS[usual_method(view)]()
        methods.append(
            method if isinstance(method, LSMC | type(usual)) else usual.sized(view, own, 0)
        )
    kept = [(x, table.basis) for x, table in zip(eq._regressions, eq.tables, strict=True)]
    return _again(game, flows, kept, eq.key_data, pace, tuple(methods))


@compiled("pace", "methods")
def _again(
    game: Parameters,
    flows: Flows,
    kept: list[tuple[Regression | None, Basis]],
    words: ArrayLike,
    pace: Pace,
    methods: tuple[Method, ...],
) -> tuple[G1Table, ...]:
    couplings, key, tables = _Couplings(flows), key_from(words), []
    for f, (view, own) in enumerate(zip(factors.views(game), pace._by_factor(), strict=True)):
        (regression, basis), method, coupled = kept[f], methods[f], couplings.of_factor(f)
        if regression is None or not isinstance(method, LSMC):
            problem = Problem(view, flows, own, key, Layout(), coupled)
            tables.append(method.run(problem, method.points(view, own, key)).table)
        else:
            coupling = coupled(method._grid(view, own))
            passes = scheme.backward(coupling, regression.on_grid(coupling.grid))
            tables.append(G1Table.of(coupling, passes.solution @ regression.combinations, basis))
    return tuple(tables)
