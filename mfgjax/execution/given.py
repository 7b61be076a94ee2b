"""What an order is planned on: a user's game or equilibrium, and paths under the agent's belief."""

import math
from typing import Any

import jax
import numpy as np

from mfgjax.execution.intervals import Intervals
from mfgjax.execution.limits import Limits
from mfgjax.foundations import memory
from mfgjax.game import Game, assets, leaves
from mfgjax.game.factors import views
from mfgjax.game.order import BY_ASSET
from mfgjax.market.paths import Paths
from mfgjax.market.simulate import Simulation
from mfgjax.solver import Equilibrium, ready, solve

_LONGEST_PATTERN = 2_000  # Steps are a multiple of the cap's slices, unless that needs more.
_HELD = 25  # Numbers for each path and step, besides those for each population.


def game_of(given: Equilibrium | Game) -> Game:
    return given if isinstance(given, Game) else ready(given, warn=False).game


def equilibrium(given: Equilibrium | Game) -> Equilibrium:
    return solve(given) if isinstance(given, Game) else ready(given)


def by_symbol(game: Game, terms: Any) -> Any:
    """A user's keywords, with any dictionary by a basket's symbols as a list."""
    labelled = [x for x in BY_ASSET if game.basket and hasattr(terms.get(x), "keys")]
    with jax.enable_x64():
        return terms | {x: np.asarray(assets.vector(x, terms[x], game.assets)) for x in labelled}


def believed_paths(under: Simulation, steps: int | None, limits: Limits, rows: Intervals) -> Paths:
    """By default, every edge of an interval or of a curve's slice ends a step."""
    game = under.eq.game
    pattern = len(game.liquidity)
    for count in (rows.pattern(_LONGEST_PATTERN), len(limits.max_rate)):
        if math.lcm(pattern, count) <= _LONGEST_PATTERN:
            pattern = math.lcm(pattern, count)
    paths = under.stored(steps, multiple=pattern)
    size = paths.price.size * (_HELD + 8 * game.size) * np.dtype(float).itemsize
    task = f"planning on {len(paths.price):,} paths"
    memory.must_fit_host(task, size, "use fewer paths or steps")
    return paths


def is_right(game: Game, k: int) -> bool:
    """Whether this population's belief is the truth."""
    game = leaves.reconciled(game)
    truth = jax.tree.leaves(([x.market for x in views(game)], game.true_permanent_impact))
    beliefs = jax.tree.leaves(([x.beliefs for x in views(game)], game.permanent_impact))
    return all(np.array_equal(x, each[k]) for x, each in zip(truth, beliefs, strict=True))
