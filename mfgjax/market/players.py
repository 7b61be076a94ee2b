"""The market with finitely many agents, who all follow the equilibrium.

An agent's inventory is its population's plus a known multiple of its starting distance from the
mean. Its payoff is therefore quadratic in that distance, and three probes for each population
carry every agent's accounts: nothing of size steps x agents is held, except on the kept paths.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks, memory
from mfgjax.foundations.arrays import Scalar, take
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import LEGEND, Labels, Part, Table, long, with_errors
from mfgjax.foundations.tracing import compiled
from mfgjax.game import Game
from mfgjax.linear.mesh import Mesh
from mfgjax.market import engine, headcount, ledger, noise, stepping
from mfgjax.market.batches import paths_together
from mfgjax.market.engine import Measure, Move
from mfgjax.market.estimates import on_levels
from mfgjax.market.flow import EVERY, Flow, Step, price_impact, shifted
from mfgjax.market.ledger import Payoff, Track
from mfgjax.market.prepared import Prepared
from mfgjax.market.simulate import check_room, regime_weights
from mfgjax.solver.equilibrium import Equilibrium, ready
from mfgjax.solver.status import stated

T = TypeVar("T")
_PROBED = 4  # The probes' accounts multiply the numbers that a simulation holds by about this.


class Outcome(Printed, eqx.Module):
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

    def _tables(self) -> Tables:
        return {"outcomes": lambda: {"agent": range(len(self.cash))} | self._columns()}

    def _columns(self) -> Table:
        """A row for each agent."""
        table = {"objective": self.payoff.objective, "standard_error": self.standard_error}
        table |= {"step_error": self.step_error} | vars(self.payoff)
        table |= {"inventory": self.inventory, "cash": self.cash}
        return {name: np.asarray(column) for name, column in table.items()}


class Players(Printed, eqx.Module):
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

    def _summary(self) -> list[Part]:
        """The first agent of each population, since all of one have the same expectation."""
        used, first, counts = np.unique(self.population, return_index=True, return_counts=True)
        table, errors = {"population": [self.names[k] for k in used], "agents": counts}, {}
        for name, outcome in {"true": self.true, "believed": self.believed}.items():
            table[f"{name} objective"] = outcome.payoff.objective[first]
            errors[f"{name} objective"] = outcome.standard_error[first]
        title = f"{counts.sum():,} agents, of whom the first of each population is shown."
        return [f"{title} {stated(self.status)}", with_errors(table, errors), LEGEND]

    def _tables(self) -> Tables:
        return {"paths": self._paths, "outcomes": self._outcomes}

    def _paths(self) -> Table:
        axes = {"path": range(len(self.price)), "time": self.time}
        names = "price", "unimpacted_price", "inventory", "cash"
        return self._by_agent(axes, {name: getattr(self, name) for name in names})

    def _outcomes(self) -> Table:
        true, believed = self.true._columns(), self.believed._columns()
        values = {name: [true[name], believed[name]] for name in true}
        return self._by_agent({"measure": ("truth", "belief")}, values)

    def _by_agent(self, axes: dict[str, Any], values: dict[str, Any]) -> Table:
        """A long table whose last axis is the agents, each shown with its population."""
        axes = axes | {"agent": range(len(self.population))}
        labels = long(axes, {})
        labels["population"] = Labels(np.asarray(self.population)[labels["agent"]], self.names)
        return labels | long(axes, values)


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
        key: With the same key and `steps`, F is the same as in `simulate`.
        paths: How many paths the outcomes average.
        agents: N in all, split by the populations' shares. The default is the game's own,
            and a finite game allows no other.
        steps: Equal steps in time. The default suits the game's time scales.
        keep: How many paths to return whole.
        regimes: A path for the true regime, as in `simulate`.
    """
    eq = ready(eq)
    counts, paths = headcount.whole_counts(eq.game, agents), checks.count("paths", paths)
    keep, total = checks.count("keep", keep, 0, paths), int(counts.sum())
    key = checks.random_key(key)
    check_room(eq.game, paths)

    def run(steps: int) -> tuple[Players, dict[str, Array]]:
        memory.must_fit(
            f"keeping {keep:,} paths of {total:,} agents",
            total * (8.0 * keep * steps + 80),
            "use fewer agents or steps, or keep=0",
        )
        population = jax.device_put(np.repeat(np.arange(len(counts)), counts))
        weights = regime_weights(eq.game, regimes, steps)
        return _players(eq, key, population, weights, paths, keep, steps)

    result, status = stepping.judged(eq, steps, stepping.count(eq.game, None), run)
    return dataclasses.replace(result, status=status, names=eq.game.names)


def _between_probes(values: Float[Array, "... 3 K"], x: Array, population: Array) -> Array:
    """The quadratic through probes at -1, 0 and 1, at each agent's x."""
    low, middle, high = (values[..., i, population] for i in range(3))
    return middle + x * (high - low) / 2 + x**2 * ((high + low) / 2 - middle)


class _Standing(NamedTuple):
    """The market on one path at one time, from which every agent's position follows."""

    payoff: Payoff  # So far, of the probes: each part has shape (3, K).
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

    def luck(self, paths: Int[Array, "N"]) -> Float[Array, "K N"]:
        """How far each population's realised mean starts from its expectation."""
        members = (self.population[:, None] == jnp.arange(self.game.size)).astype(float)
        sums = jax.lax.map(lambda path: self.draw(path) @ members, paths)
        return (sums * self.game.inventory_std / jnp.sum(members, axis=0)).T

    def position(self, x: Array, at: _Standing, left: Float[Array, "K"]) -> tuple:
        """The payoffs, inventories and cash of agents who drew x, where `left` of it remains."""
        game, population = self.game, self.population
        distance = x * game.inventory_std[population]
        start = game.inventory_mean[population] + distance
        held = at.inventory[population] + distance * left[population]
        payoff = dataclasses.replace(
            jax.tree.map(lambda part: _between_probes(part, x, population), at.payoff),
            opening_value=start * game.market.price,
            terminal_penalty=ledger.terminal_penalty(game.terminal_penalty[population], held),
        )
        wealth = payoff.opening_value + payoff.trading_gain - payoff.impact_cost
        return payoff, held, wealth - held * at.price


def _missed_cost(game: Game, own: Track, flow: Flow) -> Float[Array, "3 K N"]:
    """What the trapezoid rule misses of the impact cost over all equal steps, if this is the first.

    That is mostly h^2 / 12 times the cost's slope at the opening, where rates fall fastest.
    """
    h = flow.step.length

    def first_slope(track: Track) -> Array:
        """Of a rate that is quadratic in time."""
        return (6 * track.level.change / h - 4 * track.rate.before - 2 * track.rate.after) / h

    def per_share(mine: Array, crowd: Array) -> Array:
        return game.temporary_impact[EVERY] * mine + ledger.crowd_cost(game, crowd, 1.0)

    slope = per_share(first_slope(own), first_slope(flow.means)) * own.rate.before
    slope += per_share(own.rate.before, flow.means.rate.before) * first_slope(own)
    return h**2 / 12 * slope / flow.step.liquidity.mean


class _Simulated(NamedTuple):
    """Under one measure. Every array has the paths last."""

    last: _Standing
    weight: Float[Array, "N"]
    step_error: Float[Array, "K N"]  # What the coarser level adds to a typical agent's objective.


def _simulate(
    market: Prepared,
    measure: Measure,
    normals: Float[Array, "V W N"],
    luck: Float[Array, "K N"],
    regimes: Float[Array, "S J"] | None = None,
    keep: int = 0,
) -> tuple[_Simulated, tuple[_Standing, Float[Array, "T P"]]]:
    """How the paths end; and the kept ones' standings and F at all times."""
    game, mesh = market.game, market.mesh
    visits = market.run(measure, normals, luck, regimes)
    probes = jnp.array([-1.0, 0.0, 1.0])[:, None, None] * game.inventory_std[EVERY]

    def payoff(move: Move, step: Step, opens: Array) -> Payoff:
        flow = Flow.of(step, move)
        own = shifted(flow.means, step.offset, probes - luck)
        gain = ledger.realised_gain(own.level, move.price, move.drift, step.length)
        entry = flow.payoff(game, measure.impact, EVERY, own, gain)
        cost = entry.impact_cost + jnp.where(opens, _missed_cost(game, own, flow), 0.0)
        return dataclasses.replace(entry, impact_cost=cost)

    entries = jax.vmap(payoff)(Move.of(visits), market.steps, mesh.starts == 0)
    coarse, fine = on_levels(mesh, (entries.objective[:, 0] + entries.objective[:, 2]) / 2)
    entries = take(entries, slice(-mesh.steps, None))
    visits = take(visits, slice(-mesh.steps - 1, None))

    expected = visits.crowd.inventory - market.offsets.inventory[..., None] * luck
    price = visits.price + price_impact(game, measure.impact, visits.crowd)
    last = _Standing(jax.tree.map(lambda x: x.sum(axis=0), entries), price[-1], expected[-1])
    weight = jnp.ones_like(last.price) if visits.weight is None else visits.weight[-1]

    entries, *kept = take((entries, price, expected, visits.price), (..., slice(keep)))
    so_far = jax.tree.map(lambda x: jnp.cumulative_sum(x, axis=0, include_initial=True), entries)
    return _Simulated(last, weight, coarse - fine), (_Standing(so_far, *kept[:2]), kept[2])


def _own_beliefs(each: _Simulated) -> _Simulated:
    """From a simulation under each belief, on the first axis, each population's part of its own."""

    def own(values: Float[Array, "K ... K N"]) -> Float[Array, "... K N"]:
        return jnp.diagonal(values, 0, 0, -2).mT

    last = _Standing(jax.tree.map(own, each.last.payoff), each.last.price, own(each.last.inventory))
    return _Simulated(last, each.weight, own(each.step_error))


def _outcome(roster: _Roster, ends: _Simulated, left: Float[Array, "K"]) -> Outcome:
    """Means over the paths, which are taken one at a time to hold nothing of size N x A."""
    paths, zero = ends.weight.shape[-1], jnp.zeros(roster.population.shape)
    usual = roster.game.inventory_mean[roster.population] * roster.game.market.price

    def by_agent(values: Float[Array, "*K"]) -> Float[Array, "*A"]:
        return values[roster.population] if values.ndim else values

    def add_path(sums: tuple, given: tuple) -> tuple[tuple, None]:
        path, (standing, weight, _) = given
        standing, weight = standing._replace(price=by_agent(standing.price)), by_agent(weight)
        payoff, held, cash = roster.position(roster.draw(path), standing, left)
        parts = payoff, held, cash, (payoff.objective - usual) ** 2, 1.0
        return jax.tree.map(lambda total, part: total + part * weight, sums, parts), None

    nothing = Payoff(*[zero] * 5), zero, zero, zero, zero
    sums, _ = jax.lax.scan(add_path, nothing, (jnp.arange(paths), _paths_first(ends)))
    payoff, held, cash, spread = jax.tree.map(lambda x: x / sums[-1], sums[:-1])
    variance = jax.lax.stop_gradient(spread - (payoff.objective - usual) ** 2)
    error = jnp.sqrt(jnp.maximum(variance, 0) / (paths - 1)) if paths > 1 else zero + jnp.inf
    step_error = jnp.abs(jnp.mean(jax.lax.stop_gradient(ends.step_error), axis=-1))
    return Outcome(payoff, held, cash, error, by_agent(step_error))


def _first(stacked: T, count: int) -> T:
    """So many paths, from arrays that are stacked by batch and have the paths last."""

    def of(values: Float[Array, "B *shape N"]) -> Float[Array, "*shape _"]:
        return jax.lax.collapse(jnp.moveaxis(values, 0, -2), -2)[..., :count]

    return jax.tree.map(of, stacked)


def _paths_first(tree: T) -> T:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tree)


def _excess(outcome: Outcome) -> Float[Array, "A"]:
    earned = jnp.max(jnp.abs(outcome.payoff.objective - outcome.payoff.opening_value))
    return stepping.excess(outcome.step_error, outcome.standard_error, earned)


@compiled("paths", "keep", "steps")
def _players(
    eq: Equilibrium,
    key: Array,
    population: Int[Array, "A"],
    regimes: Float[Array, "T J"] | None,
    paths: int,
    keep: int,
    steps: int,
) -> tuple[Players, dict[str, Array]]:
    game, mesh = eq.game, Mesh.even(steps, strides=(2, 1))
    market, beliefs = Prepared.of(eq, None, mesh), take(Measure.every(game), slice(-1))
    roster = _Roster(game, population, jax.random.fold_in(key, steps + 1))

    def batch(positions: Int[Array, "N"]) -> tuple:
        normals = noise.independent(key, positions, mesh, game.market.noise_size)
        luck, during = roster.luck(positions), take(regimes, mesh.starts)
        each = jax.lax.map(lambda belief: _simulate(market, belief, normals, luck)[0], beliefs)
        true, kept = _simulate(market, Measure.of(game, None), normals, luck, during, keep)
        return (true, _own_beliefs(each)), kept

    held = _PROBED * engine.numbers_held(game) * len(mesh.visits)
    rounds = math.ceil(paths / paths_together(held, large=True))
    positions = jnp.arange(paths + -paths % rounds).reshape(rounds, -1)
    ends, kept = jax.lax.map(batch, positions)
    left = market.offsets.inventory
    true, believed = (_outcome(roster, x, left[-1]) for x in _first(ends, paths))
    if steps == 1:  # There is no coarser level to tell the step error.
        unknown = jnp.full(population.shape, jnp.inf)
        true, believed = (dataclasses.replace(x, step_error=unknown) for x in (true, believed))

    standings, unimpacted = _paths_first(_first(kept, keep))
    over_time = jax.vmap(jax.vmap(roster.position, (None, 0, 0)), (0, 0, None))
    _, held, cash = over_time(jax.vmap(roster.draw)(jnp.arange(keep)), standings, left)
    times = market.timetable.times
    result = Players(population, true, believed, times, standings.price, unimpacted, held, cash)
    return result, {"true objective": _excess(true), "believed objective": _excess(believed)}
