"""The default method: a pooled regression, and a backward pass of small products."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from mfgjax.foundations import checks, memory
from mfgjax.foundations.arrays import floats
from mfgjax.foundations.blocks import Blocks
from mfgjax.foundations.devices import Layout, on_cpu
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.tracing import frozen
from mfgjax.game import Pace, Parameters, State, filters
from mfgjax.solver import (
    chebyshev,
    design,
    dynamics,
    estimate,
    expectations,
    grid,
    scheme,
    sizes,
    unswitched,
)
from mfgjax.solver.bases import Kernels, Regressed, state_sizes
from mfgjax.solver.coupling import Coupling, numbers_held
from mfgjax.solver.design import Walk
from mfgjax.solver.expectations import Fit, Fitted, Outlook, Points
from mfgjax.solver.grid import Grid
from mfgjax.solver.line import LineOrOther
from mfgjax.solver.methods.base import Attempt, Method, Problem
from mfgjax.solver.table import G1Table

#: A radial function's width is multiplied by the first if the drift is curved in the state, and
#: otherwise by the pair as beliefs go from doubtful to certain.
_CURVED_WIDTH, _WIDENING = 1.8, (1.8, 1.0)
_NODES = 3
_COPIES_OF_G1 = 10  # That a backward pass holds. Only in a basket do they count.
_MEMORY_BUDGET = 2**25  # Numbers held at once by work that is batched across time.
_ON_A_LINE = 40  # Matrices that each belief holds in each regime, for the steps of all lengths.


class LSMC(Method):
    """The default method: least squares on expectations by quadrature, of fourth order in time.

    A size that is left out is chosen from the game and the tolerance.

    Attributes:
        paths: The number of states at which it regresses. A game that can rule a regime out takes
            three times as many, in float64.
        steps: The number of steps in time. They are taken in fours, so it is rounded up. A
            liquidity curve adds some before each of its edges.
        centres: The number of functions in the basis, beside its linear terms.
        nodes: The number of quadrature nodes for each entry of an observation.
        block: For a model that needs a regression at every step, how many are computed together.
            It changes speed and memory only: the default is 1 on a CPU, and as many as fit
            256 MB elsewhere.
    """

    paths: int | None = eqx.field(static=True, default=None)
    steps: int | None = eqx.field(static=True, default=None)
    centres: int | None = eqx.field(static=True, default=None)
    nodes: int | None = eqx.field(static=True, default=None)
    block: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        limits = {
            "paths": (2, None),
            "steps": (1, None),
            "centres": (0, checks.LIMITS["basis functions"]),
            "nodes": (2, 32),
            "block": (1, checks.LIMITS["steps"]),
        }
        for name, (least, most) in limits.items():
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name), least, most)
        if self.paths and self.centres and self.centres > self.paths:
            raise InputError(f"centres = {self.centres} must not exceed paths = {self.paths}")

    def _may_grow(self, game: Parameters) -> bool:
        return all(size is None for size in (self.paths, self.steps, self.centres, self.nodes))

    def sized(self, game: Parameters, pace: Pace, level: int) -> "LSMC":
        centres = self.centres
        centres = sizes.centres(game, pace, level, self.paths) if centres is None else centres
        paths = self.paths or sizes.paths(game, pace, centres)
        steps = self.steps or sizes.steps(game, pace, level)
        nodes = self.nodes or _NODES
        regression = _regression_numbers(game, paths, centres, nodes)
        block = 1 if on_cpu() else max(_MEMORY_BUDGET // regression, 1)
        block = min(self.block or block, steps)
        return LSMC(paths=paths, steps=steps, centres=centres, nodes=nodes, block=block)

    def _check_room(self, game: Parameters, pace: Pace, layout: Layout) -> None:
        assert self.paths and self.steps and self.nodes and self.block and self.centres is not None
        each_step = sizes.points(game, self.paths, self.centres) * state_sizes(game).state
        if not expectations.can_pool(game):
            each_step += 4 * game.size * sizes.functions(game, self.centres) ** 2
        each_step += (
            _COPIES_OF_G1 * game.size * (game.asset_count - 1) * sizes.functions(game, self.centres)
        )
        copied = self.steps * each_step + numbers_held(game, pace, self.steps)
        if sizes.is_on_a_line(game, self.centres) is not False:
            nodes, each = sizes.on_a_line(self.centres), game.size * game.market._regimes()
            copied += each * nodes * (_ON_A_LINE * nodes + 8 * (each + 1) * self.steps)
        memory.must_fit(
            f"a solve with {self.paths:,} paths and {self.steps:,} steps",
            2 * self.block * _regression_numbers(game, self.paths, self.centres, self.nodes),
            "use fewer paths or steps",
            layout.devices,
            copied,
        )

    def points(self, game: Parameters, pace: Pace, key: Array) -> Points | None:
        """With these held, a derivative is that of the solution, and not of its noise."""
        assert self.paths and self.centres is not None
        game, paths, centres = frozen(game), self.paths, self.centres
        if sizes.is_on_a_line(game, centres):
            return None
        if sizes.is_on_a_lattice(game, pace, centres):
            return chebyshev.points(game, key, chebyshev.degree_for(game, centres), paths)
        count, has_twins = sizes.points(game, paths, centres), game._filters.keeps_zeros
        on = self._grid(game, pace)
        walked, fresh, noise = design.walk(game, on, count, has_twins and centres > 0, key)
        width = sizes.width(game, pace, centres)
        return Points(*_around(game, walked, noise, centres, width), fresh)

    def _grid(self, game: Parameters, pace: Pace) -> Grid:
        assert self.steps
        return grid.graded(pace, self.steps, len(game.liquidity))

    def run(self, problem: Problem, points: Points | None) -> Attempt:
        assert self.centres is not None
        game, _, pace, *_ = problem

        # The flows know only the costs, and the expectations only the price model.
        coupling = problem.coupled(self._grid(game, pace))
        regressed = points and self._regressed(problem, coupling, points)
        if regressed and sizes.is_on_a_line(game, self.centres) is False:
            return regressed
        nodes, short = sizes.on_a_line(self.centres), expectations.short_step(pace, is_exact=True)
        on_a_line = _on_a_line(game, coupling, nodes, short)
        return _whichever_holds(game, on_a_line, regressed) if regressed else on_a_line

    def _regressed(self, problem: Problem, coupling: Coupling, points: Points) -> Attempt:
        assert self.nodes
        game, _, pace, key, layout, _ = problem
        points = points._replace(states=layout.split(points.states, 0))
        if not expectations.can_pool(game):
            return _stepwise(game, coupling, points, key, self)
        short = expectations.short_step(pace, is_exact=points.projection is not None)
        fit, outlook = expectations.over_short_step(game, points, short, self.nodes)
        return _pooled(game, coupling, points.basis, fit, outlook, short)

    def remedy(self) -> str:
        return (
            f"raise paths, steps and centres from {self.paths}, {self.steps} and {self.centres}, "
            "or leave them out and set a tolerance"
        )


@compiled("centres")
def _around(
    game: Parameters, walked: Walk, noise: Array, centres: int, width: float
) -> tuple[State, Array, Kernels]:
    drawn = design.at_ends(game, walked, noise, is_radial=centres > 0)
    is_linear = dynamics.linear_shapes(game) is not None
    widening = design.by_certainty(drawn.certainty, _WIDENING) if is_linear else _CURVED_WIDTH
    basis = Kernels.around(game, drawn, centres, width * widening)
    return drawn.states, floats(drawn.places.weights), basis


@compiled("short")
def _pooled(
    game: Parameters,
    coupling: Coupling,
    basis: Regressed,
    fit: Fit,
    fresh: Blocks[Outlook],
    short: float,
) -> Attempt:
    fitted = expectations.pooled(game, fit, fresh.whole(), short, coupling.grid)
    return _backward(game, coupling, basis, fitted)


@compiled("method")
def _stepwise(
    game: Parameters, coupling: Coupling, points: Points, key: Array, method: LSMC
) -> Attempt:
    assert method.nodes and method.block
    fitted = expectations.stepwise(game, points, coupling.grid, method.nodes, method.block, key)
    return _backward(game, coupling, points.basis, fitted)


def _backward(game: Parameters, coupling: Coupling, basis: Regressed, fitted: Fitted) -> Attempt:
    """Where the costs and the price model meet."""
    passes = scheme.backward(coupling, fitted.expectations)
    error = estimate.error(*frozen((game, coupling, fitted, passes)))
    basis = basis.judged_by(fitted.combinations, error)
    table = G1Table.of(coupling, passes.solution @ fitted.combinations, basis)
    return Attempt.of(table, error, fitted.pooled)


@compiled("count", "short")
def _on_a_line(game: Parameters, coupling: Coupling, count: int, short: float) -> Attempt:
    return Attempt.of(*unswitched.solve(game, coupling, count, short))


def _whichever_holds(game: Parameters, on_a_line: Attempt, regressed: Attempt) -> Attempt:
    """Both bases side by side, where the coefficients of one are zero."""
    holds, first, second = filters.are_on_a_line(game), on_a_line.table, regressed.table
    parts = jnp.where(holds, first.coefficients, 0), jnp.where(holds, 0, second.coefficients)
    basis = LineOrOther(first.basis, second.basis, holds)  # pyright: ignore
    table = with_fields(first, coefficients=jnp.concatenate(parts, axis=-1), basis=basis)
    error = jnp.where(holds, on_a_line.error, regressed.error)
    return Attempt(table, error)


def _regression_numbers(game: Parameters, paths: int, centres: int, nodes: int) -> int:
    """That one regression holds."""
    outcomes = 2 * nodes ** min(game.market.noise_size, 2) + 1
    each = sizes.functions(game, centres) + 4 * state_sizes(game).state
    return sizes.points(game, paths, centres) * outcomes * each
