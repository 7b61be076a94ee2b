"""The market with finitely many agents, who all follow the equilibrium.

An agent's inventory is its population's plus a known multiple of its starting distance from the
mean. Its payoff is therefore quadratic in that distance, and three probes for each population
carry every agent's accounts: nothing of size steps x agents is held, except on the kept paths.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks, memory
from mfgjax.foundations.arrays import Scalar, joined, take
from mfgjax.foundations.printing import printed
from mfgjax.foundations.tracing import compiled
from mfgjax.game import Game
from mfgjax.linear import agent
from mfgjax.linear.spacing import Spacing
from mfgjax.market import accounts, census, engine, stepping, summaries
from mfgjax.market.accounts import Flow, Payoff, Step
from mfgjax.market.crowd import Timetable
from mfgjax.market.engine import Moment, World
from mfgjax.market.simulate import regime_weights
from mfgjax.market.stepping import Figures
from mfgjax.solver.equilibrium import Equilibrium


@printed()
class Outcome(eqx.Module):
    """How each of A agents ends, as means over the paths.

    Attributes:
        payoff: The objective and its parts.
        inventory: q(T).
        cash: X(T), from a start of zero.
        standard_error: Of the objective.
        step_error: Of the objective, from the steps in time.
    """

    payoff: Payoff
    inventory: Float[Array, "A"]
    cash: Float[Array, "A"]
    standard_error: Float[Array, "A"]
    step_error: Float[Array, "A"] = eqx.field(default=None)


@printed(summaries.players, "status")
class Players(eqx.Module):
    """A simulation of A agents.

    Attributes:
        population: The position of each agent's population.
        true: The agents' outcomes under the truth.
        believed: Each agent's outcome under its own belief.
        time: The times of the kept paths, which are drawn from the truth.
        price: S on the kept paths, moved by the realised order flow.
        unimpacted_price: F on the kept paths.
        inventory: Every agent's inventory on the kept paths.
        cash: Every agent's cash on the kept paths.
        status: A `Status`: INACCURATE if the solve was, or if the steps are too long.
        names: The populations'.
    """

    population: Int[Array, "A"]
    true: Outcome
    believed: Outcome
    time: Float[Array, "T"]
    price: Float[Array, "P T"]
    unimpacted_price: Float[Array, "P T"]
    inventory: Float[Array, "P T A"]
    cash: Float[Array, "P T A"]
    status: Int[Array, ""] = eqx.field(default=None)
    names: tuple[str, ...] = eqx.field(static=True, default=())


def simulate_players(
    eq: Equilibrium,
    *,
    key: Array | int,
    paths: int = 1000,
    agents: int | None = None,
    steps: int | None = None,
    keep: int = 1,
    regimes: Sequence[Sequence[float]] | None = None,
) -> Players:
    """Simulate the N-player market. On each path the agents draw new starting inventories.

    Args:
        eq: The equilibrium whose strategy everyone follows.
        key: With the same key, `paths` and `steps`, F is the same as in `simulate`.
        paths: How many paths the outcomes average.
        agents: N in all, split by the populations' shares. The default is the game's own,
            and a finite game allows no other.
        steps: Equal steps in time. The default suits the game's time scales.
        keep: How many paths to return whole.
        regimes: A path for the true regime, as in `simulate`.
    """
    eq = engine.ready(eq)
    counts, paths = census.whole_counts(eq.game, agents), checks.count("paths", paths)
    keep, total = checks.count("keep", keep, 0, paths), int(counts.sum())
    key = checks.random_key(key)
    engine.check_memory(eq, paths)

    def run(steps: int) -> tuple:
        memory.must_fit(
            f"keeping {keep:,} paths of {total:,} agents",
            total * (8.0 * keep * steps + 80),
            "use fewer agents or steps, or keep=0",
        )
        population = jax.device_put(np.repeat(np.arange(len(counts)), counts))
        given = eq, key, population, regime_weights(eq.game, regimes, steps), paths, keep
        return stepping.both(eq.game, steps, functools.partial(_players, *given))

    result, errors, status = stepping.refined(eq, steps, run)
    true = dataclasses.replace(result.true, step_error=errors["true objective"])
    believed = dataclasses.replace(result.believed, step_error=errors["believed objective"])
    return dataclasses.replace(
        result, true=true, believed=believed, status=status, names=eq.game.names
    )


def _between_probes(values: Float[Array, "... 3 K"], x: Array, population: Array) -> Array:
    """The quadratic through probes at -1, 0 and 1, at each agent's x."""
    low, middle, high = (values[..., i, population] for i in range(3))
    return middle + x * (high - low) / 2 + x**2 * ((high + low) / 2 - middle)


class _Standing(NamedTuple):
    """The market on one path at one time, from which every agent's position follows."""

    ledger: Float[Array, "3 3 K"]  # The probes' accounts.
    price: Scalar
    inventory: Float[Array, "K"]  # Of an agent who started at its population's expected mean.


class _Roster(NamedTuple):
    """The agents. Their starting inventories are drawn again whenever they are needed."""

    game: Game
    population: Int[Array, "A"]
    key: Array

    def draw(self, path: Array) -> Float[Array, "A"]:
        """Each agent's starting distance from its population's mean, in standard deviations."""
        return jax.random.normal(jax.random.fold_in(self.key, path), self.population.shape)

    def luck(self, paths: int) -> Float[Array, "K N"]:
        """How far each population's realised mean starts from its expectation."""
        members = (self.population[:, None] == jnp.arange(self.game.size)).astype(float)
        sums = jax.lax.map(lambda path: self.draw(path) @ members, jnp.arange(paths))
        return (sums * self.game.inventory_std / jnp.sum(members, axis=0)).T

    def position(self, x: Array, at: _Standing, left: Float[Array, "K"]) -> tuple:
        """The payoffs, inventories and cash of agents who drew x, where `left` of it remains."""
        game, population = self.game, self.population
        distance = x * game.inventory_std[population]
        start = game.inventory_mean[population] + distance
        held = at.inventory[population] + distance * left[population]
        books = _between_probes(at.ledger, x, population)
        payoff = accounts.settle(game, population, books, start, held)
        wealth = payoff.opening_value + payoff.trading_gain - payoff.impact_cost
        return payoff, held, wealth - held * at.price


def _simulate(
    eq: Equilibrium,
    timetable: Timetable,
    steps: Step,
    world: World,
    key: Array,
    luck: Float[Array, "K N"],
    regimes: Any = None,
    keep: int = 0,
) -> tuple[tuple[_Standing, Float[Array, "N"]], tuple[_Standing, Float[Array, "P T"]]]:
    """Every path's last standing and weight; and the kept paths' standings and F, at all times."""
    game, paths = eq.game, luck.shape[1]
    probes = jnp.array([-1.0, 0.0, 1.0])[:, None] * game.inventory_std

    def account(books: tuple, before: Moment, after: Moment, _: Array, step: Step) -> tuple:
        luck, standing = books
        flow = Flow.of(game, step, before, after, luck - census.seen(game, luck))
        own = accounts.shifted(flow.means, step.offset, probes - luck)
        ledger = standing.ledger + accounts.accrue(game, world.impact, own, flow, before, after)
        bought = flow.means.level.after - game.inventory_mean - luck
        moved = accounts.moved(game, world.impact, bought, flow.displacement.after)
        standing = _Standing(ledger, after.state.price + moved, own.level.after[1])
        return (luck, standing), (standing, after.state.price)

    held, price = engine.spread(game.inventory_mean, paths), jnp.full(paths, game.market.price)
    opening = _Standing(jnp.zeros((3, 3, game.size, paths)), price, held)
    _, last, (_, standing), later = engine.run(
        timetable,
        world.model,
        key,
        held * eq.validity() + census.seen(game, luck),
        (luck, opening),
        account,
        steps,
        regimes,
        reduce=lambda record: take(record, (..., slice(keep))),
    )
    first = take((opening, price), (None, ..., slice(keep)))
    kept = joined(first, later)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), ((standing, jnp.exp(last.score)), kept))


def _own_beliefs(roster: _Roster, standing: _Standing, weight: Float[Array, "K N"]) -> tuple:
    """From a simulation under each belief, on the first axis, each population's part of its own."""
    ledger, inventory = (jnp.diagonal(x, 0, 0, -1) for x in (standing.ledger, standing.inventory))
    price, weight = (x.T[:, roster.population] for x in (standing.price, weight))
    return _Standing(ledger, price, inventory), weight


def _outcome(roster: _Roster, standings: _Standing, weights: Array, left: Array) -> Outcome:
    """Means over the paths, which are taken one at a time to hold nothing of size N x A."""
    paths, zero = len(weights), jnp.zeros(roster.population.shape)
    usual = roster.game.inventory_mean[roster.population] * roster.game.market.price

    def add_path(sums: tuple, given: tuple) -> tuple[tuple, None]:
        path, standing, weight = given
        payoff, held, cash = roster.position(roster.draw(path), standing, left)
        parts = payoff, held, cash, (payoff.objective - usual) ** 2, 1.0
        return jax.tree.map(lambda total, part: total + part * weight, sums, parts), None

    nothing = Payoff(*[zero] * 5), zero, zero, zero, zero
    sums, _ = jax.lax.scan(add_path, nothing, (jnp.arange(paths), standings, weights))
    payoff, held, cash, spread = jax.tree.map(lambda x: x / sums[-1], sums[:-1])
    variance = jax.lax.stop_gradient(spread - (payoff.objective - usual) ** 2)
    error = jnp.sqrt(jnp.maximum(variance, 0) / (paths - 1)) if paths > 1 else zero + jnp.inf
    return Outcome(payoff, held, cash, error)


@compiled("paths", "keep")
def _players(
    eq: Equilibrium,
    key: Array,
    population: Int[Array, "A"],
    regimes: Any,
    paths: int,
    keep: int,
    steps: Spacing,
) -> tuple[Players, Figures]:
    game, timetable = eq.game, engine.strategy_of(eq).on_steps(steps)
    times = timetable.times
    roster = _Roster(game, population, jax.random.fold_in(key, len(times)))
    luck, offsets = roster.luck(paths), agent.offsets(game, steps)
    shared, left = (eq, timetable, Step.of(game, times, offsets)), offsets.inventory

    beliefs, regimes = take(engine.worlds(game), slice(-1)), take(regimes, slice(-1))
    each = jax.lax.map(lambda world: _simulate(*shared, world, key, luck)[0], beliefs)
    ends, (kept, unimpacted) = _simulate(*shared, World.of(game, None), key, luck, regimes, keep)
    outcomes = ends, _own_beliefs(roster, *each)
    true, believed = (_outcome(roster, a, b, left[-1]) for a, b in outcomes)

    over_time = jax.vmap(jax.vmap(roster.position, (None, 0, 0)), (0, 0, None))
    _, held, cash = over_time(jax.vmap(roster.draw)(jnp.arange(keep)), kept, left)
    result = Players(population, true, believed, times, kept.price, unimpacted, held, cash)
    return result, _figures({"true objective": true, "believed objective": believed})


def _figures(outcomes: dict[str, Outcome]) -> Figures:
    payoffs = {name: outcome.payoff for name, outcome in outcomes.items()}
    return Figures(
        {name: payoff.objective for name, payoff in payoffs.items()},
        {name: outcome.standard_error for name, outcome in outcomes.items()},
        {name: jnp.max(jnp.abs(x.objective - x.opening_value)) for name, x in payoffs.items()},
    )
