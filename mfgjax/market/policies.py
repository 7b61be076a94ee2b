"""Any trading rule, scored against the equilibrium crowd."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, take
from mfgjax.foundations.errors import InputError, SolverError
from mfgjax.foundations.tracing import compiled, concrete
from mfgjax.game import Game, State
from mfgjax.game.editing import with_fields
from mfgjax.linear import agent
from mfgjax.market import accounts, engine
from mfgjax.market.accounts import Ends, Payoff
from mfgjax.market.engine import Moment, World
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.methods import LSMC
from mfgjax.solver.solve import solve

#: policy(t, state, own inventory, the crowd's mean inventories) gives the agent's rate.
Policy = Callable[[Scalar, State, Scalar, Float[Array, "K"]], Scalar]


class Score(eqx.Module):
    """What a policy earns.

    Attributes:
        payoff: Its expected objective, with the parts.
        advantage: Its objective less the equilibrium strategy's, on the same paths.
        standard_error: Of the advantage.
    """

    payoff: Payoff
    advantage: Scalar
    standard_error: Scalar


def _twap(game: Game, t: Scalar, state: State, own: Scalar, crowd: Array) -> Scalar:
    return -own / (game.horizon - t)


def _almgren_chriss(
    game: Game, k: int, t: Scalar, state: State, own: Scalar, crowd: Array
) -> Scalar:
    costs = game.temporary_impact[k], game.running_penalty[k], game.terminal_penalty[k]
    return agent.h2(*costs, game.horizon - t) * own / (2 * costs[0])


def _follow(eq: Equilibrium, k: int, t: Scalar, state: State, own: Scalar, crowd: Array) -> Scalar:
    return eq.agent_rate(t, state, crowd, own)[k]


def _project(eq: Equilibrium, k: int, t: Scalar, state: State, own: Scalar, crowd: Array) -> Scalar:
    mine = jnp.broadcast_to(state.beliefs[k], state.beliefs.shape)
    return _follow(eq, k, t, State(state.price, mine), own, crowd)


def comparison_policies(eq: Equilibrium, population: int | str) -> dict[str, Policy]:
    """Three rules that an agent of this population might follow instead of the equilibrium.

    "twap" sells evenly down to zero. "almgren-chriss" is optimal for the agent's own costs with no
    signal and no crowd. "shared-belief" is the equilibrium rule of the game in which everyone holds
    this population's belief, applied to the crowd's actual inventories.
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
    key: Array,
    paths: int = 2000,
    steps: int | None = None,
    believed: bool = True,
) -> dict[str, Score]:
    """Score policies for one small agent of a population, while the crowd is in equilibrium.

    A policy is a JAX function `policy(t, state, inventory, crowd_inventory)` that gives a rate.
    It is held over each step at its value for the step's middle, with the state as at the step's
    start, so it cannot see ahead. The equilibrium strategy, which the result includes as
    "equilibrium", is held in the same way.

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
    paths, steps = checks.count("paths", paths, 2), engine.step_count(eq.game, steps)
    engine.check_memory(eq, paths)
    rules = [Partial(_follow, eq, k)]
    rules += [rule if isinstance(rule, Partial) else Partial(rule) for rule in policies.values()]
    world = World.of(eq.game, k if believed else None)
    stacked = _score(eq, world, k, rules, checks.random_key(key), paths, steps)
    scores = {name: take(stacked, i) for i, name in enumerate(["equilibrium", *policies])}
    for name, result in scores.items():
        if (seen := concrete(result.advantage)) is not None and not np.isfinite(seen):
            raise SolverError(f"policy {name!r} gave a rate that is not finite, or is unstable")
    return scores


@compiled("paths", "steps")
def _score(
    eq: Equilibrium, world: World, k: int, rules: list[Any], key: Array, paths: int, steps: int
) -> Score:
    game = eq.game

    def held_rate(rule: Policy, before: Moment, h: Scalar, own: Scalar) -> Scalar:
        """The rule at the start of the step, to predict the middle; then the rule there."""

        def ahead(rate: Scalar, lead: Scalar) -> tuple[Scalar, None]:
            crowd = before.crowd.inventory + lead * before.crowd.rate
            rate = rule(before.t + lead, before.state, own + lead * rate, crowd)
            return checks.array("a policy's rate", rate, ()), None

        return jax.lax.scan(ahead, jnp.zeros_like(own), h * jnp.array([0.0, 0.5]))[0]

    def account(books: tuple, before: Moment, after: Moment, *_: Any) -> tuple:
        (own, ledger), h = books, after.t - before.t
        rate = jnp.stack([held_rate(rule, before, h, own[i]) for i, rule in enumerate(rules)])
        q = Ends(own, own + h * rate)
        bought = game.shares * (after.crowd.inventory - before.crowd.inventory)
        gain = accounts.price_gain(q, before, after) + q.mean * jnp.sum(world.impact * bought)
        cost = rate * (game.temporary_impact[k] * h * rate + jnp.sum(game.crowd_impact * bought))
        running = game.running_penalty[k] * h * (q.mean**2 + q.change**2 / 12)
        return (q.after, ledger + jnp.stack([gain, cost, running])), None

    key, own_key = jax.random.split(key)
    distance = game.inventory_std[k] * jax.random.normal(own_key, (paths,))
    start = jnp.tile(game.inventory_mean[k] + distance, (len(rules), 1))
    _, last, (held, ledger), _ = engine.run(
        engine.strategy_of(eq).on_even_steps(steps),
        world.model,
        key,
        engine.spread(game.inventory_mean * eq.validity(), paths),
        (start, jnp.zeros((3, *start.shape))),
        account,
    )
    opening = jnp.full_like(start, game.inventory_mean[k] * game.market.price)
    payoff = Payoff(opening, ledger[0], ledger[1], ledger[2], game.terminal_penalty[k] * held**2)
    advantage, error = engine.mean_and_error(payoff.objective - payoff.objective[0], last.score)
    return Score(
        jax.tree.map(lambda x: engine.mean_and_error(x, last.score)[0], payoff), advantage, error
    )
