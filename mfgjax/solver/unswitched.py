"""g1 on a `Line`. The regression is an interpolation there, so each belief's expectation is written
down as a matrix. The lines next to it are solved alike."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, floats, take
from mfgjax.foundations.tracing import frozen
from mfgjax.game import Parameters, filters
from mfgjax.models.regime import RegimeModel
from mfgjax.solver import cloud, estimate, scheme
from mfgjax.solver.expectations import Regression, over_shortest_step
from mfgjax.solver.line import Line, information, updated
from mfgjax.solver.scheme import Coefficients, Coupling, Expectations
from mfgjax.solver.table import G1Table

_NODES = 3
_ROUGHNESS = 16  # The order of the differences that show what lies between the nodes.


class _Step(NamedTuple):
    """Q observations that stand for a short step, from one price."""

    chances: Float[Array, "K Q 2"]  # Under each belief, in each regime.
    evidence: Float[Array, "K Q"]  # What each adds to each belief's log-odds.
    moves: Float[Array, "Q"]

    @staticmethod
    def of(beliefs: RegimeModel, h: Scalar, price: Scalar) -> "_Step":
        first, given = take(beliefs, 0), (jnp.zeros(()), h, price)
        observations, log_weights = first.nodes(*given, jnp.full(2, 0.5), _NODES)  # pyright: ignore

        def log_likelihoods(belief: RegimeModel) -> Float[Array, "Q 2"]:
            return jax.vmap(lambda seen: belief.log_likelihoods(*given, seen))(observations)

        logs = jax.vmap(log_likelihoods)(beliefs)
        return _Step(
            chances=jax.nn.softmax(log_weights[:, None] + logs, axis=1),
            evidence=logs[..., 1] - logs[..., 0],
            moves=jax.vmap(first.move)(observations),
        )

    def from_nodes(self, line: Line) -> Float[Array, "Q n n"]:
        """Each node's weight (row) after each observation from each node (column)."""
        return jax.vmap(line.along)(line.ratios + self.evidence[0, :, None])


def _expected(weights: Float[Array, "K Q n"], values: Float[Array, "Q n n"]) -> Array:
    return jnp.einsum("kqj,qij->kij", weights, values)


def _reversion(beliefs: RegimeModel) -> Float[Array, "K"]:
    """The slope of each belief's drift in the price."""
    return jax.vmap(lambda belief: belief.linear(jnp.zeros(())).transition[1, 1])(beliefs)  # pyright: ignore


def _on_grid(change: Array, drift: Array, short: float, coupling: Coupling) -> Expectations:
    change = over_shortest_step(change, short, coupling.grid)
    return Regression(change, drift, jnp.eye(drift.shape[-1])).on_grid(coupling.grid)


def solve(game: Parameters, coupling: Coupling, count: int, short: float) -> tuple[G1Table, Scalar]:
    """With its error, which is NaN if traced values have taken the beliefs off a line."""
    beliefs, line = game.beliefs, Line.of(game, count)
    assert isinstance(beliefs, RegimeModel)
    h, price = game.horizon * short, game.market.price
    step, reversion = _Step.of(beliefs, h, price), _reversion(beliefs)
    moved = step.from_nodes(line) - np.eye(count)
    drifts = jax.vmap(lambda belief: belief.regime_drifts(jnp.zeros(()), price))(beliefs)

    def on_line(priors: Float[Array, "K 2"]) -> tuple[scheme.Passes, Float[Array, "K M"]]:
        """The functions are the nodes', and then the price."""
        held = updated(priors[..., None], line.ratios)
        weights = step.chances @ held
        of_nodes = jnp.pad(_expected(weights, moved), ((0, 0), (0, 0), (0, 1)))
        rise = step.moves @ weights / line.price_scale
        of_price = jnp.column_stack([rise, jnp.expm1(reversion * h)])
        change = jnp.concatenate([of_nodes, of_price[:, None]], axis=1)
        drift = jnp.column_stack([(drifts[:, None] @ held)[:, 0], reversion * line.price_scale])
        expectations = _on_grid(change, drift, short, coupling)
        return scheme.backward(coupling, expectations), expectations.drift[0]

    passes, drift = jax.vmap(on_line)(line.neighbours())
    own = take(passes, 0)
    across = _differences(line, passes.solution[..., :-1])
    level, of_price = own.solution[..., :-1], own.solution[..., -1:]
    held = frozen(_Solved(line, coupling, level, across, h, price))
    extra = _straying(beliefs.replace(prior=frozen(beliefs.prior)), held, short)
    blocks = [level + extra[..., :count], of_price + extra[..., count:], *across]

    error = _error(*frozen((game, coupling, line, own, drift[0])))
    table = G1Table.of(coupling, jnp.concatenate(blocks, axis=-1), line)
    return table, jnp.where(filters.are_on_a_line(game), error, jnp.nan)


def _differences(line: Line, values: Float[Array, "1+DK T Y n"]) -> Float[Array, "DK T Y n"]:
    """Newton's, across the lines."""
    once, *twice = jnp.split(values[1:] - values[0], line.degree)
    return jnp.concatenate([once, *(each - 2 * once for each in twice)])


def _error(
    game: Parameters, coupling: Coupling, line: Line, passes: scheme.Passes, drift: Array
) -> Scalar:
    """That of the time steps, and of what the nodes are too far apart to hold."""
    evidence = information(game)
    reach, moves, places = cloud.spread_out(1)
    ratios = reach * floats(places[:, 0]) * (evidence / 2 + 2 * jnp.sqrt(evidence))
    along = line.along(jnp.clip(ratios, line.lowest, line.ratios[-1]))
    fresh = jnp.moveaxis(jnp.concatenate([along, moves[None]]), 0, -1)

    level = passes.solution[..., :-1]
    rough = jnp.diff(np.eye(line.count), _ROUGHNESS) / 2**_ROUGHNESS
    missed = jnp.concatenate([level @ floats(rough), level[..., :1] - level[..., 1:2]], axis=-1)
    return estimate.on_nodes(game, coupling, passes, drift, fresh, missed)


class _Solved(NamedTuple):
    line: Line
    coupling: Coupling
    level: Float[Array, "T Y n"]  # g1 on the line, at the opening price.
    across: Float[Array, "DK T Y n"]
    h: Scalar  # The short step.
    price: Scalar


def _first_order(beliefs: RegimeModel, held: _Solved, short: float) -> Coefficients:
    """What g1 gains as beliefs stray from the line, to first order in their differences and their
    rates of switching. Its coefficients are on the nodes' functions, and on the price times those.
    """
    line, coupling, level, across, h, price = held
    size, system = len(line.priors), coupling.system
    still = _Step.of(frozen(beliefs), h, price)
    on_line, later = updated(line.priors[..., None], line.ratios), still.from_nodes(line)
    weights = still.chances @ on_line
    slopes = across[:size] - across[size:] / 2 if line.degree == 2 else across
    slopes /= line.nudges[:, None, None, None]

    # Switching and evidence move each belief to the line of another prior.
    first, second = line.priors.T[..., None]
    switches = beliefs.generator[:, 0, 1, None] * on_line[:, 0]
    switches -= beliefs.generator[:, 1, 0, None] * on_line[:, 1]
    switches *= h * (first * jnp.exp(-line.ratios / 2) + second * jnp.exp(line.ratios / 2)) ** 2
    usual = _Step.of(beliefs, h, price).chances

    def source(price: Scalar) -> Float[Array, "T Y n"]:
        step = _Step.of(beliefs, h, price)
        strays = (first * second * (step.evidence - step.evidence[0]))[..., None]
        strays = jnp.einsum("kqj,qij,mqj->kmij", weights, later, strays + switches[:, None])
        tilts = _expected((step.chances - usual) @ on_line, later)
        gained = jnp.einsum("mtyi,ymij->tyj", slopes, system.by_costate(strays))
        return (gained + jnp.einsum("tyi,yij->tyj", level, system.by_costate(tilts))) / h

    here, higher = jax.vmap(source)(price + line.price_scale * floats([0, 1]))
    of_nodes = _expected(weights, later - np.eye(line.count))
    rise = _expected(weights * still.moves[:, None] / line.price_scale, later)
    kept = jnp.exp(_reversion(frozen(beliefs)) * h)[:, None, None]
    of_price = kept * of_nodes + (kept - 1) * np.eye(line.count)
    change = jnp.block([[of_nodes, jnp.zeros_like(of_nodes)], [rise, of_price]])
    expectations = _on_grid(change, jnp.zeros(change.shape[:2]), short, coupling)
    sources = jnp.concatenate([here, higher - here], axis=-1)
    return scheme.backward(coupling, expectations, sources).solution


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _straying(beliefs: RegimeModel, held: _Solved, short: float) -> Coefficients:
    """On a line it is zero, so only its derivative is ever computed."""
    return jnp.zeros((*held.level.shape[:-1], 2 * held.line.count))


@_straying.defjvp
def _straying_jvp(short: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    beliefs, held = primals
    precise = jax.default_matmul_precision("highest")(lambda x: _first_order(x, held, short))
    return _straying(beliefs, held, short), jax.jvp(precise, (beliefs,), tangents[:1])[1]
