"""g1 on a `Line`. The regression is an interpolation there, so the expectation in each regime is
written down as a matrix, and a belief weighs those. The lines next to it are solved alike."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, floats, take
from mfgjax.foundations.kernels import total
from mfgjax.foundations.tracing import frozen
from mfgjax.game import Parameters, filters
from mfgjax.models.regime import RegimeModel
from mfgjax.solver import design, estimate, scheme
from mfgjax.solver.coupling import Coupling, swept
from mfgjax.solver.expectations import by_octave, over_shortest_step
from mfgjax.solver.line import Line
from mfgjax.solver.scheme import Coefficients, Drifts, Passes
from mfgjax.solver.sufficient import Sufficient, updated
from mfgjax.solver.table import G1Table

_NODES = 3
_ROUGHNESS = 16  # The order of the differences that show what lies between the nodes.


def _reversion(beliefs: RegimeModel) -> Float[Array, "K"]:
    """The slope of each belief's drift in the price."""
    return jax.vmap(lambda belief: belief.linear(jnp.zeros(())).transition[1, 1])(beliefs)  # pyright: ignore


class _Step(NamedTuple):
    """Q observations that stand for a short step, from one price."""

    chances: Float[Array, "K J Q"]  # Under each belief, in each regime.
    evidence: Float[Array, "K J Q"]  # Their log-likelihoods.
    moves: Float[Array, "Q"]

    @staticmethod
    def of(beliefs: RegimeModel, h: Scalar, price: Scalar) -> "_Step":
        first, given = take(beliefs, 0), (jnp.zeros(()), h, price)
        even = jnp.ones_like(first.prior) / len(first.prior)
        observations, log_weights = first.nodes(*given, even, _NODES)  # pyright: ignore

        def log_likelihoods(belief: RegimeModel) -> Float[Array, "J Q"]:
            return jax.vmap(lambda seen: belief.log_likelihoods(*given, seen), 0, 1)(observations)

        logs = jax.vmap(log_likelihoods)(beliefs)
        return _Step(jax.nn.softmax(log_weights + logs), logs, jax.vmap(first.move)(observations))

    def rises(self, beliefs: RegimeModel, z: Sufficient, h: Scalar) -> Float[Array, "Q"]:
        """In Z, if the step is from the opening price."""
        if beliefs.discrete:
            return self.evidence[0, 1] - self.evidence[0, 0]
        return z.gain * (self.moves * (1 - _reversion(beliefs)[0] * h / 2) - z.trend * h)


def _from_nodes(line: Line, rises: Float[Array, "Q"]) -> Float[Array, "Q n n"]:
    """Each node's weight (row) after each observation from each node (column)."""
    return jax.vmap(line.along)(line.nodes + rises[:, None])


def _evidence(line: Line, coupling: Coupling) -> Float[Array, "K J T n"]:
    return line.evidence(coupling.times[:, None], line.nodes[None])


def _on_grid(change: Float[Array, "K J M M"], short: float, coupling: Coupling) -> Array:
    """From the change in each regime over a short step, that of each group over each length."""
    change = by_octave(over_shortest_step(change, short, coupling.grid), coupling.grid)
    return jax.vmap(coupling.system.by_group)(change)


def _backward(
    coupling: Coupling,
    changes: Float[Array, "P G J M M"],
    held: Float[Array, "K J T M"],
    drift: Coefficients,
    kept: Float[Array, "S Z 1"] | float = 1.0,
) -> Passes:
    """`held` weighs the regimes at each function's node. The drift is expected to have `kept` that
    part of itself over each step."""
    system, (starts, ends) = coupling.system, coupling.grid.steps

    def change(values: Float[Array, "Y M"], given: tuple[Array, Array]) -> Float[Array, "Y M"]:
        octave, weights = given
        each = jnp.einsum("g...m,gjmn->jg...n", system.grouped(values), changes[octave])
        return system.flat(total((weights[:, :, None] if system.is_basket else weights) * each))

    weights = system.by_group(held).transpose(2, 1, 0, 3)[starts]
    drifts = Drifts(drift[starts], drift[ends], kept * drift[starts])
    return scheme.passes(coupling, drifts, change, (jnp.asarray(coupling.grid.octaves), weights))


def solve(game: Parameters, coupling: Coupling, count: int, short: float) -> tuple[G1Table, Scalar]:
    """With its error, which is NaN if traced values have taken the beliefs off a line."""
    beliefs, z, system = game.beliefs, Sufficient.of(game), coupling.system
    assert isinstance(beliefs, RegimeModel)
    line, h, price = Line.of(game, z, count), game.horizon * short, game.market.price
    step, reversion = _Step.of(beliefs, h, price), _reversion(beliefs)

    # The functions are the nodes', and then the price.
    moved = _from_nodes(line, step.rises(beliefs, z, h)) - np.eye(count)
    of_nodes = jnp.tensordot(step.chances, jnp.pad(moved, ((0, 0), (0, 0), (0, 1))), 1)
    rise = (step.chances @ step.moves / line.price_scale)[..., None]
    of_price = jnp.where(
        np.arange(count + 1) < count, rise, jnp.expm1(reversion * h)[:, None, None]
    )
    changes = _on_grid(jnp.concatenate([of_nodes, of_price[:, :, None]], axis=2), short, coupling)

    # Without switching, a filtered drift is expected to change only as the price reverts.
    starts, ends = coupling.grid.steps
    lengths = coupling.times[ends] - coupling.times[starts]
    kept = jnp.exp(lengths[:, None] * system.signal(reversion))[..., None]
    in_regime = jax.vmap(lambda belief: belief.regime_drifts(jnp.zeros(()), price))(beliefs)
    evidence = _evidence(line, coupling)

    def on_line(priors: Float[Array, "K J"]) -> tuple[Passes, Coefficients]:
        held = updated(priors[..., None, None], evidence)
        held = jnp.concatenate([held, held[..., :1]], axis=-1)  # Any weights do for the price.
        drift = jnp.einsum("kj,kjtn->ktn", in_regime, held)
        drift = drift.at[..., -1].set(reversion[:, None] * line.price_scale)
        drift = system.signal(drift).swapaxes(0, 1)
        return _backward(coupling, changes, held, drift, kept), drift

    passes, drift = jax.vmap(on_line)(line.neighbours())
    own = take(passes, 0)
    across = _differences(line, passes.solution[..., :-1])
    level, of_price = own.solution[..., :-1], own.solution[..., -1:]
    solved = frozen(_Solved(line, coupling, level, across, h))
    extra = _straying((beliefs.replace(prior=frozen(beliefs.prior)), z), solved, short)
    blocks = [level + extra[..., :count], of_price + extra[..., count:], *across]

    error = _error(*frozen((game, coupling, line, z, own, drift[0])))
    table = G1Table.of(coupling, jnp.concatenate(blocks, axis=-1), line)
    return table, jnp.where(filters.are_on_a_line(game), error, jnp.nan)


def _differences(line: Line, values: Float[Array, "1+GD T Y n"]) -> Float[Array, "GD T Y n"]:
    """Newton's, across the lines."""
    once, *twice = jnp.split(values[1:] - values[0], line.degree)
    return jnp.concatenate([once, *(each - 2 * once for each in twice)])


def _error(
    game: Parameters, coupling: Coupling, line: Line, z: Sufficient, passes: Passes, drift: Array
) -> Scalar:
    """That of the time steps, and of what the nodes are too far apart to hold."""
    reach, moves, places = design.spread_out(1)
    usual = reach * floats(places[:, 0]) * (z.travel + 2 * jnp.sqrt(z.information))
    along = line.along(jnp.clip(usual, line.lowest, line.nodes[-1]))
    fresh = jnp.moveaxis(jnp.concatenate([along, moves[None]]), 0, -1)
    rough = jnp.diff(np.eye(line.count), _ROUGHNESS) / 2**_ROUGHNESS
    missed = passes.solution[..., :-1] @ floats(rough)
    return estimate.on_nodes(game, coupling, passes, drift, fresh, missed)


class _Solved(NamedTuple):
    line: Line
    coupling: Coupling
    level: Float[Array, "T Y n"]  # g1 on the line, at the opening price.
    across: Float[Array, "GD T Y n"]
    h: Scalar  # The short step.


def _first_order(
    moving: tuple[RegimeModel, Sufficient], solved: _Solved, short: float
) -> Coefficients:
    """What g1 gains as beliefs stray from the line, to first order in their differences and their
    rates of switching. Its coefficients are on the nodes' functions, and on the price times those.
    """
    (beliefs, z), (line, coupling, level, across, h) = moving, solved
    size, by_costate, price = len(line.nudges), coupling.system.by_costate, beliefs.price[0]
    opening = _Step.of(beliefs, h, price)
    rises = opening.rises(beliefs, z, h)
    still, later = frozen(opening), _from_nodes(line, frozen(rises))
    priors, evidence = line.priors[..., None, None], _evidence(line, coupling)
    held = updated(priors, evidence)
    weights = by_costate(jnp.einsum("kjq,kjtn->kqtn", still.chances, held))

    # After each observation: g1, and its slope towards each of the next lines.
    slopes = across[:size] - across[size:] / 2 if line.degree == 2 else across
    slopes = jnp.einsum("dtyi,qin->dyqtn", slopes / line.nudges[:, None, None, None], later)
    levels = jnp.einsum("tyi,qin->yqtn", level, later)

    def moved(change: Float[Array, "K J *N"]) -> Float[Array, "D *N"]:
        """Where a change in the priors' weights leads, once they sum to one again."""
        shares = line.priors.reshape(*line.priors.shape, *[1] * (change.ndim - 2))
        return line.across(change - shares * change.sum(axis=1, keepdims=True))

    # Switching, and evidence that Z does not hold, move a belief to the line of another prior.
    switches = h * jnp.einsum("kitn,kij->kjtn", held, jax.vmap(lambda x: x.rates())(beliefs))
    switches *= jnp.exp(-evidence) * jnp.sum(priors * jnp.exp(evidence), axis=1, keepdims=True)
    by_switching = jnp.einsum("yqtn,dyqtn,dtn->tyn", weights, slopes, moved(switches))
    within_z = z.slopes[..., None] * rises - z.fading[..., None] * h

    def source(price: Scalar) -> Float[Array, "T Y n"]:
        step = _Step.of(beliefs, h, price)
        strays = moved(line.priors[..., None] * (step.evidence - within_z))
        tilts = by_costate(jnp.einsum("kjq,kjtn->kqtn", step.chances - opening.chances, held))
        by_evidence = jnp.einsum("yqtn,dyqtn,dq->tyn", weights, slopes, strays)
        return (by_switching + by_evidence + jnp.einsum("yqtn,yqtn->tyn", tilts, levels)) / h

    here, higher = jax.vmap(source)(price + line.price_scale * floats([0, 1]))
    of_nodes = jnp.tensordot(still.chances, later - np.eye(line.count), 1)
    rise = jnp.tensordot(still.chances * still.moves / line.price_scale, later, 1)
    kept = jnp.exp(_reversion(frozen(beliefs)) * h)[:, None, None, None]
    of_price = kept * of_nodes + (kept - 1) * np.eye(line.count)
    change = jnp.block([[of_nodes, jnp.zeros_like(of_nodes)], [rise, of_price]])
    sources = jnp.concatenate([here, higher - here], axis=-1)
    changes = _on_grid(change, short, coupling)
    if not coupling.system.is_wide:  # These sources are not along the exposure.
        coupling = swept(coupling.system.widened(), coupling.grid)
    return _backward(coupling, changes, jnp.concatenate([held, held], axis=-1), sources).solution


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _straying(
    moving: tuple[RegimeModel, Sufficient], solved: _Solved, short: float
) -> Coefficients:
    """On a line it is zero, so only its derivative is ever computed."""
    return jnp.zeros((*solved.level.shape[:-1], 2 * solved.line.count))


@_straying.defjvp
def _straying_jvp(short: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    moving, solved = primals
    precise = jax.default_matmul_precision("highest")(lambda x: _first_order(x, solved, short))
    return _straying(moving, solved, short), jax.jvp(precise, (moving,), tangents[:1])[1]
