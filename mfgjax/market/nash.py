"""How much one of N agents can gain by leaving the equilibrium. `deviator.py` has the method."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from mfgjax.foundations import progress as bars
from mfgjax.foundations.arrays import Scalar, epsilon, library, where
from mfgjax.foundations.errors import SolverError
from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.programs import compiled, compiled_if_traced
from mfgjax.foundations.tables import LEGEND, Part, Table, with_errors, without
from mfgjax.foundations.tracing import concrete
from mfgjax.game import Parameters
from mfgjax.game.parameters import PerPopulation
from mfgjax.linear import Flows, Mesh, agent, traders
from mfgjax.market import deviator, engine, headcount, ledger, stepping
from mfgjax.market.estimates import Estimate, Samples, Sums, on_levels
from mfgjax.market.prepared import prepare
from mfgjax.market.sampling import Sampler
from mfgjax.solver import Equilibrium, ready, stated
from mfgjax.solver.stages import tables_for
from mfgjax.solver.status import validity

_GAP_SIZE = 30  # In gaps, which are wanted to two digits where an objective is to three or four.
_ORDER = 2.0  # Of the error in the step.
_HALVINGS = 50  # The least number of agents is sought below 2 to this power.


class NashGap(Printed, Module):
    """What one agent of each population gains by deviating, under its own belief: the paper's
    epsilon.

    Attributes:
        gap: The expected gain from the best deviation; infinite where that is unbounded.
        standard_error: The gap's standard error.
        relative_gap: The gap over the absolute value of the objective.
        objective: The expected objective of the equilibrium strategy among these agents.
        least_agents: The least N at which no agent can gain without bound.
        simulated_gain: A check on the gap: the best response's simulated payoff less the
            equilibrium strategy's.
        simulated_gain_error: Its standard error and its step error, in quadrature.
        objective_error: The objective's standard error.
        step_error: The gap's error from the steps in time.
        status: A `Status`: INACCURATE if the solve was, or if the steps are too long.
        agents: How many agents each population has.
        names: The populations' names.
    """

    gap: PerPopulation
    standard_error: PerPopulation
    relative_gap: PerPopulation
    objective: PerPopulation
    least_agents: PerPopulation
    simulated_gain: PerPopulation
    simulated_gain_error: PerPopulation
    objective_error: PerPopulation
    step_error: PerPopulation
    status: Int[Array, ""]
    agents: PerPopulation
    names: tuple[str, ...] = eqx.field(static=True, default=())

    def _summary(self) -> list[Part]:
        title = f"What one agent gains by its best deviation. {stated(self.status)}"
        return [title, *gaps_summary([self]), LEGEND]

    def _tables(self) -> Tables:
        return {"gaps": lambda: gaps_table([self])}


def gaps_table(each: Sequence[NashGap]) -> Table:
    """A row for each number of agents and population."""
    names = each[0].names
    agents = [round(float(np.asarray(found.agents).sum())) for found in each]
    table = {"agents": np.repeat(agents, len(names)), "population": list(names) * len(each)}
    columns = "gap", "standard_error", "relative_gap", "objective", "objective_error", "step_error"
    return table | {name: np.concatenate([getattr(x, name) for x in each]) for name in columns}


def gaps_summary(each: Sequence[NashGap]) -> list[Part]:
    table = gaps_table(each)
    with np.errstate(invalid="ignore", divide="ignore"):
        both = np.hypot(table["standard_error"], table["relative_gap"] * table["objective_error"])
        errors = {"gap": "standard_error", "objective": "objective_error"}
        errors |= {"relative_gap": both / np.abs(table["objective"])}
    infinite = np.isinf(table["gap"]).reshape(len(each), -1).sum(axis=0)
    reasons = [
        f"The gap of {name!r} is infinite below N = {n:.0f}. An agent's own impact offsets its "
        "terminal penalty, and with so few agents it gains without bound by pushing up the price "
        "at which its inventory is marked."
        for name, n, holds in zip(each[0].names, each[0].least_agents, infinite, strict=True)
        if holds
    ]
    return [with_errors(without(table, "step_error"), errors), *reasons]


def nash_gap(
    eq: Equilibrium,
    *,
    key: Array | int,
    agents: int | None = None,
    paths: int = 2000,
    steps: int | None = None,
    progress: bool | None = None,
) -> NashGap:
    """The gain from the best deviation, while all other agents keep the equilibrium strategy.

    The best response and the equilibrium strategy are solved together by LSMC, on the
    equilibrium's regression if it has one, so that their errors cancel. The gap is therefore that
    of the strategy itself; `score` measures what a poor solution of it loses.

    Args:
        eq: The equilibrium.
        key: Seeds the paths.
        agents: The number N of agents in all, split by the populations' shares. The default is the
            game's own, and a finite game allows no other.
        paths: The number of paths under each belief, as in `statistics`.
        steps: As in `statistics`.
        progress: Whether to show a bar on standard error. By default it comes after 3 seconds.

    Returns:
        A `NashGap`, with an entry for each population.

    Raises:
        InputError: An argument cannot be used, or the work does not fit in memory.
        SolverError: `eq` is a solve that failed, or the best response is not finite.

    Example:
        >>> import mfgjax
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> few, many = (mfgjax.nash_gap(eq, key=0, agents=n).gap for n in (30, 300))
        >>> (many < few).tolist()
        [True, True]
    """
    eq = ready(eq)
    game = eq._parameters
    counts = headcount.counts(game, agents)
    counts = game.agents if counts is None else counts
    sampler = Sampler.of(key, paths)
    untargeted, flows, known = _with_deviators(game, eq.status, counts)
    solution = eq._solution._replace(flows=flows, tables=tables_for(eq, untargeted), opening=None)

    def run(steps: int) -> tuple[NashGap, dict[str, Array]]:
        mesh = Mesh.graded(steps, len(game.liquidity))
        sampling = sampler.sampling(mesh, len(traders.Roles._fields) * engine.numbers_held(game))
        market = prepare(solution, None, mesh, True)
        sums = sampler.summed(deviator.simulate, (market, counts), sampling, range(game.size))
        return _estimate(known, sums, mesh)

    with bars.bar("best responses", None, progress) as bar:
        sampler = sampler._replace(bar=bar)
        result, status = stepping.judged(eq, steps, stepping.graded_count(eq.game), run)
    if (gap := concrete(result.gap)) is not None and np.isnan(gap).any():
        raise SolverError("the best response is not finite: use more steps, or float64")
    result = jax.device_put(result)
    return dataclasses.replace(result, status=status, names=eq.game.names)


def _least_agents(game: Parameters, enough: PerPopulation) -> PerPopulation:
    """By bisection, given a number at which each deviator's objective is bounded."""

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        too_few, enough = bounds
        middle = jnp.ceil((too_few + enough) / 2)
        return where(agent.is_bounded(game, middle), (too_few, middle), (middle, enough))

    return jax.lax.fori_loop(0, _HALVINGS + 1, halve, (jnp.zeros(game.size), enough))[1]


class _Known(NamedTuple):
    """What needs no paths."""

    validity: Scalar
    counts: PerPopulation
    opening_value: PerPopulation
    is_bounded: Bool[Array, "K"]
    least_agents: PerPopulation


@compiled()
def _with_deviators(game: Parameters, status: Array, counts: Array) -> tuple[Flows, Flows, _Known]:
    """The flows without any targets, and with them."""
    agents = jnp.sum(counts)
    bounded = agent.is_bounded(game, agents)
    system = traders.with_deviators(game, agents, bounded)
    untargeted = Flows.of(system)
    return (
        untargeted,
        untargeted if game._targets is None else Flows.of(traders.with_targets(game, system)),
        _Known(
            validity=validity(status),
            counts=counts,
            opening_value=ledger.opening_value(game),
            is_bounded=bounded,
            least_agents=_least_agents(game, jnp.where(bounded, jnp.ceil(agents), 2.0**_HALVINGS)),
        ),
    )


@compiled_if_traced("mesh")
def _estimate(known: _Known, sums: list[Sums], mesh: Mesh) -> tuple[NashGap, dict[str, Array]]:
    """From the sums under each belief."""
    xp = library(sums)
    totals = xp.stack([on_levels(mesh, x.means()) for x in sums], axis=2) * known.validity
    gaps, earnings, gains = xp.unstack(totals, axis=1)

    # Step errors are negligible beside the largest earnings, as the finest level has them.
    earned = xp.max(xp.abs(earnings[-1, :, -1]))
    gap_size = _GAP_SIZE * gaps[-1, :, -1] + epsilon() * earned
    gap = Estimate.of(Samples.of(gaps, _ORDER), gap_size)
    earning = Estimate.of(Samples.of(earnings, _ORDER), earned)
    gain = Estimate.of(Samples.of(gains, _ORDER), earned)
    objective = known.opening_value + earning.value

    def if_bounded(values: Array, otherwise: float) -> Array:
        return xp.where(known.is_bounded, values, otherwise)

    result = NashGap(
        gap=if_bounded(gap.value, xp.inf),
        standard_error=if_bounded(gap.standard_error, 0.0),
        relative_gap=if_bounded(gap.value / xp.maximum(xp.abs(objective), 1e-30), xp.inf),
        objective=objective,
        least_agents=known.least_agents,
        simulated_gain=if_bounded(gain.value, xp.inf),
        simulated_gain_error=if_bounded(xp.hypot(gain.standard_error, gain.step_error), 0.0),
        objective_error=earning.standard_error,
        step_error=if_bounded(gap.step_error, 0.0),
        status=xp.zeros((), int),
        agents=known.counts,
    )
    return result, {"gap": if_bounded(gap.excess, 0.0), "objective": earning.excess}
