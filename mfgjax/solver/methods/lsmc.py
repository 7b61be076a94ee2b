"""The default solver's backward pass.

Its one-step expectations are quadratures from each regression point, so the points need not be
true paths of any belief. They only have to cover the states at which g1 will be wanted.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.game import Game, State
from mfgjax.lanes import over_paths
from mfgjax.solver import grid, regression, world
from mfgjax.solver.bases import Kernels, at_nodes, state_sizes
from mfgjax.solver.riccati import Coupling
from mfgjax.solver.scheme import Schedule, Steps, at_outcomes, per_trader, step_back
from mfgjax.solver.table import Table

_FRESH_PATHS = 16
_NUDGE = 0.02
_LOUD = 1.5  # Some paths have this much more noise, to cover the tails.
_FAR_ROOT_WEIGHT = 0.01
_PULL = 0.95
_MEMORY_BUDGET = 2**25  # Numbers held at once by work that is batched across time.


class LSMC(eqx.Module):
    """The default method: third order in time, with quadrature for one-step expectations.

    A size that is left out is chosen from the game and the tolerance.

    Attributes:
        paths: Regression points at each time.
        steps: Steps in time.
        centres: Bumps in the basis, beside its linear terms.
        nodes: Quadrature nodes for each number in an observation.
        block: Steps whose bases and factorisations are computed together. It changes speed and
            memory only: the default is 1 on a CPU, and as many as fit 256 MB elsewhere.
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

    def is_automatic(self) -> bool:
        return all(size is None for size in (self.paths, self.steps, self.centres, self.nodes))

    def sized(self, game: Game, level: int) -> "LSMC":
        """Every size filled in. Each level up divides the error by about four."""
        linear, curved, held = state_sizes(game)
        strength = min(max(math.log2(game.pace.impact / 16), 0), 4) / 4
        centres = 16 * math.ceil((1 + curved**0.75) * (0.74 + 1.1 * strength) * 1.5**level)
        centres = min(centres, 768, (self.paths or 10**9) // 4) if curved else 0
        centres = centres if self.centres is None else self.centres
        paths = self.paths or 32 * math.ceil(6.5 * (centres + linear + game.size + 1) / 32)
        more = (1 + 0.4 * strength) * 1.6**level
        steps = self.steps or 16 * round(grid.default_steps(game.pace) * more / 16)
        nodes = self.nodes or 3
        size = centres + linear + game.size + 1
        each_step = paths * (2 * nodes ** min(game.market.noise_size, 2) + 1) * (size + 4 * held)
        block = self.block or (1 if jax.default_backend() == "cpu" else _MEMORY_BUDGET // each_step)
        block = max(n for n in range(1, min(max(block, 1), steps) + 1) if steps % n == 0)
        checks.fits_in_memory(
            f"a solve with {paths:,} paths and {steps:,} steps",
            2 * block * each_step + steps * (paths * (4 * held + 4) + 400 * game.size**2),
            "use fewer paths or steps",
        )
        return LSMC(paths, steps, centres, nodes, block)


class Cloud(NamedTuple):
    """The regression points at every node, which of them are far off, and their paths' noise."""

    states: State
    far: Bool[np.ndarray, "N"]
    noise: Float[Array, "S W N"]


def _scatter(game: Game, paths: State, noise: Float[Array, "2 K D N"]) -> tuple[State, np.ndarray]:
    """Turn paths into regression points, and say which of them are far from any path.

    Points run a few nodes early or late, so that each node's fit holds where its neighbours'
    states are, which interpolation in time needs; this also spreads them out at t = 0. Each
    belief is nudged on its own, so that g1 is known just off the paths too, which derivatives
    at equal beliefs need. A few points are thrown far, to tame the fit there. They land somewhere
    new at each node: a lone point that stayed put would feed its own error back until it grew.
    """
    nodes, count = paths.price.shape
    index = np.arange(count)
    shifts = np.array([0, 1, -1, 2, 0, -3, 1, -2, 3, 0, -1])[index % 11]
    when = np.clip(np.arange(nodes)[:, None] + shifts, 0, nodes - 1)
    shifted = jax.tree.map(lambda x: at_nodes(x, when), paths)
    far = index % 7 == 6
    angles = 2.4 * np.arange(nodes)[:, None, None, None] * far
    mixed = np.cos(angles) * noise[0] + np.sin(angles) * noise[1]
    nudge = jax.vmap(lambda model, memory, noise: model.scatter(memory, noise))
    beliefs = over_paths(
        lambda memories, noise: jax.vmap(nudge, (None, 0, 0))(game.beliefs, memories, noise),
        shifted.beliefs,
        mixed * np.where(far, 1.0, _NUDGE),
    )
    return State(shifted.price, beliefs), far


def regression_points(
    game: Game, schedule: Schedule, method: LSMC, key: Array, layout: Layout
) -> tuple[Cloud, State, Float[Array, "S W F"]]:
    """The cloud, and some plain paths that it does not use, with their noise."""
    assert method.paths is not None and method.steps is not None
    memory = jax.eval_shape(world.opening, game).beliefs
    spare = _FRESH_PATHS
    rows, count = method.steps * game.market.noise_size, spare + method.paths
    draws = jax.random.normal(key, (rows + 2 * memory.size, count))
    index = np.arange(count)
    loudness = np.where((index >= spare) & (index % 13 >= 9), _LOUD, 1.0)
    noise = draws[:rows].reshape(method.steps, -1, count) * loudness
    parts = (..., slice(spare)), (..., slice(spare, None))
    if layout.devices:
        fresh = world.explore(game, schedule.times, noise[parts[0]])
        paths = world.explore(game, schedule.times, layout.split(noise[parts[1]]), first=spare)
    else:  # The same paths, from one loop to compile.
        every = world.explore(game, schedule.times, noise)
        fresh, paths = (take(every, part) for part in parts)
    states, far = _scatter(game, paths, draws[rows:, spare:].reshape(2, *memory.shape, -1))
    return Cloud(layout.split(states), far, layout.split(noise[parts[1]])), fresh, noise[parts[0]]


class Outlook(NamedTuple):
    """Where one state may be one and two nodes on, and all that is known there without g1."""

    states: State
    drift: Float[Array, "R"]
    next_drift: Float[Array, "2 Q R"]
    weights: Float[Array, "2 Q R"]


def look_ahead(
    game: Game, coupling: Coupling, step: Steps, state: State, nodes: int, noise: Array
) -> Outlook:
    def reach(h: Scalar) -> tuple[State, Array, Array]:
        later, weights = world.outcomes(game, step.start, h, state, nodes, noise)
        drifts = jax.vmap(lambda state: world.drifts(game, step.start + h, state))(later)
        return later, drifts, weights

    later, drifts, weights = jax.vmap(reach)(step.length)
    return Outlook(
        later,
        per_trader(coupling, world.drifts(game, step.start, state), drift=True),
        per_trader(coupling, drifts, drift=True),
        per_trader(coupling, weights, drift=False),
    )


def backward(
    game: Game, coupling: Coupling, schedule: Schedule, cloud: Cloud, method: LSMC
) -> Table:
    """Scan backwards over blocks of steps. What needs no g1 is done for a whole block at once."""
    centres, nodes, block = method.centres, method.nodes, method.block
    assert centres is not None and nodes is not None and block is not None
    basis = Kernels.around(game, schedule.times, cloud.states, cloud.far, centres)
    roots = np.where(cloud.far, _FAR_ROOT_WEIGHT, 1.0)
    roots = jnp.asarray(roots / np.linalg.norm(roots))

    def prepare(given: tuple[Steps, State, Array]) -> tuple:
        step, states, noise = given

        def one(state: State, noise: Array, root: Scalar) -> tuple:
            outlook = look_ahead(game, coupling, step, state, nodes, noise)
            ahead = jax.vmap(jax.vmap(basis.parts, (None, None, 0)), (None, 0, 0))(
                game, step.start + step.length, outlook.states
            )
            return basis(game, step.start, state) * root, outlook[1:], ahead

        design, outlook, ahead = over_paths(one, states, noise, roots)
        return step, design, regression.factorise(design), outlook, ahead

    def fit(later: Float[Array, "2 R M"], prepared: tuple) -> tuple[Array, Array]:
        step, design, factor, outlook, ahead = prepared
        split = jnp.split(later, [ahead[0].shape[-2]], axis=-1)
        next_g1 = at_outcomes(split[0], ahead[0]) + at_outcomes(split[1], ahead[1])
        target = step_back(step, next_g1, *outlook) * roots
        # The ridge pulls most of the way towards the next node's fit, so that its bias does not
        # build up, but not all the way, so that what the points cannot see dies out.
        guess = _PULL * later[0]
        fitted = guess + regression.regress(design, factor, target - guess @ design)
        return jnp.stack([fitted, later[0]]), fitted

    def fit_block(later: Array, given: tuple) -> tuple[Array, Array]:
        if block == 1:
            return fit(later, prepare(given))
        return jax.lax.scan(fit, later, jax.vmap(prepare)(given), reverse=True)

    given = schedule.steps, jax.tree.map(lambda x: x[:-1], cloud.states), cloud.noise
    if block > 1:
        given = jax.tree.map(lambda x: x.reshape(-1, block, *x.shape[1:]), given)
    size = jax.eval_shape(basis, game, game.horizon, world.opening(game)).shape[0]
    end = jnp.zeros((2, len(coupling.believes), size))
    keep = jax.checkpoint_policies.save_only_these_names(regression.FACTOR)
    _, fitted = jax.lax.scan(jax.checkpoint(fit_block, policy=keep), end, given, reverse=True)  # pyright: ignore
    coefficients = jnp.concatenate([fitted.reshape(-1, *end.shape[1:]), end[:1]])
    return Table(schedule.times, coefficients, schedule.steady, basis)
