"""The default method: a pooled regression, and a backward pass of small products."""

import math
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from mfgjax.foundations import checks, memory
from mfgjax.foundations.arrays import single_precision
from mfgjax.foundations.blocks import Blocks
from mfgjax.foundations.devices import Layout, on_cpu
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.tracing import frozen
from mfgjax.game import Pace, Parameters, State
from mfgjax.solver import cloud, dynamics, estimate, expectations, grid, scheme
from mfgjax.solver.bases import Kernels, state_sizes
from mfgjax.solver.cloud import Cloud, Walk
from mfgjax.solver.expectations import Fit, Fitted, Outlook
from mfgjax.solver.grid import Grid
from mfgjax.solver.methods.base import Attempt, Method, Problem
from mfgjax.solver.scheme import Coupling
from mfgjax.solver.table import G1Table

#: Each pair below is for weak impact and for strong, which makes g1 less smooth. These are the
#: two values of `Pace.impact`, between which sizes follow its logarithm.
_WEAK, _STRONG = 16, 256
_BUMPS = 11.8, 29.4  # For each unit of `_spread`.
_PATHS = 5.4, 7.0  # For each basis function.
_FOR_FACES = 3  # Times the paths: they come in twins, and must reach where a slope off a face does.
_STEPS = 0.75, 1.3  # As a multiple of the grid's own default.
#: Wide bumps fit smooth functions better, but are so alike that more of them add nothing.
_WIDTH, _NARROWING = (2.0, 1.55), 0.15  # With more bumps, they narrow by that power.
#: A drift that is curved in the state needs this many times the bumps, and the width.
_CURVED_BUMPS, _CURVED_WIDTH = 1.5, 1.8
_WIDENING = 1.8, 1.0  # For any other drift, as beliefs go from doubtful to certain.
_MORE_BUMPS, _MORE_STEPS = 1.5, 1.6  # For each level.
_MOST_BUMPS, _FEWEST_PATHS_PER_BUMP = 768, 4
_NODES = 3
_ROUND = 16  # Default sizes are multiples of this, so that similar games share a program.
_MEMORY_BUDGET = 2**25  # Numbers held at once by work that is batched across time.


class Points(NamedTuple):
    cloud: Cloud
    basis: Kernels
    fresh: Blocks[State]


class LSMC(Method):
    """The default method: least squares on expectations by quadrature, of fourth order in time.

    A size that is left out is chosen from the game and the tolerance.

    Attributes:
        paths: Regression points, each from a path of its own. A game in which a rate of switching
            is zero takes three times as many, in float64.
        steps: Steps in time. They are taken in fours, so the number is rounded up. A liquidity
            curve adds some before each of its edges.
        centres: Bumps in the basis, beside its linear terms.
        nodes: Quadrature nodes for each number in an observation.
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
        centres = self._usual_centres(game, pace, level) if self.centres is None else self.centres
        paths = self.paths or _rounded(_by_impact(pace, _PATHS) * _functions(game, centres))
        usual_steps = grid.default_steps(pace) * _by_impact(pace, _STEPS)
        steps = self.steps or _rounded(usual_steps * _MORE_STEPS**level)
        nodes = self.nodes or _NODES
        regression = _regression_numbers(game, paths, centres, nodes)
        block = 1 if on_cpu() else max(_MEMORY_BUDGET // regression, 1)
        block = min(self.block or block, steps)
        return LSMC(paths=paths, steps=steps, centres=centres, nodes=nodes, block=block)

    def _check_room(self, game: Parameters, pace: Pace, layout: Layout) -> None:
        assert self.paths and self.steps and self.nodes and self.block and self.centres is not None
        each_step = _points(game, self.paths, self.centres) * state_sizes(game).state
        if not expectations.can_pool(game):
            each_step += 4 * game.size * _functions(game, self.centres) ** 2
        memory.must_fit(
            f"a solve with {self.paths:,} paths and {self.steps:,} steps",
            2 * self.block * _regression_numbers(game, self.paths, self.centres, self.nodes),
            "use fewer paths or steps",
            layout.devices,
            copied=self.steps * each_step + scheme.numbers_held(game, pace, self.steps),
        )

    def _usual_centres(self, game: Parameters, pace: Pace, level: int) -> int:
        more = _MORE_BUMPS**level * (1 if dynamics.linear_shapes(game) else _CURVED_BUMPS)
        wanted = _rounded(_by_impact(pace, _BUMPS) * _spread(game) * more)
        most = self.paths // _FEWEST_PATHS_PER_BUMP if self.paths else _MOST_BUMPS
        return min(wanted, most, _MOST_BUMPS) if state_sizes(game).curved else 0

    def points(self, game: Parameters, pace: Pace, key: Array) -> Points:
        """With these held, a derivative is that of the solution, and not of its noise."""
        assert self.paths and self.centres is not None
        game, count = frozen(game), _points(game, self.paths, self.centres)
        has_twins = game._keeps_zeros and self.centres > 0
        walked, fresh, noise = cloud.walk(game, self._grid(game, pace), count, has_twins, key)
        return Points(*_around(game, walked, noise, self.centres, _by_impact(pace, _WIDTH)), fresh)

    def _grid(self, game: Parameters, pace: Pace) -> Grid:
        assert self.steps
        return grid.graded(pace, self.steps, len(game.liquidity))

    def run(self, problem: Problem, points: Points) -> Attempt:
        assert self.nodes
        game, flows, pace, key, layout = problem
        drawn, basis, fresh = points
        drawn = drawn._replace(states=layout.split(drawn.states, 0))

        # The flows know only the costs, and the expectations only the price model.
        coupling = Coupling.of(flows, self._grid(game, pace))
        if not expectations.can_pool(game):
            return _stepwise(game, coupling, Points(drawn, basis, fresh), key, self)
        short = expectations.short_step(pace)
        fit, outlook = expectations.over_short_step(game, basis, drawn, fresh, short, self.nodes)
        return _pooled(game, coupling, basis, fit, outlook, short)

    def remedy(self) -> str:
        return (
            f"raise paths, steps and centres from {self.paths}, {self.steps} and {self.centres}, "
            "or leave them out and set a tolerance"
        )


@compiled("centres")
def _around(
    game: Parameters, walked: Walk, noise: Array, centres: int, usual_width: float
) -> tuple[Cloud, Kernels]:
    """A bump's width is in standard deviations."""
    drawn = cloud.at_ends(game, walked, noise, has_bumps=centres > 0)
    crowding = max(centres / (_BUMPS[0] * _spread(game)), 1)
    is_linear = dynamics.linear_shapes(game) is not None
    widening = cloud.by_certainty(drawn.certainty, _WIDENING) if is_linear else _CURVED_WIDTH
    return drawn, Kernels.around(
        game, drawn, centres, usual_width / crowding**_NARROWING * widening
    )


@compiled("short")
def _pooled(
    game: Parameters,
    coupling: Coupling,
    basis: Kernels,
    fit: Fit,
    fresh: Blocks[Outlook],
    short: float,
) -> Attempt:
    fitted = expectations.pooled(game, fit, fresh.whole(), short, coupling.grid)
    return _backward(game, coupling, basis, fitted)


@compiled("sizes")
def _stepwise(
    game: Parameters, coupling: Coupling, points: Points, key: Array, sizes: LSMC
) -> Attempt:
    assert sizes.nodes and sizes.block
    given = game, points.basis, points.cloud, points.fresh.whole(), coupling.grid
    fitted = expectations.stepwise(*given, sizes.nodes, sizes.block, key)
    return _backward(game, coupling, points.basis, fitted)


def _backward(game: Parameters, coupling: Coupling, basis: Kernels, fitted: Fitted) -> Attempt:
    """Where the costs and the price model meet."""
    passes = scheme.backward(coupling, fitted.expectations)
    table = G1Table.of(coupling, passes.solution @ fitted.combinations, basis)
    error = estimate.error(*frozen((game, coupling, fitted, passes)))
    return Attempt.of(table, error, coupling.pole_interval(), fitted.pooled)


def _functions(game: Parameters, centres: int) -> int:
    """In the basis."""
    return centres + state_sizes(game).linear + game.size + 1


def _regression_numbers(game: Parameters, paths: int, centres: int, nodes: int) -> int:
    """That one regression holds."""
    outcomes = 2 * nodes ** min(game.market.noise_size, 2) + 1
    each = _functions(game, centres) + 4 * state_sizes(game).state
    return _points(game, paths, centres) * outcomes * each


def _points(game: Parameters, paths: int, centres: int) -> int:
    """In float32, the rounding of more points would cost more than they give."""
    return paths * (_FOR_FACES if game._keeps_zeros and centres and not single_precision() else 1)


def _by_impact(pace: Pace, pair: tuple[float, float]) -> float:
    return float(np.interp(math.log(pace.impact), np.log([_WEAK, _STRONG]), pair))


def _spread(game: Parameters) -> float:
    """The bumps that a game needs grow as this, since filters of one price move much alike."""
    return 1 + state_sizes(game).curved ** 0.75


def _rounded(size: float) -> int:
    return _ROUND * math.ceil(size / _ROUND)
