"""g1 without regression, for games in which it is affine in the price and the filters."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, ArrayLike, Bool, Float

from mfgjax.foundations import checks, memory
from mfgjax.foundations.arrays import Scalar, floats, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.programs import compiled, on_host
from mfgjax.foundations.tracing import concrete, frozen, is_traced
from mfgjax.game import Game, Pace, Parameters, leaves
from mfgjax.linear import Forcing, nodes, riccati
from mfgjax.models import ObservedSignal
from mfgjax.solver import dynamics, estimate, grid, scheme, sizes
from mfgjax.solver.bases import Affine, Signals
from mfgjax.solver.coupling import Coupling, numbers_held
from mfgjax.solver.methods.base import Attempt, Method, Problem
from mfgjax.solver.scheme import Passes
from mfgjax.solver.table import G1Table

_FINER = 12  # Steps are cheap here, so there are this many times those of the default method.
#: The same for observed signals, the fewest that they get, and a factor for each further level.
_FOR_SIGNALS, _FEWEST, _MORE_STEPS = 1.5, 160, 1.6
_SLIGHT = 1e-6  # A coefficient this much smaller than the largest is judged as if it were not.


class Exact(Method):
    """No regression: for `signal` and `gaussian-drift`, and for linear models on which all agree.

    Attributes:
        steps: Steps of the grid on which g1's coefficients are tabulated.
    """

    steps: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.steps is not None:
            checks.count("steps", self.steps, 8)

    def sized(self, game: Parameters, pace: Pace, level: int) -> "Exact":
        if game.per_asset:  # Steps are dear here, and all factors share them.
            return dataclasses.replace(self, steps=self.steps or sizes.steps(game, pace, level))
        usual = grid.default_steps(pace)
        for_signals = round(max(_FOR_SIGNALS * usual, _FEWEST) * _MORE_STEPS**level)
        steps = self.steps or (for_signals if has_exact_gains(game) else _FINER * usual)
        return dataclasses.replace(self, steps=steps)

    def _check_room(self, game: Parameters, pace: Pace, layout: Layout) -> None:
        assert self.steps
        held = numbers_held(game, pace, self.steps)
        memory.must_fit(f"{self.steps:,} steps", 0, "use fewer steps", layout.devices, copied=held)

    def _may_grow(self, game: Parameters) -> bool:
        return self.steps is None and (has_exact_gains(game) or bool(game.per_asset))

    def admits(self, game: Game) -> Bool[ArrayLike, ""]:
        """Whether g1 is affine. Raises if it is known now that it is not."""
        linear = dynamics.linear_shapes(game)
        if linear is None:
            raise InputError(f"the model {game.market.name} has no exact solution: use LSMC")
        if linear.gain is not None or has_exact_gains(game):
            return True
        agreed = True
        for key, believed in on_host(leaves.beliefs(game).parameters()).items():
            agreed &= (believed == believed[0]).all()
            if is_traced(believed):
                # Beliefs that vary on their own may be equal here, but their derivatives are not.
                agreed &= jnp.all(game.restated[key] == 0)
        if (seen := concrete(agreed)) is not None and not seen:
            raise InputError(
                f"{game.market.name} has an exact solution only if all populations hold one "
                "belief, and none is varied on its own: use LSMC"
            )
        return agreed

    def run(self, problem: Problem, points: None) -> Attempt:
        assert self.steps is not None
        game, flows, pace, *_ = problem
        coupling = problem.coupled(grid.graded(pace, self.steps, flows.system.slices))
        return (_signals if has_exact_gains(game) else _affine)(game, coupling)

    def remedy(self) -> str:
        return "use more steps"


def has_exact_gains(game: Parameters) -> bool:
    """Whether g1 is linear in observed signals. A user's subclass may have other equations."""
    return type(game.market) is ObservedSignal


@compiled()
def _affine(game: Parameters, coupling: Coupling) -> Attempt:
    has_gain = dynamics.linear_shapes(game).gain is not None  # pyright: ignore
    passes = (_gaussian if has_gain else _consensus)(game, coupling)

    # The basis holds the change in price since the opening, so the constant takes the rest.
    solution, coarser = (x.at[..., 0].add(x[..., 1] * game.market.price) for x in passes)
    table = G1Table.of(coupling, solution, Affine())

    # Each coefficient is judged against its own largest size.
    gap = jnp.max(jnp.abs(coarser - solution[::2]), axis=(0, 1)) / estimate.GAIN
    size = jnp.max(jnp.abs(solution), axis=(0, 1))
    error = jnp.max(gap / jnp.maximum(size, _SLIGHT * jnp.max(size) + 1e-30))
    return Attempt.of(table, jax.lax.stop_gradient(error))


@compiled()
def _signals(game: Parameters, coupling: Coupling) -> Attempt:
    """The default scheme, for one signal at a time. Each belief has it decay at its own rate."""
    assert isinstance(game.beliefs, ObservedSignal)
    octaves = coupling.grid.octaves
    shortest = game.horizon * 2 / int(coupling.grid.integer_times[-1])
    h = shortest * floats(2.0 ** np.arange(octaves.max() + 1))  # Every length that a step has.

    def gains(loading: Float[Array, "K"], decay: Float[Array, "K"]) -> Passes:
        change = jnp.expm1(-h[:, None] * decay)[..., None, None]
        drift = jnp.tile(loading[:, None], (len(h), 1, 1))
        expectations = scheme.Expectations(change, drift, next_drift=drift, used=octaves)
        return take(scheme.backward(coupling, expectations), (..., 0))

    passes = jax.vmap(gains, 1, -1)(game.beliefs.loading, game.beliefs.signal_decay)
    error = estimate.of_gains(*frozen((game, coupling, passes)))
    table = G1Table.of(coupling, passes.solution, Signals())
    return Attempt.of(table, error)


def _consensus(game: Parameters, coupling: Coupling) -> Passes:
    """The closed form for one shared belief: the expected drift is a matrix exponential."""
    linear = take(game.beliefs, 0).linear(jnp.zeros(()))
    assert linear is not None
    system, on = coupling.system, coupling.grid
    reading = system.signal(jnp.tile(linear.transition[1], (game.size, 1)))
    reading = system.directions() @ reading if system.is_basket else reading
    system = with_fields(system, forcing=Forcing.of(reading, linear.transition))
    decouplings = nodes.decouplings(system, on.integer_times)
    # g1 on (1, price, the one memory). Each population's copy of that takes an equal part.
    of_market, of_memory = jnp.split(riccati.forced(system, decouplings), [2], axis=-1)
    solution = jnp.concatenate([of_market, jnp.tile(of_memory, game.size) / game.size], axis=-1)
    return Passes(solution, coarser=solution[::2])


def _motion(game: Parameters, t: Scalar) -> Float[Array, "K Z Z"]:
    """Of z = (1, price, all memories), under each belief. The price's row is its drift."""
    linear = jax.vmap(lambda model: model.linear(t))(game.beliefs)
    assert linear is not None and linear.gain is not None

    # Each belief's own transition, with its memory's columns at their place in z.
    of_market, of_memory = jnp.split(linear.transition, [2], axis=-1)
    placed = jnp.eye(game.size)[:, None, :, None] * of_memory[:, :, None]
    own = jnp.concatenate([of_market, jax.lax.collapse(placed, 2)], axis=-1)
    drifts = own[:, 1]

    # Under belief k, filter j is surprised on average by the difference between their drifts.
    surprises = drifts[:, None] - drifts
    memories = own[:, 2:] + linear.gain[..., None] * surprises[:, :, None]
    return jnp.concatenate([own[:, :2], jax.lax.collapse(memories, 1, 3)], axis=1)


def _gaussian(game: Parameters, coupling: Coupling) -> Passes:
    """The default scheme on affine functions, whose expectations are known."""
    starts, ends = coupling.grid.steps
    motions = jax.vmap(functools.partial(_motion, game))
    drifts = motions(coupling.times)[:, :, 1]
    h = (coupling.times[ends] - coupling.times[starts])[:, None, None, None]
    middles = (coupling.times[starts] + coupling.times[ends]) / 2
    flows = jax.vmap(jax.vmap(expm))(h * motions(middles))
    change = flows - jnp.eye(flows.shape[-1])
    expectations = scheme.Expectations(change, drifts[starts], drifts[ends], np.arange(len(starts)))
    return scheme.backward(coupling, expectations)
