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
from mfgjax.foundations.arrays import Scalar, floats, library, take, where
from mfgjax.foundations.errors import InputError, SolverError
from mfgjax.foundations.modules import Module, with_fields
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.programs import compiled_if_traced
from mfgjax.foundations.tables import LEGEND, Part, Table, from_rows, measured, with_errors, without
from mfgjax.foundations.tracing import concrete
from mfgjax.game import Parameters, State, rules
from mfgjax.linear import Mesh
from mfgjax.linear.almgren_chriss import AlmgrenChriss
from mfgjax.market import decay, engine, headcount, ledger, stepping
from mfgjax.market.engine import Moment, Move
from mfgjax.market.estimates import Estimate, Samples, Sums, on_levels
from mfgjax.market.flow import Step
from mfgjax.market.ledger import Ends, Payoff, Trajectory, Venue
from mfgjax.market.prepared import Prepared, prepare
from mfgjax.market.sampling import Batch, Sampler
from mfgjax.solver import Equilibrium, Solution, Status, ready, solve, stated
from mfgjax.solver.methods import LSMC
from mfgjax.solver.solution import evaluate, feedback

#: policy(t, state, own inventory, the crowd's mean inventories) gives the agent's rate. A policy
#: with an argument called `displacement` is given that too.
Policy = Callable[..., Scalar]
_ORDER = 1.0  # Of the error in the step: a rate that is held lags the signal.
_SHRINKAGE = 4.0  # What extrapolation leaves of it is of second order.
_PER_POLICY = 4  # Numbers held for each path and visit.


class Score(Printed, Module):
    """What a policy earns.

    Attributes:
        payoff: Its expected objective, with the parts.
        advantage: Its objective less the equilibrium strategy's, on the same paths.
        standard_error: The advantage's standard error.
        objective_error: The objective's standard error.
        step_error: The advantage's error from the steps in time.
        status: A `Status`: INACCURATE if the solve was, or if the steps are too long.
        population: The name of the agent's population.
    """

    payoff: Payoff
    advantage: Scalar
    standard_error: Scalar
    objective_error: Scalar
    step_error: Scalar
    status: Int[Array, ""]
    population: str = eqx.field(static=True, default="")

    def _summary(self) -> list[Part]:
        objective = measured(float(self.payoff.objective), float(self.objective_error))
        advantage = measured(float(self.advantage), float(self.standard_error))
        status = Status(int(self.status)).name
        figures = f"objective={objective}, advantage={advantage}"
        return [f"Score({self.population!r}, {figures}, {status})"]


@jax.tree_util.register_pytree_with_keys_class
class Scores(Printed, dict[str, Score]):
    """A dictionary of `Score` by the policy's name, which prints as one table."""

    def tree_flatten_with_keys(self) -> tuple[list, tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), score) for name, score in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], scores: Any) -> "Scores":
        return cls(zip(names, scores, strict=True))

    def _is_single(self) -> bool:
        return all(isinstance(x, Score) and x._is_single() for x in self.values())

    def _summary(self) -> list[Part]:
        if not self:
            return []
        status = max(score.status for score in self.values())
        return [f"What each policy earns. {stated(status)}", briefly(self._rows()), LEGEND]

    def _tables(self) -> Tables:
        return {"scores": lambda: from_rows(self._rows())}

    def _rows(self) -> list[dict[str, Any]]:
        columns = "advantage", "standard_error", "objective_error", "step_error"
        return [
            {"population": x.population, "policy": name, "objective": float(x.payoff.objective)}
            | {column: float(getattr(x, column)) for column in columns}
            for name, x in self.items()
        ]


def briefly(rows: list[dict[str, Any]]) -> Table:
    """Rows of `Scores`, as a table to print."""
    errors = {"advantage": "standard_error", "objective": "objective_error"}
    return with_errors(without(from_rows(rows), "step_error"), errors)


def _twap(game: Parameters, k: int, t: Scalar, state: State, own: Scalar, crowd: Array) -> Scalar:
    return (rules.final_target(game, k) - own) / (game.horizon - t)


def _almgren_chriss(
    game: Parameters,
    k: int,
    target: Array | None,
    t: Scalar,
    state: State,
    own: Scalar,
    crowd: Array,
) -> Scalar:
    alone = AlmgrenChriss.of(game, k)
    rate = alone.feedback(game.horizon - t) * (own - rules.final_target(game, k))
    return rate if target is None else rate + alone.pull(game.horizon, t, target)


class _Following(Module):
    """An equilibrium's rule for an agent of population k."""

    solution: Solution
    k: int
    projects: bool = eqx.field(static=True)  # Whether it takes everyone to hold its own belief.

    def __call__(
        self, t: Scalar, state: State, own: Scalar, crowd: Array, displacement: Any = None
    ) -> Scalar:
        if self.projects:
            state = State(state.price, jnp.broadcast_to(state.beliefs[self.k], state.beliefs.shape))
        t, crowd = floats(t), floats(crowd)
        displacement = 0 * self.solution.game.resilience if displacement is None else displacement
        mean = evaluate(self.solution, t, (state,), crowd, floats(displacement), False).rate
        return (mean + feedback(self.solution, t)[1] * (own - crowd))[self.k]


def comparison_policies(eq: Equilibrium, population: int | str) -> dict[str, Policy]:
    """Three rules that an agent of this population might follow instead of the equilibrium.

    "twap" trades evenly to the final target. "almgren-chriss" is optimal for the agent's own costs
    and target at the mean liquidity, with no signal, crowd or decay. "shared-belief" is the
    equilibrium rule of the game in which everyone holds this population's belief, applied to the
    crowd's actual state.

    Args:
        eq: The equilibrium.
        population: The agent's population, by name or position.

    Returns:
        The policies by name, as `score` takes them.

    Raises:
        InputError: There is no such population.
        SolverError: `eq` is a solve that failed, or the game of one belief has no equilibrium.

    Example:
        >>> import mfgjax
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> list(mfgjax.comparison_policies(eq, "sellers"))
        ['twap', 'almgren-chriss', 'shared-belief']
    """
    eq = ready(eq, one_asset_for="comparison_policies")
    k = eq.game.index(population)
    game = eq._parameters
    mine = np.full(game.size, k)
    beliefs, impact = take((game.beliefs, game.permanent_impact), mine)
    restated = jax.tree.map(jnp.ones_like, eq.game.restated)
    agreed = with_fields(eq.game, beliefs=beliefs, permanent_impact=impact, restated=restated)
    imagined = solve(agreed, method=eq.method if isinstance(eq.method, LSMC) else None)
    target = game._targets and game._targets.above_final(k)
    return {
        "twap": Partial(_twap, game, k),
        "almgren-chriss": Partial(_almgren_chriss, game, k, target),
        "shared-belief": _Following(imagined._solution, k, projects=True),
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
) -> Scores:
    """Score policies for one agent of a population, while all others trade as in equilibrium.

    A policy is a JAX function `policy(t, state, inventory, crowd_inventory)` that gives a rate. If
    it has an argument called `displacement`, it is given the equilibrium's. It is held over each
    step at its value for the step's middle, with the state as at the step's start, so it cannot see
    ahead. The equilibrium strategy, which the result includes as "equilibrium", is held in the same
    way. All results are then extrapolated to steps of no length. In a finite game the agent's
    trades move the price. With an infinite terminal penalty, the last step trades whatever is left.

    Args:
        eq: The equilibrium.
        population: The population whose costs and starting inventory the agent has, by name or
            position.
        policies: A dictionary of policies by name. The default is `comparison_policies`.
        key: Seeds the paths, which all policies share.
        paths: As in `statistics`.
        steps: Equal steps in time, rounded up so that each slice of the liquidity curve holds a
            multiple of four. The default suits the game's time scales.
        believed: Score under the population's own belief. Otherwise, under the truth.

    Returns:
        `Scores`: a dictionary with a `Score` for "equilibrium" and for each policy.

    Raises:
        InputError: An argument cannot be used, or the work does not fit in memory.
        SolverError: `eq` is a solve that failed, or a policy's rate is not finite.

    Example:
        >>> import mfgjax
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> hold = {"hold": lambda t, state, inventory, crowd_inventory: 0 * inventory}
        >>> scores = mfgjax.score(eq, "sellers", hold, key=0, paths=200)
        >>> bool(scores["hold"].advantage < 0)
        True
    """
    eq = ready(eq, one_asset_for="score")
    k = eq.game.index(population)
    policies = comparison_policies(eq, k) if policies is None else policies
    named = isinstance(policies, Mapping) and "equilibrium" not in policies
    if not named or not all(map(callable, policies.values())):
        raise InputError("policies must map names other than 'equilibrium' to functions")
    sampler = Sampler.of(key, paths)
    loyal = _Following(eq._solution, k, projects=False)
    every = [_Rule.of(policy) for policy in (loyal, *policies.values())]
    numbers = engine.numbers_held(eq.game) + _PER_POLICY * len(every)

    def run(steps: int) -> tuple[Score, dict[str, Array]]:
        mesh = Mesh.nested(steps, len(eq.game.liquidity))
        sampling = sampler.sampling(mesh, numbers, large=True)  # A policy may solve for g2.
        given = prepare(eq._solution, headcount.counts(eq._parameters, None), mesh, True), k, every
        (sums,) = sampler.summed(_simulate, given, sampling, [k if believed else eq.game.size])
        return _estimate(sums, eq.game.inventory_mean, eq.game.market.price, k, mesh)

    stacked, status = stepping.judged(eq, steps, stepping.count(eq.game, None), run)
    scores = Scores()
    for i, name in enumerate(["equilibrium", *policies]):
        result = jax.device_put(take(stacked, i))
        if (seen := concrete(result.advantage)) is not None and not np.isfinite(seen):
            raise SolverError(f"policy {name!r} gave a rate that is not finite, or is unstable")
        scores[name] = dataclasses.replace(result, status=status, population=eq.game.names[k])
    return scores


class _Rule(Module):
    """A policy, as an argument of compiled code."""

    policy: Policy
    wants_displacement: bool = eqx.field(static=True)

    @staticmethod
    def of(policy: Policy) -> "_Rule":
        wants = "displacement" in inspect.signature(policy).parameters
        return _Rule(policy if isinstance(policy, Partial | _Following) else Partial(policy), wants)

    def held(
        self, game: Parameters, before: Moment, t: Scalar, step: Step, own: Float[Array, "N"]
    ) -> Float[Array, "N"]:
        """The policy at the start of the step, to predict the middle; then the policy there."""
        crowd = before.crowd
        state = State(before.price, before.factors[0].memories[:-1])
        rates = step.liquidity.mean * crowd.unit_rate
        displacing = decay.speed(game, crowd.displacement, ledger.mixed(game.shares, rates))

        def on_path(t: Scalar, state: State, own: Scalar, means: Array, displaced: Array) -> Scalar:
            more = {"displacement": displaced} if self.wants_displacement else {}
            return checks.array("a policy's rate", self.policy(t, state, own, means, **more), ())

        def ahead(rate: Float[Array, "N"], lead: Scalar) -> tuple[Float[Array, "N"], None]:
            means = crowd.inventory + lead * rates
            displaced = crowd.displacement + lead * displacing
            policy = jax.vmap(functools.partial(on_path, t + lead), -1)
            return policy(state, own + lead * rate, means, displaced), None

        # As a scan, the policy is compiled only once.
        return jax.lax.scan(ahead, jnp.zeros_like(own), step.length * jnp.array([0.0, 0.5]))[0]


class _Position(NamedTuple):
    """The agent on N paths, under each of P policies."""

    inventory: Float[Array, "P N"]
    displacement: Float[Array, "M P N"]  # What its departure from the equilibrium adds to Y.


def _simulate(given: tuple[Prepared, int, list[_Rule]], batch: Batch) -> Sums:
    """Each step's part of the payoff: its parts in turn, each with a row for every policy."""
    market, k, every = given
    game = market.game
    measure, visits, (draw,) = market.run_batch(batch, extra=1)
    distance = market.own_spread[k] * draw
    start = jnp.tile(visits.crowd.inventory[0, k] + distance, (len(every), 1))
    opening = _Position(start, displacement=jnp.zeros((len(game.resilience), *start.shape)))

    @jax.checkpoint  # pyright: ignore
    def trade(now: _Position, given: tuple[Move, Scalar, Step, Array]) -> tuple[_Position, Array]:
        move, t, step, opens = given
        now = where(opens, opening, now)
        each = zip(every, now.inventory, strict=True)
        rate = jnp.stack([rule.held(game, move.before, t, step, own) for rule, own in each])
        must_close = step.closes & jnp.isinf(game.terminal_penalty[k])
        rate = jnp.where(
            must_close, (rules.final_target(game, k) - now.inventory) / step.length, rate
        )
        usual = step.trajectory(game, move).level.change[k] + distance * step.offset.level.change[k]  # pyright: ignore
        later, payoff = _booked(game, measure.impact, k, now, rate, usual, move, step)
        return later, jnp.vstack(jax.tree.leaves(payoff))

    moves = Move.of(visits)
    steps = moves, market.discretisation.transitions.start, market.steps, market.mesh.starts == 0
    return batch.sums(jax.lax.scan(trade, opening, steps)[1], moves.after.weight)


def _booked(
    game: Parameters,
    permanent: Float[Array, "K"],
    k: int,
    now: _Position,
    rate: Float[Array, "P N"],
    usual: Float[Array, "N"],
    move: Move,
    step: Step,
) -> tuple[_Position, Payoff]:
    """A step at constant rates, over which the equilibrium strategy buys `usual`."""
    h = step.length
    own = Trajectory(Ends(now.inventory, now.inventory + h * rate), Ends(rate, rate))
    crowd = jax.tree.map(jnp.subtract, move.after.crowd, move.before.crowd)  # Its changes.

    # In a finite game, the agent's departure is part of the order flow.
    departure = h * rate - usual
    displacement = decay.after(game, now.displacement, rules.own_share(game) * departure, h)
    impact = ledger.price_impact(game, permanent, crowd.inventory, crowd.displacement)
    impact += ledger.own_impact(game, permanent[k], departure, displacement - now.displacement)

    gain = ledger.expected_gain(own.level, move.drift, h)
    gain += ledger.impact_gain(own, Ends(0.0, impact), bend=0.0, h=h)
    venue = Venue.of(game, k, crowd.inventory, usual, step.liquidity, h)
    payoff = step.payoff(game, k, own, gain, venue.cost(h * rate, at_one_rate=True))
    return _Position(own.level.after, displacement), payoff


@compiled_if_traced("mesh")
def _estimate(
    sums: Sums, inventory_mean: Float[Array, "K"], price: Array, k: int, mesh: Mesh
) -> tuple[Score, dict[str, Array]]:
    """With an entry for each policy, of which the first is the equilibrium strategy."""
    xp = library(sums)
    totals = on_levels(mesh, sums.means())
    parts = Payoff(*xp.split(totals, len(dataclasses.fields(Payoff)), axis=1))
    earnings = parts.objective  # Without the opening value.
    earned = xp.abs(earnings[-1, :, -1])

    def estimate(totals: Float[Array, "L P G+1"]) -> Estimate:
        return Estimate.of(Samples.of(totals, _ORDER), earned, _SHRINKAGE)

    earning = estimate(earnings)
    advantage = estimate(earnings - earnings[:, :1])
    payoff = jax.tree.map(lambda part: estimate(part).value, parts)
    opening_value = xp.full_like(earned, inventory_mean[k] * price)
    result = Score(
        payoff=dataclasses.replace(payoff, opening_value=opening_value),
        advantage=advantage.value,
        standard_error=advantage.standard_error,
        objective_error=earning.standard_error,
        step_error=advantage.step_error,
        status=xp.zeros_like(earned, int),
    )
    return result, {"advantage": advantage.excess, "objective": earning.excess}
