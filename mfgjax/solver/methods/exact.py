"""g1 without regression, for games in which it is affine in the price and the filters."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import expm
from jaxtyping import Array, Bool, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, take
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import concrete, is_traced
from mfgjax.game import Game
from mfgjax.solver import grid, riccati
from mfgjax.solver.bases import Affine
from mfgjax.solver.riccati import Coupling
from mfgjax.solver.scheme import Schedule, Steps, step_back
from mfgjax.solver.table import Table


class Exact(eqx.Module):
    """No regression: for `gaussian-drift`, and for linear models on which everyone agrees.

    Attributes:
        steps: Steps of the grid on which g1's coefficients are tabulated.
    """

    steps: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.steps is not None:
            checks.count("steps", self.steps, 8)

    def sized(self, game: Game, level: int) -> "Exact":
        steps = self.steps or 12 * grid.default_steps(game.pace)
        checks.fits_in_memory(f"{steps:,} steps", 400 * steps * game.size**2, "use fewer steps")
        return dataclasses.replace(self, steps=steps)


def applies(game: Game) -> Bool[Array, ""]:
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
            f"{game.market.name} has an exact solution only if all populations hold one belief, "
            "and none is varied on its own: use LSMC"
        )
    return agreed


def _consensus(game: Game, coupling: Coupling, times: Float[Array, "T"]) -> Float[Array, "T K Z"]:
    """The closed form for one shared belief: the expected drift is a matrix exponential."""
    linear = take(game.beliefs, 0).linear(jnp.zeros(()))
    assert linear is not None
    forcing = riccati.Forcing(jnp.tile(linear.transition[1], (game.size, 1)), linear.transition)
    shared = riccati.integrate(coupling, coupling.horizon - times, forcing=forcing)[0].source
    return jnp.concatenate([shared[..., :2], jnp.tile(shared[..., 2:], game.size) / game.size], -1)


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


def _gaussian(game: Game, schedule: Schedule) -> Float[Array, "T K Z"]:
    """The default scheme on affine functions, whose expectations are known."""

    def reach(t: Scalar, h: Scalar) -> tuple[Array, Array]:
        moved = jax.vmap(expm)(h * _dynamics(game, t + h / 2)[1])
        return _dynamics(game, t + h)[0].T[..., None], jnp.swapaxes(moved, 0, 1)

    def step(later: Array, given: tuple[Steps, Array, Array]) -> tuple[Array, Array]:
        step, next_drift, moved = given
        next_g1 = jnp.swapaxes(later, 1, 2)[..., None]
        g1 = step_back(step, next_g1, _dynamics(game, step.start)[0], next_drift, moved)
        return jnp.stack([g1, later[0]]), g1

    steps = schedule.steps
    ahead = jax.vmap(jax.vmap(reach, (None, 0)))(steps.start, steps.length)
    end = jnp.zeros((2, game.size, ahead[1].shape[-1]))
    return jnp.concatenate([jax.lax.scan(step, end, (steps, *ahead), reverse=True)[1], end[:1]])


def tabulate(game: Game, coupling: Coupling, schedule: Schedule) -> Table:
    linear = game.market.linear(jnp.zeros(()))
    assert linear is not None
    if linear.gain is None:
        coefficients = _consensus(game, coupling, schedule.times)
    else:
        coefficients = _gaussian(game, schedule)
    centred = coefficients.at[..., 0].add(coefficients[..., 1] * game.market.price)
    return Table(schedule.times, centred, schedule.steady, Affine())
