"""Any trading rule, scored against the equilibrium crowd."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, take
from mfgjax.foundations.errors import InputError, SolverError
from mfgjax.foundations.printing import printed
from mfgjax.foundations.tracing import compiled, concrete
from mfgjax.game import Game, State, rules
from mfgjax.game.editing import with_fields
from mfgjax.linear import agent
from mfgjax.linear.spacing import Spacing
from mfgjax.market import accounts, census, engine, stepping, summaries
from mfgjax.market.accounts import Ends, Payoff, Step
from mfgjax.market.engine import Moment, World
from mfgjax.market.stepping import Figures
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.methods import LSMC
from mfgjax.solver.solve import solve

#: policy(t, state, own inventory, the crowd's mean inventories) gives the agent's rate. A policy
#: with an argument called `displacement` is given that too.
Policy = Callable[..., Scalar]


@printed(summaries.score, "advantage")
class Score(eqx.Module):
    """What a policy earns.

    Attributes:
        payoff: Its expected objective, with the parts.
        advantage: Its objective less the equilibrium strategy's, on the same paths.
        standard_error: Of the advantage.
        objective_error: The objective's standard error.
        step_error: Of the advantage, from the steps in time.
        status: A `Status`: INACCURATE if the solve was, or if the steps are too long.
        population: The agent's.
    """

    payoff: Payoff
    advantage: Scalar
    standard_error: Scalar
    objective_error: Scalar = eqx.field(default=None)
    step_error: Scalar = eqx.field(default=None)
    status: Int[Array, ""] = eqx.field(default=None)
    population: str = eqx.field(static=True, default="")


def _twap(game: Game, t: Scalar, state: State, own: Scalar, crowd: Array) -> Scalar:
    return -own / (game.horizon - t)


def _almgren_chriss(
    game: Game, k: int, t: Scalar, state: State, own: Scalar, crowd: Array
) -> Scalar:
    cost = rules.own_cost(game)[k] / jnp.mean(game.liquidity)
    costs = cost, game.running_penalty[k], game.terminal_penalty[k]
    return agent.h2(*costs, game.horizon - t) * own / (2 * cost)


def _follow(
    eq: Equilibrium,
    k: int,
    t: Scalar,
    state: State,
    own: Scalar,
    crowd: Array,
    displacement: Any = None,
) -> Scalar:
    return eq.agent_rate(t, state, crowd, own, displacement)[k]


def _project(
    eq: Equilibrium,
    k: int,
    t: Scalar,
    state: State,
    own: Scalar,
    crowd: Array,
    displacement: Any = None,
) -> Scalar:
    mine = jnp.broadcast_to(state.beliefs[k], state.beliefs.shape)
    return _follow(eq, k, t, State(state.price, mine), own, crowd, displacement)


def comparison_policies(eq: Equilibrium, population: int | str) -> dict[str, Policy]:
    """Three rules that an agent of this population might follow instead of the equilibrium.

    "twap" sells evenly down to zero. "almgren-chriss" is optimal for the agent's own costs at the
    mean liquidity, with no signal, crowd or decay. "shared-belief" is the equilibrium rule of the
    game in which everyone holds this population's belief, applied to the crowd's actual state.
    """
    eq = engine.ready(eq)
    game, k = eq.game, eq.game.index(population)
    mine = np.full(game.size, k)
    agreed = with_fields(
        game, beliefs=take(game.beliefs, mine), permanent_impact=game.permanent_impact[mine]
    )
    imagined = solve(agreed, method=eq.method if isinstance(eq.method, LSMC) else None)
    return {
        "twap": Partial(_twap, game),
        "almgren-chriss": Partial(_almgren_chriss, game, k),
        "shared-belief": Partial(_project, imagined, k),
    }


def score(
    eq: Equilibrium,
    population: int | str,
    policies: Mapping[str, Policy] | None = None,
    *,
    key: Array | int,
    paths: int = 2000,
    steps: int | None = None,
    believed: bool = True,
) -> dict[str, Score]:
    """Score policies for one agent of a population, while all others trade as in equilibrium.

    A policy is a JAX function `policy(t, state, inventory, crowd_inventory)` that gives a rate. If
    it has an argument called `displacement`, it is given the equilibrium's. It is held over each
    step at its value for the step's middle, with the state as at the step's start, so it cannot see
    ahead. The equilibrium strategy, which the result includes as "equilibrium", is held in the same
    way. In a finite game the agent's trades move the price. With an infinite terminal penalty, the
    last step trades whatever is left.

    Args:
        eq: The equilibrium.
        population: Whose costs and starting inventory the agent has, by name or position.
        policies: By name. The default is `comparison_policies`.
        key: Seeds the paths, which all policies share.
        paths: How many.
        steps: Equal steps in time. The default suits the game's time scales.
        believed: Score under the population's own belief. Otherwise, under the truth.
    """
    eq = engine.ready(eq)
    k = eq.game.index(population)
    policies = comparison_policies(eq, k) if policies is None else policies
    named = isinstance(policies, Mapping) and "equilibrium" not in policies
    if not named or not all(map(callable, policies.values())):
        raise InputError("policies must map names other than 'equilibrium' to functions")
    paths, key = checks.count("paths", paths, 2), checks.random_key(key)
    engine.check_memory(eq, paths)
    every = [_Rule.of(policy) for policy in (Partial(_follow, eq, k), *policies.values())]
    world = World.of(eq.game, k if believed else None)
    run = functools.partial(_score, eq, world, k, every, key, paths)
    stacked, errors, status = stepping.refined(eq, steps, lambda n: stepping.both(eq.game, n, run))
    stacked = dataclasses.replace(stacked, step_error=errors["advantage"])
    scores = {
        name: dataclasses.replace(take(stacked, i), status=status, population=eq.game.names[k])
        for i, name in enumerate(["equilibrium", *policies])
    }
    for name, result in scores.items():
        if (seen := concrete(result.advantage)) is not None and not np.isfinite(seen):
            raise SolverError(f"policy {name!r} gave a rate that is not finite, or is unstable")
    return scores


class _Rule(eqx.Module):
    """A policy, as an argument of compiled code."""

    policy: Partial
    wants_displacement: bool = eqx.field(static=True)

    @staticmethod
    def of(policy: Policy) -> "_Rule":
        wants = "displacement" in inspect.signature(policy).parameters
        return _Rule(policy if isinstance(policy, Partial) else Partial(policy), wants)

    def held(self, game: Game, before: Moment, h: Scalar, liquidity: Scalar, own: Scalar) -> Scalar:
        """The policy at the start of the step, to predict the middle; then the policy there."""
        crowd, rates = before.crowd, liquidity * before.crowd.unit_rate

        def ahead(rate: Scalar, lead: Scalar) -> tuple[Scalar, None]:
            given = before.t + lead, before.state, own + lead * rate, crowd.inventory + lead * rates
            displaced = crowd.displacement + lead * accounts.displacing(
                game, rates, crowd.displacement
            )
            more = {"displacement": displaced} if self.wants_displacement else {}
            return checks.array("a policy's rate", self.policy(*given, **more), ()), None

        return jax.lax.scan(ahead, jnp.zeros_like(own), h * jnp.array([0.0, 0.5]))[0]


class _Books(NamedTuple):
    """One path's agent, under each of P policies."""

    distance: Scalar  # From its population's mean, at the start.
    inventory: Float[Array, "P"]
    wake: Float[Array, "P M"]  # What its departure from the equilibrium adds to the displacements.
    ledger: Float[Array, "3 P"]


def _trade(
    game: Game,
    impact: Array,
    k: int,
    books: _Books,
    rate: Float[Array, "P"],
    ends: tuple[Moment, Moment],
    step: Step,
) -> _Books:
    """A step at constant rates."""
    (before, after), share = ends, rules.own_share(game)
    h, bought = after.t - before.t, after.crowd.inventory - before.crowd.inventory
    q = Ends(books.inventory, books.inventory + h * rate)
    extra = share * (q.change - bought[k] - books.distance * step.offset.level.change[k])
    wake = accounts.displaced(game, books.wake, extra, h)
    moved = accounts.moved(
        game, impact, bought, after.crowd.displacement - before.crowd.displacement
    )
    moved += impact[k] * extra + jnp.sum(wake - books.wake, axis=1)
    toll = jnp.sum(game.crowd_impact * game.shares * bought) + game.crowd_impact[k] * extra
    gain = accounts.price_gain(q, before, after) + q.mean * moved
    cost = rate * (game.temporary_impact[k] * q.change * step.thinness + toll / step.liquidity)
    running = game.running_penalty[k] * h * (q.mean**2 + q.change**2 / 12)
    return _Books(books.distance, q.after, wake, books.ledger + jnp.stack([gain, cost, running]))


@compiled("paths")
def _score(
    eq: Equilibrium,
    world: World,
    k: int,
    every: list[_Rule],
    key: Array,
    paths: int,
    steps: Spacing,
) -> tuple[Score, Figures]:
    game, timetable = eq.game, engine.strategy_of(eq).on_steps(steps)

    def account(books: _Books, before: Moment, after: Moment, _: Array, given: tuple) -> tuple:
        (step, closing), h = given, after.t - before.t
        each = zip(every, books.inventory, strict=True)
        rate = jnp.stack([rule.held(game, before, h, step.liquidity, own) for rule, own in each])
        rate = jnp.where(closing, -books.inventory / h, rate)
        return _trade(game, world.impact, k, books, rate, (before, after), step), None

    key, own_key = jax.random.split(key)
    of_mean, spread = census.spreads(game, census.head_counts(game, None))
    luck = of_mean[:, None] * jax.random.normal(jax.random.fold_in(own_key, 1), (game.size, paths))
    distance = spread[k] * jax.random.normal(own_key, (paths,))
    means = game.inventory_mean[:, None] * eq.validity() + luck
    start = jnp.tile(means[k] + distance, (len(every), 1))
    wake = jnp.zeros((len(every), len(game.resilience), paths))
    given = (
        Step.of(game, timetable.times, agent.offsets(game, steps)),
        (np.arange(len(steps.kinds))[::-1] == 0) & jnp.isinf(game.terminal_penalty[k]),
    )
    books = _Books(distance, start, wake, jnp.zeros((3, *start.shape)))
    _, last, books, _ = engine.run(timetable, world.model, key, means, books, account, given)
    payoff = accounts.settle(game, k, books.ledger, game.inventory_mean[k], books.inventory)
    return _averaged(payoff, last.score)


def _averaged(payoff: Payoff, score: Float[Array, "N"]) -> tuple[Score, Figures]:
    """From each policy's payoff on each path."""
    advantage, error = engine.mean_and_error(payoff.objective - payoff.objective[0], score)
    objective, objective_error = engine.mean_and_error(payoff.objective, score)
    means = jax.tree.map(lambda x: engine.mean_and_error(x, score)[0], payoff)
    earned = jnp.abs(objective - means.opening_value)
    figures = Figures(
        {"advantage": advantage, "objective": objective},
        {"advantage": error, "objective": objective_error},
        {"advantage": earned, "objective": earned},
    )
    return Score(means, advantage, error, objective_error), figures
