"""Which basis the default method gives a game, and its default sizes. They follow from the game's
shapes and pace, and from the *level*, each of which divides the error by about four."""

import bisect
import math

import numpy as np

from mfgjax.foundations.arrays import single_precision
from mfgjax.game import Pace, Parameters, filters
from mfgjax.game.pace import CERTAINTIES
from mfgjax.solver import chebyshev, dynamics, grid
from mfgjax.solver.bases import state_sizes

USUAL_SIGNAL = 16  # Of `Pace`. Any more is fast.
#: Each pair below is for weak impact and for strong, which makes g1 less smooth. These are the
#: two values of `Pace.impact`, between which sizes follow its logarithm.
_WEAK, _STRONG = 16, 256
_CENTRES = 11.8, 29.4  # Radial functions, for each unit of `_spread`.
_PATHS = 5.4, 7.0  # For each basis function.
_STEPS = 0.75, 1.3  # As a multiple of the grid's own default.
#: With so many assets the steps are all of a solve's time. They leave less of a margin on the aim.
_MANY_ASSETS, _FEWER_STEPS = 32, 0.66
#: Wide radial functions fit smooth functions better, but are so alike that more of them add
#: nothing.
_WIDTH, _NARROWING = (2.0, 1.55), 0.15  # With more radial functions, they narrow by that power.
_CURVED_CENTRES = 1.5  # A drift that is curved in the state needs this many times as many.
_FOR_ALL_BELIEFS = 96  # Radial functions that fit the whole of three dimensions.
_FOR_FACES = 3  # Times the paths: they come in twins, and must reach where a slope off a face does.
#: Of `Chebyshev` in two beliefs, for each of the `CERTAINTIES` but the last, which none resolves.
#: They are what second derivatives at the edges need. With a fast signal those are out of reach and
#: the steps are many, so the second row serves g1 and its slopes.
_DEGREES, _DEGREES_IF_FAST = (10, 14, 20, 20), (10, 14, 14, 20)
_ON_A_LINE, _ON_A_LONG_LINE = 64, 96  # Nodes, at least.
_MORE_CENTRES, _MORE_DEGREES, _MORE_STEPS = 1.5, 2, 1.6  # For each level.
_MOST_CENTRES, _FEWEST_PATHS_PER_CENTRE = 768, 4
_FEWEST_CENTRES = 16  # With fewer, any game gets radial functions.
_ROUND = 16  # Default sizes are multiples of this, so that similar games share a program.


def is_on_a_line(game: Parameters, centres: int) -> bool | None:
    """Whether its basis is a `Line`. None if traced values decide."""
    return centres >= _FEWEST_CENTRES and game._filters.on_a_line


def is_on_a_lattice(game: Parameters, pace: Pace, centres: int = _FEWEST_CENTRES) -> bool:
    """Whether its basis is otherwise `Chebyshev`."""
    is_resolved = centres >= _FEWEST_CENTRES and pace.certainty != CERTAINTIES[-1]
    return is_resolved and filters.are_few_and_switch(game)


def centres(game: Parameters, pace: Pace, level: int, paths: int | None) -> int:
    more = _MORE_CENTRES**level
    if game._filters.on_a_line:
        nodes = _ON_A_LONG_LINE if game._filters.is_long else _ON_A_LINE
        return min(_rounded(nodes * more), paths or _MOST_CENTRES)
    if is_on_a_lattice(game, pace):
        is_strong = pace.impact >= _STRONG / 2
        degrees = _DEGREES_IF_FAST if pace.signal > USUAL_SIGNAL else _DEGREES
        degree = degrees[max(bisect.bisect_left(CERTAINTIES, pace.certainty), is_strong)]
        degree = degree * 2 // game.size + _MORE_DEGREES * level
        return min(chebyshev.count(game, degree), paths // 2 if paths else _MOST_CENTRES)
    most = min(paths // _FEWEST_PATHS_PER_CENTRE, _MOST_CENTRES) if paths else _MOST_CENTRES
    return min(_rounded(_centres(game, pace) * more), most) if state_sizes(game).curved else 0


def _centres(game: Parameters, pace: Pace) -> float:
    usual = _by_impact(pace, _CENTRES) * _spread(game)
    if dynamics.linear_shapes(game) is None:
        return usual * _CURVED_CENTRES
    switches = game.market._regimes() == 2 and not game._filters.keeps_zeros
    return max(usual, _FOR_ALL_BELIEFS) if switches and state_sizes(game).curved == 3 else usual


def paths(game: Parameters, pace: Pace, centres: int) -> int:
    if is_on_a_lattice(game, pace, centres):
        return max((chebyshev.degree_for(game, centres) + 2) ** game.size, 2 * centres)
    return _rounded(_by_impact(pace, _PATHS) * functions(game, centres))


def steps(game: Parameters, pace: Pace, level: int) -> int:
    usual = grid.default_steps(pace) * _by_impact(pace, _STEPS) * _MORE_STEPS**level
    return _rounded(usual * (_FEWER_STEPS if game.asset_count >= _MANY_ASSETS else 1))


def width(game: Parameters, pace: Pace, centres: int) -> float:
    """Of a radial function, in standard deviations."""
    crowding = max(centres / (_CENTRES[0] * _spread(game)), 1)
    return _by_impact(pace, _WIDTH) / crowding**_NARROWING


def on_a_line(centres: int) -> int:
    """Its nodes."""
    return max(centres, _ON_A_LINE)


def functions(game: Parameters, centres: int) -> int:
    """In the basis."""
    return centres + state_sizes(game).linear + game.size + 1


def points(game: Parameters, paths: int, centres: int) -> int:
    """In float32, the rounding of more points would cost more than they give."""
    has_twins = game._filters.keeps_zeros and centres and not single_precision()
    return paths * (_FOR_FACES if has_twins else 1)


def _by_impact(pace: Pace, pair: tuple[float, float]) -> float:
    return float(np.interp(math.log(pace.impact), np.log([_WEAK, _STRONG]), pair))


def _spread(game: Parameters) -> float:
    """The radial functions that a game needs grow as this, since filters of one price move much
    alike."""
    return 1 + state_sizes(game).curved ** 0.75


def _rounded(size: float) -> int:
    return _ROUND * math.ceil(size / _ROUND)
