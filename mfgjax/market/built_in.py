"""The statistics that have names: what is summed over the paths, and what is made of the sums."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, library, take
from mfgjax.foundations.kernels import safe_sqrt
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.programs import compiled, compiled_if_traced
from mfgjax.game import Parameters
from mfgjax.linear import Mesh
from mfgjax.market import engine, estimates, ledger
from mfgjax.market.engine import Move
from mfgjax.market.estimates import Samples, Sums
from mfgjax.market.flow import EVERY, Flow, Step, price_impact
from mfgjax.market.ledger import Ends, mixed
from mfgjax.market.prepared import Prepared, prepare
from mfgjax.market.sampling import Batch, Sampler, Sampling, Simulation
from mfgjax.solver import Equilibrium, dynamics

_OBJECTIVES = ("objective", "true_objective")
PER_POPULATION = ("opening_rate", "half_time_inventory", *_OBJECTIVES)
KNOWN = (*PER_POPULATION, "volume", "trading_rate", "price_variance", "price_std", "price_impact")
_ORDER = 2.0  # Of their errors in the step.


class BuiltIn(NamedTuple):
    """Some of these statistics, as a part of a `Request`."""

    names: tuple[str, ...]

    def sampling(self, game: Parameters, steps: int, sampler: Sampler, copies: int = 1) -> Sampling:
        mesh = Mesh.graded(steps, len(game.liquidity))
        return sampler.sampling(mesh, copies * engine.numbers_held(game))

    def measures(self, game: Parameters) -> range:
        return range(0 if "objective" in self.names else game.size, game.size + 1)

    def prepare(self, eq: Equilibrium, counts: Array | None, mesh: Mesh) -> tuple[Prepared, Any]:
        market = prepare(eq._solution, counts, mesh)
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
    opening_rate: Float[Array, "K"]
    opening_value: Float[Array, "K"]
    #: What an agent expects to lose on each step by starting away from its population's mean.
    scatter_cost: Float[Array, "S K 1"]


@compiled()
def _known(market: Prepared) -> _Known:
    game, timetable = market.game, market.timetable
    first = timetable.standing, take(timetable.g1, 0), dynamics.opening(game)
    opening = timetable.strategy.holding(*first, market.inventory)

    def scatter_cost(step: Step) -> Float[Array, "K 1"]:
        """A payoff is quadratic in the distance, whose mean is zero, so only its square counts."""
        own_cost = game.temporary_impact[EVERY] / step.liquidity.mean
        cost = ledger.impact_cost(own_cost, Ends(0.0, 0.0), step.offset.rate, step.length)
        aimless = with_fields(game, _targets=None)
        alone = step._replace(target=None).payoff(aimless, EVERY, step.offset, gain=0.0, cost=cost)
        return -(market.own_spread[EVERY] ** 2) * alone.objective

    return _Known(
        horizon=game.horizon,
        opening_rate=opening.unit_rate * game.liquidity[0],
        opening_value=game.inventory_mean * game.market.price,
        scatter_cost=jax.vmap(scatter_cost)(market.steps),
    )


class _Record(NamedTuple):
    """What is kept of a step. The objective and the volume are over it, and the rest at its end."""

    objective: Float[Array, "*S K N"]  # Of an agent at its population's mean.
    inventory: Float[Array, "*S K N"]
    volume: Float[Array, "*S N"]
    impact: Float[Array, "*S N"]  # |S - F|.
    price: Float[Array, "*S N"]  # S less its opening value.
    price_square: Float[Array, "*S N"]

    @staticmethod
    def of(rows: Float[Array, "S R N"], populations: int) -> "_Record":
        xp = library(rows)
        objective, inventory, rest = xp.split(rows, [populations, 2 * populations], axis=1)
        return _Record(objective, inventory, *xp.unstack(rest, axis=1))


def _simulate(market: Prepared, batch: Batch) -> Sums:
    """Each step's `_Record`, with its fields one under another."""
    game = market.game
    measure, visits, _ = market.run_batch(batch)

    def record(move: Move, step: Step, impact: Float[Array, "N"]) -> Float[Array, "R N"]:
        flow = Flow.of(step, move)
        inventory, rate = flow.means.level, flow.means.rate
        gain = ledger.expected_gain(inventory, move.drift, step.length)
        speed = Ends(jnp.abs(rate.before), jnp.abs(rate.after))
        # Without impact, |S - F| has the slope that it has once all lambdas rise from zero.
        bought = mixed(game.shares, inventory.after - visits.crowd.inventory[0])
        price = move.after.price - game.market.price + impact
        kept = _Record(
            objective=flow.payoff(game, measure.impact, EVERY, flow.means, gain).objective,
            inventory=inventory.after,
            volume=step.length * mixed(game.shares, speed.mean),
            impact=impact * jnp.sign(jnp.where(impact == 0, bought, impact)),
            price=price,
            price_square=price**2,
        )
        return jnp.vstack(kept)

    moves = Move.of(visits)
    impact = price_impact(game, measure.impact, visits.crowd)
    return batch.sums(jax.vmap(record)(moves, market.steps, impact[1:]), moves.after.weight)


@compiled_if_traced("mesh", "names")
def _samples(
    known: _Known, sums: list[Sums], mesh: Mesh, names: tuple[str, ...]
) -> tuple[Samples, Float[Array, "S"]]:
    """From the sums under each belief, if there are any, and then under the truth."""
    xp = library(sums)
    every = _on_levels(known, [_Record.of(x.means(), len(known.opening_rate)) for x in sums], mesh)
    wanted = [every[name] if name in PER_POPULATION else every[name][:, None] for name in names]
    levels, order = Samples.of(xp.concatenate(wanted, axis=1), _ORDER)

    # A statistic's size is its largest over the populations, on the finest level.
    sizes = [xp.full(values.shape[1], xp.max(xp.abs(values[-1, :, -1]))) for values in wanted]
    # The opening value comes last, since the jackknife would amplify its rounding.
    constants = [
        known.opening_value if name in _OBJECTIVES else xp.zeros_like(size)
        for name, size in zip(names, sizes, strict=True)
    ]
    return Samples(levels + xp.concatenate(constants)[:, None], order), xp.concatenate(sizes)


def _on_levels(
    known: _Known, means: list[_Record], mesh: Mesh
) -> dict[str, Float[Array, "L ... G+1"]]:
    """Every statistic on each level. The objectives leave out the opening value."""
    xp = library(means)
    *under_beliefs, truth = means
    summed = functools.partial(estimates.on_levels, mesh)

    def from_zero(values: Float[Array, "S G+1"]) -> Ends:
        return Ends(xp.pad(values[:-1], ((1, 0), (0, 0))), values)

    believed = truth.objective
    if under_beliefs:
        believed = xp.stack([x.objective[:, k] for k, x in enumerate(under_beliefs)], axis=1)
    variance = truth.price_square - truth.price**2
    half_time = truth.inventory[mesh.fractions[mesh.visits[1:]] == 0.5]
    return {
        "opening_rate": xp.broadcast_to(known.opening_rate[:, None], half_time.shape),
        "half_time_inventory": half_time,
        "objective": summed(believed - known.scatter_cost),
        "true_objective": summed(truth.objective - known.scatter_cost),
        "volume": summed(truth.volume),
        "trading_rate": summed(truth.volume) / known.horizon,
        "price_variance": variance[mesh.closes],
        "price_std": summed(_mean_root(from_zero(safe_sqrt(variance))) * mesh.lengths[:, None]),
        "price_impact": summed(from_zero(truth.impact).mean * mesh.lengths[:, None]),
    }


def _mean_root(root: Ends) -> Array:
    """The mean over a step of a square root, if its square is linear in time. The trapezoid rule
    would not be of second order, since a standard deviation starts as the root of t."""
    both = root.before + root.after
    return 2 / 3 * (both - root.before * root.after / library(root).where(both > 0, both, 1.0))
