"""The statistics that have names: what is summed over the paths, and what is made of the sums."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, library, take
from mfgjax.foundations.kernels import safe_sqrt
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.programs import compiled, compiled_if_traced
from mfgjax.game import Parameters, factors, liquidity
from mfgjax.game.matrices import as_vectors
from mfgjax.linear import Mesh
from mfgjax.market import engine, estimates, ledger
from mfgjax.market.engine import Move
from mfgjax.market.estimates import Samples, Sums
from mfgjax.market.flow import EVERY, Flow, Step
from mfgjax.market.ledger import Ends, mixed
from mfgjax.market.prepared import Prepared, World
from mfgjax.market.sampling import Batch, Sampler, Sampling, Simulation
from mfgjax.solver import Equilibrium, dynamics

_OBJECTIVES = ("objective", "true_objective")
#: What each has a number for. A game of a single asset has no axis of assets.
AXES: dict[str, tuple[str, ...]] = {
    "opening_rate": ("population", "asset"),
    "half_time_inventory": ("population", "asset"),
    "objective": ("population",),
    "true_objective": ("population",),
    "volume": ("asset",),
    "trading_rate": ("asset",),
    "price_variance": ("asset",),
    "price_std": ("asset",),
    "price_impact": ("asset",),
}
KNOWN = tuple(AXES)
_ORDER = 2.0  # Of their errors in the step.


class BuiltIn(NamedTuple):
    """Some of these statistics, as a part of a `Request`."""

    names: tuple[str, ...]
    world: World
    slices: int  # Of the horizon, at whose edges every level has a node.

    def sampling(self, game: Parameters, steps: int, sampler: Sampler, copies: int = 1) -> Sampling:
        mesh = Mesh.graded(steps, self.slices)
        return sampler.sampling(mesh, copies * engine.numbers_held(game))

    def measures(self, game: Parameters) -> list[int]:
        return [*range(game.size * ("objective" in self.names)), self.world.measure(game)]

    def prepare(self, eq: Equilibrium, counts: Array | None, mesh: Mesh) -> tuple[Prepared, Any]:
        market = self.world.prepare(eq, counts, mesh)
        return market, _known(market)

    @property
    def simulate(self) -> Simulation:
        return _simulate

    def samples(
        self, known: Any, sums: list[Sums], mesh: Mesh
    ) -> tuple[Samples, Float[Array, "S"]]:
        return _samples(known, sums, mesh, self.names)


class _Known(NamedTuple):
    """What needs no paths."""

    horizon: Scalar
    opening_rate: Float[Array, "K D"]
    opening_value: Float[Array, "K"]
    #: What an agent expects to lose on each step by starting away from its population's mean.
    scatter_cost: Float[Array, "S K 1"]
    unexplained: Float[Array, "D"]  # The variance for each unit of time that no factor explains.


@compiled()
def _known(market: Prepared) -> _Known:
    game, discretisation = market.game, market.discretisation
    states = [dynamics.opening(view) for view in factors.views(game)]
    first = discretisation.standing, take(discretisation.g1, 0), states
    opening = discretisation.strategy.holding(*first, market.inventory)
    rate = liquidity.rate(game, opening.unit_rate[..., None], game.liquidity[0, ..., None])

    def scatter_cost(step: Step) -> Float[Array, "K 1"]:
        """A payoff is quadratic in the distance, whose mean is zero, so only its square counts."""
        if step.offset is None:
            return jnp.zeros((game.size, 1))
        own_cost = step.own_cost(game, EVERY)
        cost = ledger.impact_cost(own_cost, Ends(0.0, 0.0), step.offset.rate, step.length)
        aimless = with_fields(game, _targets=None)
        alone = step._replace(target=None).payoff(aimless, EVERY, step.offset, gain=0.0, cost=cost)
        return -jnp.sum(
            as_vectors(game, market.own_spread) ** 2 * alone.objective, axis=1, keepdims=True
        )

    return _Known(
        horizon=game.horizon,
        opening_rate=rate.reshape(game.size, -1),
        opening_value=ledger.opening_value(game),
        scatter_cost=jax.vmap(scatter_cost)(market.steps),
        unexplained=jnp.diag(game.basket.covariance) if game.basket else jnp.zeros(1),
    )


class _Record(NamedTuple):
    """What is kept of a step. The objective and the volume are over it, and the rest at its end."""

    objective: Float[Array, "*S K N"]  # Of an agent at its population's mean.
    inventory: Float[Array, "*S KD N"]
    volume: Float[Array, "*S D N"]
    impact: Float[Array, "*S D N"]  # |S - F|.
    price: Float[Array, "*S D N"]  # S less its opening value.
    price_square: Float[Array, "*S D N"]

    @staticmethod
    def of(rows: Float[Array, "S R N"], populations: int, assets: int) -> "_Record":
        cuts = np.cumsum([populations, populations * assets, assets, assets, assets])
        return _Record._make(library(rows).split(rows, cuts, axis=1))


def _simulate(market: Prepared, batch: Batch) -> Sums:
    """Each step's `_Record`, with its fields one under another."""
    game = market.game
    measure, visits, _ = market.run_batch(batch)

    def record(move: Move, step: Step) -> Sums:
        flow = Flow.of(game, step, move)
        inventory, rate = flow.means.level, flow.means.rate
        gain = ledger.expected_gain(inventory, move.drift, step.length)
        # Rates fall steeply after the opening and each edge, which the trapezoid rule overrates.
        # The step's trade is known, so both ends are shifted to give it.
        missed = inventory.change / step.length - rate.mean
        speed = Ends(jnp.abs(rate.before + missed), jnp.abs(rate.after + missed))
        # Without impact, |S - F| has the slope that it has once all lambdas rise from zero.
        bought = inventory.after - visits.crowd.inventory[0]
        impact = ledger.price_impact(game, measure.impact, bought, flow.displacement.after)
        price = move.after.price - game.market.price[..., None] + impact
        kept = _Record(
            objective=flow.payoff(game, measure.impact, EVERY, flow.means, gain).objective,
            inventory=inventory.after,
            volume=step.length * mixed(game.shares, speed.mean),
            impact=impact * jnp.sign(jnp.where(impact == 0, mixed(game.shares, bought), impact)),
            price=price,
            price_square=price**2,
        )
        return batch.sums(jnp.vstack([x.reshape(-1, x.shape[-1]) for x in kept]), move.after.weight)

    return engine.on_steps(game, record, visits, market.steps)


@compiled_if_traced("mesh", "names")
def _samples(
    known: _Known, sums: list[Sums], mesh: Mesh, names: tuple[str, ...]
) -> tuple[Samples, Float[Array, "S"]]:
    """From the sums under each belief, if there are any, and then under the truth."""
    xp = library(sums)
    every = _on_levels(
        known, [_Record.of(x.means(), *known.opening_rate.shape) for x in sums], mesh
    )
    wanted = [every[name] for name in names]
    levels, order = Samples.of(xp.concatenate(wanted, axis=1), _ORDER)

    # A statistic's size is its largest over the populations and assets, on the finest level.
    sizes = [xp.full(values.shape[1], xp.max(xp.abs(values[-1, :, -1]))) for values in wanted]
    # The opening value comes last, since the jackknife would amplify its rounding.
    constants = [
        known.opening_value if name in _OBJECTIVES else xp.zeros_like(size)
        for name, size in zip(names, sizes, strict=True)
    ]
    return Samples(levels + xp.concatenate(constants)[:, None], order), xp.concatenate(sizes)


def _on_levels(
    known: _Known, means: list[_Record], mesh: Mesh
) -> dict[str, Float[Array, "L _ G+1"]]:
    """Every statistic on each level. The objectives leave out the opening value."""
    xp = library(means)
    *under_beliefs, truth = means
    summed = functools.partial(estimates.on_levels, mesh)

    def from_zero(values: Float[Array, "S D G+1"]) -> Ends:
        return Ends(xp.pad(values[:-1], ((1, 0), (0, 0), (0, 0))), values)

    believed = truth.objective
    if under_beliefs:
        believed = xp.stack([x.objective[:, k] for k, x in enumerate(under_beliefs)], axis=1)
    lengths, ends = (x[:, None, None] for x in (mesh.lengths, mesh.fractions[mesh.ends]))
    variance = (
        truth.price_square - truth.price**2 + known.horizon * ends * known.unexplained[:, None]
    )
    half_time = truth.inventory[mesh.fractions[mesh.visits[1:]] == 0.5]
    return {
        "opening_rate": xp.broadcast_to(known.opening_rate.reshape(-1, 1), half_time.shape),
        "half_time_inventory": half_time,
        "objective": summed(believed - known.scatter_cost),
        "true_objective": summed(truth.objective - known.scatter_cost),
        "volume": summed(truth.volume),
        "trading_rate": summed(truth.volume) / known.horizon,
        "price_variance": variance[mesh.closes],
        "price_std": summed(_mean_root(from_zero(safe_sqrt(variance))) * lengths),
        "price_impact": summed(from_zero(truth.impact).mean * lengths),
    }


def _mean_root(root: Ends) -> Array:
    """The mean over a step of a square root, if its square is linear in time. The trapezoid rule
    would not be of second order, since a standard deviation starts as the root of t."""
    both = root.before + root.after
    return 2 / 3 * (both - root.before * root.after / library(root).where(both > 0, both, 1.0))
