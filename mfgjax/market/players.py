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

from mfgjax.foundations import batches, checks, memory
from mfgjax.foundations.arrays import Scalar, paths_first, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.seeds import random_key
from mfgjax.foundations.tables import LEGEND, Labels, Part, Table, long, with_their_errors
from mfgjax.game import Parameters
from mfgjax.linear import Mesh
from mfgjax.market import engine, headcount, ledger, noise, regimes as prescribed, stepping
from mfgjax.market.engine import Measure, Move, Regimes
from mfgjax.market.estimates import on_levels
from mfgjax.market.flow import EVERY, Flow, Step, price_impact, shifted
from mfgjax.market.ledger import Payoff, Trajectory
from mfgjax.market.prepared import Prepared, prepare
from mfgjax.market.simulate import OUTCOMES
from mfgjax.solver import Equilibrium, ready, stated

_PROBED = 4  # The probes' accounts multiply the numbers that a simulation holds by about this.


class Outcome(Printed, Module):
    """How each of A agents ends, as means over the paths.

    Attributes:
        payoff: The objective and its parts.
        inventory: The final inventory, q(T).
        cash: The final cash, X(T), from a start of zero.
        standard_error: The objective's standard error.
        step_error: The objective's error from the steps in time.
    """

    payoff: Payoff
    inventory: Float[Array, "A"]
    cash: Float[Array, "A"]
    standard_error: Float[Array, "A"]
    step_error: Float[Array, "A"]

    def _tables(self) -> Tables:
        return {"outcomes": lambda: {"agent": range(len(self.cash))} | self._columns()}

    def _columns(self) -> Table:
        """A row for each agent."""
        table = {"objective": self.payoff.objective, "standard_error": self.standard_error}
        table |= {"step_error": self.step_error} | vars(self.payoff)
        table |= {"inventory": self.inventory, "cash": self.cash}
        return {name: np.asarray(column) for name, column in table.items()}


class Players(Printed, Module):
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
        names: The populations' names.
    """

    population: Int[Array, "A"]
    true: Outcome
    believed: Outcome
    time: Float[Array, "T"]
    price: Float[Array, "P T"]
    unimpacted_price: Float[Array, "P T"]
    inventory: Float[Array, "P T A"]
    cash: Float[Array, "P T A"]
    status: Int[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True, default=())
    _target: Float[Array, "T K"] | None = None

    def _summary(self) -> list[Part]:
        """The first agent of each population, since all of one have the same expectation."""
        used, first, counts = np.unique(self.population, return_index=True, return_counts=True)
        table = {"population": [self.names[k] for k in used], "agents": counts}
        for name, outcome in {"true": self.true, "believed": self.believed}.items():
            table[f"{name} objective"] = outcome.payoff.objective[first]
            table[f"{name} objective_error"] = outcome.standard_error[first]
        title = f"{counts.sum():,} agents, of whom the first of each population is shown."
        return [f"{title} {stated(self.status)}", with_their_errors(table), LEGEND]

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
        key: Seeds the paths. With the same key and `steps`, the un-impacted prices are those of
            `simulate`.
        paths: How many paths the outcomes average.
        agents: The number N of agents in all, split by the populations' shares. The default is the
            game's own, and a finite game allows no other.
        steps: The number of equal steps in time. The default suits the game's time scales.
        keep: How many paths to return whole.
        regimes: A path for the true regime, as in `simulate`.

    Returns:
        `Players`: every agent's mean outcome, and the paths that were kept.

    Raises:
        InputError: An argument cannot be used, or the work does not fit in memory.
        SolverError: `eq` is a solve that failed.

    Example:
        >>> import mfgjax
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> players = mfgjax.simulate_players(eq, key=0, paths=200)
        >>> players.true.payoff.objective.shape  # One for each agent.
        (30,)
    """
    eq = ready(eq, one_asset_for="simulate_players")
    key = random_key(key)
    paths = checks.count("paths", paths)
    keep = checks.count("keep", keep, 0, paths)
    counts = headcount.whole_counts(eq._parameters, agents)
    changes = prescribed.checked(eq.game, regimes)
    outcomes = OUTCOMES * paths * eq.game.size
    memory.must_fit(f"simulating {paths:,} paths", outcomes, "use fewer paths")

    def run(steps: int) -> tuple[Players, dict[str, Array]]:
        memory.must_fit(
            f"keeping {keep:,} paths of {counts.sum():,} agents",
            counts.sum() * (8.0 * keep * steps + 80),
            "use fewer agents or steps, or keep=0",
        )
        population = jax.device_put(np.repeat(np.arange(len(counts)), counts))
        game, mesh = eq._parameters, Mesh.even(steps, (2, 1))
        market = prepare(eq._solution, None, mesh, True)
        roster = _Roster(game, population, jax.random.fold_in(key, steps + 1))
        given = market, roster, key, prescribed.on_steps(game, changes, mesh)
        held = _PROBED * engine.numbers_held(game) * len(mesh.visits)
        together = max(batches.paths_together(held), 2 * keep)  # The first batch has those kept.
        found = batches.gathered(_batch, keep, Layout(), given, paths, together)
        return _players(market, roster, *found)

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


class _Books(NamedTuple):
    payoff: Payoff
    inventory: Float[Array, "A"]
    cash: Float[Array, "A"]


class _Roster(NamedTuple):
    """The agents. Their starting inventories are drawn again whenever they are needed."""

    game: Parameters
    population: Int[Array, "A"]
    key: Array

    def draw(self, path: Array) -> Float[Array, "A"]:
        """Each agent's starting distance from its population's mean, in standard deviations."""
        return jax.random.normal(jax.random.fold_in(self.key, path), self.population.shape)

    def shifts(self, paths: Int[Array, "N"]) -> Float[Array, "K N"]:
        """How far each population's realised mean starts from its expectation."""
        members = (self.population[:, None] == jnp.arange(self.game.size)).astype(float)
        sums = jax.lax.map(lambda path: self.draw(path) @ members, paths)
        return (sums * self.game.inventory_std / jnp.sum(members, axis=0)).T

    def books(self, x: Float[Array, "A"], at: _Standing, left: Float[Array, "K"]) -> _Books:
        """Of agents who drew x, where `left` of their distance remains."""
        game, population = self.game, self.population
        distance = x * game.inventory_std[population]
        start = game.inventory_mean[population] + distance
        held = at.inventory[population] + distance * left[population]
        payoff = dataclasses.replace(
            jax.tree.map(lambda part: _between_probes(part, x, population), at.payoff),
            opening_value=start * game.market.price,
            terminal_penalty=ledger.terminal_penalty(game, population, held),
        )
        wealth = payoff.opening_value + payoff.trading_gain - payoff.impact_cost
        return _Books(payoff, held, cash=wealth - held * at.price)


def _missed_cost(game: Parameters, own: Trajectory, flow: Flow) -> Float[Array, "3 K N"]:
    """What the trapezoid rule misses of the impact cost over all equal steps, if this is the first.

    That is mostly h^2 / 12 times the cost's slope at the opening, where rates fall fastest.
    """
    h = flow.step.length

    def first_slope(trajectory: Trajectory) -> Array:
        """Of a rate that is quadratic in time."""
        return (
            6 * trajectory.level.change / h - 4 * trajectory.rate.before - 2 * trajectory.rate.after
        ) / h

    def per_share(mine: Array, crowd: Array) -> Array:
        return game.temporary_impact[EVERY] * mine + ledger.crowd_cost(game, crowd, 1.0)

    slope = per_share(first_slope(own), first_slope(flow.means)) * own.rate.before
    slope += per_share(own.rate.before, flow.means.rate.before) * first_slope(own)
    return h**2 / 12 * slope / flow.step.liquidity.mean


class _Ending(NamedTuple):
    """How N paths end, under one measure. Every array has the paths last."""

    standing: _Standing
    weight: Float[Array, "N"]
    step_error: Float[Array, "K N"]  # What the coarser level adds to a typical agent's objective.


def _simulate(
    market: Prepared, measure: Measure, normals: Array, shifts: Array, regimes: Regimes = ()
) -> tuple[_Ending, _Standing, Float[Array, "T N"]]:
    """How the paths end; their standings at all times, with each step's own payoff; and F."""
    game, mesh = market.game, market.mesh
    assert market.offsets is not None
    visits = market._replace(regimes=regimes).run(measure, normals, shifts)
    probes = jnp.array([-1.0, 0.0, 1.0])[:, None, None] * game.inventory_std[EVERY]

    def payoff(move: Move, step: Step, opens: Array) -> Payoff:
        flow = Flow.of(game, step, move)
        own = shifted(game, flow.means, step.offset, probes - shifts)
        gain = ledger.realised_gain(own.level, move.price, move.drift, step.length)
        entry = flow.payoff(game, measure.impact, EVERY, own, gain)
        cost = entry.impact_cost + jnp.where(opens, _missed_cost(game, own, flow), 0.0)
        return dataclasses.replace(entry, impact_cost=cost)

    # The coarser level serves only to tell the step error, from the two outer probes.
    entries = jax.vmap(payoff)(Move.of(visits), market.steps, mesh.starts == 0)
    coarse, fine = on_levels(mesh, entries.objective[:, ::2].mean(axis=1))
    entries = take(entries, slice(-mesh.steps, None))
    visits = take(visits, slice(-mesh.steps - 1, None))

    standings = _Standing(
        payoff=entries,
        price=visits.price + price_impact(game, measure.impact, visits.crowd),
        inventory=visits.crowd.inventory - market.offsets.inventory[..., None] * shifts,
    )
    last = take(standings, -1)._replace(payoff=jax.tree.map(lambda x: x.sum(axis=0), entries))
    weight = jnp.ones_like(last.price) if visits.weight is None else visits.weight[-1]
    return _Ending(last, weight, step_error=coarse - fine), standings, visits.price


def _own_beliefs(each: _Ending) -> _Ending:
    """From an ending under each belief, on the first axis, each population's part of its own."""

    def own(values: Float[Array, "K ... K N"]) -> Float[Array, "... K N"]:
        return jnp.diagonal(values, 0, 0, -2).mT

    payoff, price, inventory = each.standing
    standing = _Standing(jax.tree.map(own, payoff), price, own(inventory))
    return _Ending(standing, each.weight, own(each.step_error))


def _outcome(roster: _Roster, endings: _Ending, left: Float[Array, "K"]) -> Outcome:
    """Means over the paths, which are first here. They are taken one at a time, to hold nothing of
    size N x A."""
    paths = len(endings.weight)
    usual = roster.game.inventory_mean[roster.population] * roster.game.market.price

    def by_agent(values: Float[Array, "*K"]) -> Float[Array, "*A"]:
        return values[roster.population] if values.ndim else values

    def add_path(sums: tuple, given: tuple[Array, _Ending]) -> tuple[tuple, None]:
        path, ending = given
        standing = ending.standing._replace(price=by_agent(ending.standing.price))
        books = roster.books(roster.draw(path), standing, left)
        terms = books, (books.payoff.objective - usual) ** 2, 1.0
        return jax.tree.map(lambda x, term: x + term * by_agent(ending.weight), sums, terms), None

    zero = jnp.zeros_like(usual)
    nothing = _Books(Payoff(*[zero] * 5), zero, zero), zero, zero
    (*sums, weight), _ = jax.lax.scan(add_path, nothing, (jnp.arange(paths), endings))
    books, mean_square = jax.tree.map(lambda x: x / weight, sums)

    variance = jax.lax.stop_gradient(mean_square - (books.payoff.objective - usual) ** 2)
    error = jnp.sqrt(jnp.maximum(variance, 0) / (paths - 1)) if paths > 1 else zero + jnp.inf
    step_error = jnp.abs(jax.lax.stop_gradient(endings.step_error).mean(axis=0))
    return Outcome(**books._asdict(), standard_error=error, step_error=by_agent(step_error))


def _excess(outcome: Outcome) -> Float[Array, "A"]:
    earned = jnp.max(jnp.abs(outcome.payoff.objective - outcome.payoff.opening_value))
    return stepping.excess(outcome.step_error, outcome.standard_error, earned)


def _batch(keep: int, given: tuple, positions: Int[Array, "N"]) -> tuple:
    """How the paths end, under the truth and as believed; and the first few whole."""
    market, roster, key, regimes = given
    game, mesh = market.game, market.mesh
    normals = noise.independent(key, positions, mesh, game.market.noise_size)
    run = functools.partial(_simulate, market, normals=normals, shifts=roster.shifts(positions))
    believed = jax.lax.map(lambda belief: run(belief)[0], take(Measure.every(game), slice(-1)))
    true, *whole = run(Measure.of(game, None), regimes=regimes)
    return paths_first(((true, _own_beliefs(believed)), take(whole, (..., slice(keep)))))


@compiled()
def _players(
    market: Prepared, roster: _Roster, endings: tuple[_Ending, _Ending], kept: tuple
) -> tuple[Players, dict[str, Array]]:
    game, mesh, population = market.game, market.mesh, roster.population
    assert market.offsets is not None
    left = market.offsets.inventory
    true, believed = (_outcome(roster, x, left[-1]) for x in endings)
    if mesh.steps == 1:  # There is no coarser level to tell the step error.
        unknown = jnp.full(population.shape, jnp.inf)
        true, believed = (dataclasses.replace(x, step_error=unknown) for x in (true, believed))

    standings, unimpacted = kept
    running_sum = functools.partial(jnp.cumulative_sum, axis=1, include_initial=True)
    standings = standings._replace(payoff=jax.tree.map(running_sum, standings.payoff))
    over_time = jax.vmap(jax.vmap(roster.books, (None, 0, 0)), (0, 0, None))
    books = over_time(jax.vmap(roster.draw)(jnp.arange(len(unimpacted))), standings, left)
    result = Players(
        population=population,
        true=true,
        believed=believed,
        time=market.discretisation.times,
        price=standings.price,
        unimpacted_price=unimpacted,
        inventory=books.inventory,
        cash=books.cash,
        status=jnp.int32(0),
        _target=game._targets and game._targets.at(mesh.fractions),
    )
    return result, {"true objective": _excess(true), "believed objective": _excess(believed)}
