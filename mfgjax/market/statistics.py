"""The statistics that people ask about, reduced while the paths are simulated."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Either, Scalar, library, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.kernels import safe_sqrt
from mfgjax.foundations.printing import printed
from mfgjax.foundations.tracing import compiled, compiled_if_traced
from mfgjax.game import Game, rules
from mfgjax.linear import agent
from mfgjax.linear.mesh import Mesh
from mfgjax.market import batches, census, engine, estimates, forward, ledger, stepping, summaries
from mfgjax.market.batches import Batch, Sampling
from mfgjax.market.crowd import Timetable
from mfgjax.market.estimates import Estimate, Samples, Sums
from mfgjax.market.flow import EVERY, Flow, Step, entry, mixed
from mfgjax.market.forward import Measure, Move
from mfgjax.market.ledger import Ends
from mfgjax.solver import world
from mfgjax.solver.equilibrium import Equilibrium

_OBJECTIVES = ("objective", "true_objective")
PER_POPULATION = ("opening_rate", "half_time_inventory", *_OBJECTIVES)
KNOWN = (*PER_POPULATION, "volume", "trading_rate", "price_variance", "price_std", "price_impact")
NAMES = tuple(name for name in KNOWN if name != "true_objective")  # The default.
_ORDER = 2.0  # Of their errors in the step.


@printed(summaries.statistics, "status")
class Statistics(eqx.Module):
    """Estimates and their errors, by name. All but the objective are under the truth.

    opening_rate         each population's mean rate at t = 0
    half_time_inventory  each population's expected mean inventory at T / 2
    objective            each population's expected objective, under its own belief
    true_objective       the same under the truth, if it is asked for
    trading_rate         E |mean rate|, averaged over agents and time
    volume               T times trading_rate: the shares that an average agent trades
    price_variance       the variance of S(T)
    price_std            the standard deviation of S(t) across paths, averaged over time
    price_impact         E |S - F|, averaged over time

    `standard_error` comes from the number of paths, and `step_error` from the steps in time.
    `status` is INACCURATE if the solve was, or if a step error is the larger of the two.
    `names` are the populations'.
    """

    value: dict[str, Float[Array, "..."]]
    standard_error: dict[str, Float[Array, "..."]]
    step_error: dict[str, Float[Array, "..."]] = eqx.field(default=None)
    status: Int[Array, ""] = eqx.field(default=None)
    names: tuple[str, ...] = eqx.field(static=True, default=())


def statistics(
    eq: Equilibrium,
    *,
    key: Array | int,
    paths: int = 1000,
    steps: int | None = None,
    agents: int | None = None,
    names: Sequence[str] = NAMES,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Statistics:
    """Simulate and summarise, without storing paths. Derivatives are unbiased for every model.

    Args:
        eq: The equilibrium.
        key: Seeds the paths.
        paths: Under each measure. They are rounded up to fill at least 16 equal groups.
        steps: In time, which are shortest near 0 and T. The default suits the game's time scales.
        agents: N in all, who draw their starting inventories, and whose realised order flow moves
            the price. The default is the mean-field limit, or a finite game's own agents.
        names: From `Statistics`. Leaving out "objective" saves a simulation under each belief.
        devices: Spread the paths across these.
        progress: Show a bar on standard error.
    """
    eq, key = engine.ready(eq), checks.random_key(key)
    request = Request.of(eq, names, paths, Layout.of(devices))
    counts = census.head_counts(eq.game, agents)

    def run(steps: int) -> tuple[Estimate, dict[str, Array]]:
        mesh = Mesh.graded(steps, len(eq.game.liquidity))
        found = _by_name(request, *request.sample(eq, key, counts, mesh, progress))
        return found, found.excess

    found, status = stepping.judged(eq, steps, stepping.graded_count(eq.game), run)
    return Statistics(*jax.device_put(found[:3]), status, eq.game.names)


@dataclasses.dataclass(frozen=True)
class Request:
    """Which statistics are wanted, and from how many paths. Their S numbers stand side by side."""

    names: tuple[str, ...]
    paths: int
    layout: Layout
    populations: int

    @staticmethod
    def of(eq: Equilibrium, names: Sequence[str], paths: int, layout: Layout) -> "Request":
        names = (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))
        checks.known(names, KNOWN, "statistics", "statistic")
        checks.count("the number of statistics", len(names), 1, len(KNOWN))
        return Request(names, checks.count("paths", paths, 2), layout, eq.game.size)

    def labels(self, game: Game) -> list[str]:
        def of(name: str) -> list[str]:
            return [f"{name}[{p}]" for p in game.names] if name in PER_POPULATION else [name]

        return [label for name in self.names for label in of(name)]

    def split(self, values: Float[Array, "S"]) -> dict[str, Array]:
        sizes = [self.populations if name in PER_POPULATION else 1 for name in self.names]
        each = zip(
            self.names, library(values).split(values, np.cumsum(sizes[:-1], dtype=int)), strict=True
        )
        return {name: x if name in PER_POPULATION else x[0] for name, x in each}

    def sample(
        self, eq: Equilibrium, key: Array, counts: Array | None, mesh: Mesh, progress: bool = False
    ) -> tuple[Samples, Float[Array, "S"]]:
        """The statistics' samples, and the sizes beside which their step errors are negligible."""
        game = eq.game
        sampling = Sampling.of(self.paths, mesh, forward.numbers_held(game), self.layout)
        market, known = _prepare(eq, counts, mesh)
        measures = range(0 if "objective" in self.names else game.size, game.size + 1)
        label = "statistics" if progress else None
        sums = batches.summed(_simulate, market, key, sampling, measures, label)
        return _samples(known, sums, mesh, self.names)


@compiled_if_traced("request")
def _by_name(request: Request, samples: Samples, size: Float[Either, "S"]) -> Estimate:
    return Estimate._make(map(request.split, Estimate.of(samples, size)))


class _Market(NamedTuple):
    """What every batch of paths is given."""

    timetable: Timetable
    steps: Step
    inventory: Float[Array, "K"]  # What each population is expected to start with.
    luck: Float[Array, "K"] | None  # The standard deviation of its realised mean, among N agents.


class _Known(NamedTuple):
    """What needs no paths."""

    horizon: Scalar
    opening_rate: Float[Array, "K"]
    opening_value: Float[Array, "K"]
    #: What an agent expects to lose on each step by starting away from its population's mean.
    scatter_cost: Float[Array, "S K 1"]


@compiled("mesh")
def _prepare(eq: Equilibrium, counts: Array | None, mesh: Mesh) -> tuple[_Market, _Known]:
    game, timetable = eq.game, engine.strategy_of(eq).on_mesh(mesh)
    steps = Step.of(game, mesh, agent.offsets_on(game, mesh))
    inventory, (luck, spread) = game.inventory_mean * eq.validity(), census.spreads(game, counts)
    opening = timetable.strategy.holding(take(timetable.nodes, 0), world.opening(game), inventory)

    def scatter_cost(step: Step) -> Float[Array, "K 1"]:
        """A payoff is quadratic in the distance, whose mean is zero, so only its square counts."""
        own_cost = game.temporary_impact[EVERY] / step.liquidity
        alone = entry(game, EVERY, step, step.offset, 0.0, own_cost, Ends(0.0, 0.0))
        return -(spread[EVERY] ** 2) * alone.objective

    known = _Known(
        horizon=game.horizon,
        opening_rate=opening.unit_rate * game.liquidity[0],
        opening_value=game.inventory_mean * game.market.price,
        scatter_cost=jax.vmap(scatter_cost)(steps),
    )
    return _Market(timetable, steps, inventory, None if counts is None else luck), known


class _Record(NamedTuple):
    """What is kept of a step. The objective and the volume are over it, and the rest at its end."""

    objective: Float[Array, "... K N"]  # Of an agent at its population's mean.
    inventory: Float[Array, "... K N"]
    volume: Float[Array, "... N"]
    impact: Float[Array, "... N"]  # |S - F|.
    price: Float[Array, "... N"]  # S less its opening value.
    price_square: Float[Array, "... N"]

    @staticmethod
    def of(rows: Float[Either, "S R N"], populations: int) -> "_Record":
        xp = library(rows)
        objective, inventory, rest = xp.split(rows, [populations, 2 * populations], axis=1)
        return _Record(objective, inventory, *xp.unstack(rest, axis=1))


def _simulate(market: _Market, batch: Batch) -> Sums:
    game = market.timetable.strategy.game
    model, permanent = take(Measure.every(game), batch.measure)
    noise, draws = batch.draw(model.noise_size, 0 if market.luck is None else game.size)
    expected = start = jnp.repeat(market.inventory[:, None], noise.shape[-1], axis=1)
    unseen = None
    if market.luck is not None:
        luck = market.luck[:, None] * draws
        start += luck
        expected, unseen = (start, None) if game.players == rules.FINITE else (expected, luck)

    def record(move: Move, step: Step) -> Float[Array, "R N"]:
        flow = Flow.of(game, step, move, unseen)
        inventory, rate = flow.means
        gain = ledger.expected_gain(inventory, move.drift, step.length)
        speed = Ends(jnp.abs(rate.before), jnp.abs(rate.after))
        impact = flow.impact(game, permanent, start).level.after
        price = move.after.price - game.market.price + impact
        kept = _Record(
            objective=flow.payoff(game, permanent, EVERY, flow.means, gain).objective,
            volume=step.length * mixed(game.shares, speed.mean),
            inventory=inventory.after,
            impact=jnp.abs(impact),
            price=price,
            price_square=price**2,
        )
        return jnp.vstack(kept)

    visits = forward.run(market.timetable, batch.sampling.mesh, model, noise, expected, quick=True)
    moves = Move.of(visits)
    return batch.sums(jax.vmap(record)(moves, market.steps), moves.after.weight)


@compiled_if_traced("mesh", "names")
def _samples(
    known: _Known, sums: list[Sums], mesh: Mesh, names: tuple[str, ...]
) -> tuple[Samples, Float[Either, "S"]]:
    """From the sums under each belief, if there are any, and then under the truth."""
    xp, means = library(sums), [_Record.of(x.means(), len(known.opening_rate)) for x in sums]
    every, found, sizes = _on_levels(known, means, mesh), [], []
    for name in names:
        values = every[name] if name in PER_POPULATION else every[name][:, None]
        sizes.append(xp.full(values.shape[1], xp.max(xp.abs(values[-1, :, -1]))))
        levels = Samples.of(values, _ORDER).levels
        # The opening value comes last, since it would only add rounding.
        found.append(levels + known.opening_value[:, None] if name in _OBJECTIVES else levels)
    size = xp.concatenate(sizes)
    return Samples(xp.concatenate(found, axis=1), xp.full_like(size, _ORDER)), size


def _on_levels(
    known: _Known, means: list[_Record], mesh: Mesh
) -> dict[str, Float[Either, "L ... G+1"]]:
    """Every statistic on each level. The objectives leave out the opening value."""
    xp, truth, summed = library(means), means[-1], functools.partial(estimates.on_levels, mesh)
    at_half_time = mesh.fractions[mesh.visits[1:]] == 0.5

    def from_zero(values: Float[Either, "S G+1"]) -> Ends:
        return Ends(xp.pad(values[:-1], ((1, 0), (0, 0))), values)

    believed = truth.objective
    if len(means) > 1:
        believed = xp.stack([x.objective[:, k] for k, x in enumerate(means[:-1])], axis=1)
    variance = truth.price_square - truth.price**2
    half_time, volume = truth.inventory[at_half_time], summed(truth.volume)
    return {
        "opening_rate": xp.broadcast_to(known.opening_rate[:, None], half_time.shape),
        "half_time_inventory": half_time,
        "objective": summed(believed - known.scatter_cost),
        "true_objective": summed(truth.objective - known.scatter_cost),
        "volume": volume,
        "trading_rate": volume / known.horizon,
        "price_variance": variance[mesh.closes],
        "price_std": summed(mesh.lengths[:, None] * _mean_root(from_zero(safe_sqrt(variance)))),
        "price_impact": summed(mesh.lengths[:, None] * from_zero(truth.impact).mean),
    }


def _mean_root(root: Ends) -> Either:
    """The mean over a step of a square root, if its square is linear in time. The trapezoid rule
    would not be of second order, since a standard deviation starts as the root of t."""
    both = root.before + root.after
    return 2 / 3 * (both - root.before * root.after / library(root).where(both > 0, both, 1.0))
