"""g1 without regression, for games in which it is affine in the price and the filters."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, Bool, Float

from mfgjax.foundations import checks, memory
from mfgjax.foundations.arrays import Scalar, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import concrete, is_traced
from mfgjax.game import Game
from mfgjax.linear import riccati
from mfgjax.linear.system import System
from mfgjax.solver import estimate, grid, scheme
from mfgjax.solver.bases import Affine
from mfgjax.solver.methods.base import Attempt, Method
from mfgjax.solver.scheme import Coupling, Passes
from mfgjax.solver.table import G1Table

_FINER = 12  # Steps are cheap here, so there are this many times those of the default method.
_SLIGHT = 1e-6  # A coefficient this much smaller than the largest is judged as if it were not.


class Exact(Method):
    """No regression: for `gaussian-drift`, and for linear models on which everyone agrees.

    Attributes:
        steps: Steps of the grid on which g1's coefficients are tabulated.
    """

    steps: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.steps is not None:
            checks.count("steps", self.steps, 8)

    def sized(self, game: Game, level: int) -> "Exact":
        steps = self.steps or _FINER * grid.default_steps(game.pace)
        memory.must_fit(f"{steps:,} steps", scheme.numbers_held(game, steps), "use fewer steps")
        return dataclasses.replace(self, steps=steps)

    def admits(self, game: Game) -> Bool[Array, ""]:
        """Whether g1 is affine. Raises if it is known now that it is not."""
        linear = jax.eval_shape(lambda game: game.market.linear(game.horizon), game)
        if linear is None:
            raise InputError(f"the model {game.market.name} has no exact solution: use LSMC")
        if linear.gain is not None:
            return jnp.asarray(True)
        agreed = jnp.asarray(True)
        for key, believed in game.beliefs.parameters().items():
            agreed &= jnp.all(believed == believed[0])
            if is_traced(believed):
                # Beliefs that vary on their own may be equal here, but their derivatives are not.
                agreed &= jnp.all(game.restated[key] == 0)
        if (seen := concrete(agreed)) is not None and not seen:
            raise InputError(
                f"{game.market.name} has an exact solution only if all populations hold one "
                "belief, and none is varied on its own: use LSMC"
            )
        return agreed

    def run(self, game: Game, system: System, key: Array, layout: Layout) -> Attempt:
        assert self.steps is not None
        coupling = Coupling.of(system, grid.graded(game.pace, self.steps, system.slices))
        linear = game.market.linear(jnp.zeros(()))
        assert linear is not None
        passes = (_consensus if linear.gain is None else _gaussian)(game, system, coupling)
        passes = Passes(*(x.at[..., 0].add(x[..., 1] * game.market.price) for x in passes))
        table = G1Table.of(coupling, passes.solution, Affine())
        gap = jnp.max(jnp.abs(passes.coarser - passes.solution[::2]), axis=(0, 1)) / estimate.GAIN
        size = jnp.max(jnp.abs(passes.solution), axis=(0, 1))
        error = jnp.max(gap / jnp.maximum(size, _SLIGHT * jnp.max(size) + 1e-30))
        return Attempt(table, jax.lax.stop_gradient(error), *coupling.pole())

    def remedy(self) -> str:
        return "use more steps"


def _consensus(game: Game, system: System, coupling: Coupling) -> Passes:
    """The closed form for one shared belief: the expected drift is a matrix exponential."""
    linear = take(game.beliefs, 0).linear(jnp.zeros(()))
    assert linear is not None
    reading = system.signal(jnp.tile(linear.transition[1], (game.size, 1)))
    forcing = riccati.Forcing(reading, linear.transition)
    relations, _ = riccati.on_grid(system, forcing, coupling.grid.integer_times)
    shared = riccati.forced(system, relations)
    each = jnp.concatenate([shared[..., :2], jnp.tile(shared[..., 2:], game.size) / game.size], -1)
    return Passes(each, each[::2])


def _dynamics(game: Game, t: Scalar) -> tuple[Float[Array, "K Z"], Float[Array, "K Z Z"]]:
    """Each belief's drift, and the motion of z = (1, price, all memories) under each belief."""
    linear = jax.vmap(lambda model: model.linear(t))(game.beliefs)
    assert linear is not None and linear.gain is not None
    size, own = game.size, linear.transition
    blocks = jnp.eye(size)[:, None, :, None] * own[:, :, None, 2:]
    rows = jnp.concatenate([own[..., :2], blocks.reshape(*own.shape[:2], -1)], axis=-1)
    drifts = rows[:, 1]
    # Under belief k, filter j is surprised on average by the difference between their drifts.
    memories = rows[:, 2:] + linear.gain[..., None] * (drifts[:, None] - drifts)[:, :, None]
    parts = [
        jnp.zeros_like(drifts[:, None]),
        drifts[:, None],
        memories.reshape(size, -1, len(drifts.T)),
    ]
    return drifts, jnp.concatenate(parts, axis=1)


def _gaussian(game: Game, system: System, coupling: Coupling) -> Passes:
    """The default scheme on affine functions, whose expectations are known."""

    def expectation(start: Scalar, end: Scalar) -> scheme.Expectations:
        moved = jax.vmap(expm)((end - start) * _dynamics(game, (start + end) / 2)[1])
        drifts = _dynamics(game, start)[0], _dynamics(game, end)[0]
        return scheme.Expectations(moved - jnp.eye(moved.shape[-1]), *drifts)

    starts, ends = coupling.grid.steps()
    expectations = jax.vmap(expectation)(coupling.times[starts], coupling.times[ends])
    return scheme.backward(system, coupling, expectations, np.arange(len(starts)))
