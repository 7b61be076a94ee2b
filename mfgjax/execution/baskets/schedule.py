"""A plan for a basket, and what it will cost."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from mfgjax.execution import given, lots
from mfgjax.execution.agent import Agent, in_numpy
from mfgjax.execution.baskets import benchmarks, market as markets
from mfgjax.execution.baskets.market import BasketMarket
from mfgjax.execution.baskets.planner import PASSING, BasketPlanner, Holdings
from mfgjax.execution.baskets.result import ALONE, BasketSchedule
from mfgjax.execution.benchmarks import AT_ONE_RATE
from mfgjax.execution.forecast import Free
from mfgjax.execution.intervals import Intervals
from mfgjax.execution.limits import Limits
from mfgjax.execution.result import QUANTILES, planning_notes
from mfgjax.execution.shortfall import Costs, Shortfall
from mfgjax.foundations import checks, memory
from mfgjax.foundations.arrays import interpolated, standard_error
from mfgjax.foundations.errors import SolverError
from mfgjax.foundations.tables import without
from mfgjax.game import Game, factors, rules
from mfgjax.game.factored import Factored
from mfgjax.market.paths import Paths
from mfgjax.market.simulate import Simulation, simulate
from mfgjax.prices.hours import Hours
from mfgjax.solver import Equilibrium, Status

_STEPS, _MOST_ROWS = 100, 2_000
_PLANS = 26  # In a day with a signal.
_NEARLY = 0.999
_HELD = 80  # Numbers for each name and row.


class _World(NamedTuple):
    """The market on the paths of one measure, as far as the factors and the crowd move it."""

    free: Free
    factors: Float[np.ndarray, "P T F"]
    drift: Holdings | float
    inventory: Float[np.ndarray, "P T K D"]
    status: int = Status.SOLVED

    @staticmethod
    def empty(planner: BasketPlanner, time: Float[np.ndarray, "T"]) -> "_World":
        crowd = np.zeros((1, len(time), planner.agent.game.size, 1))
        free = benchmarks.nothing(planner, time)
        return _World(free, free.features, 0.0, crowd * planner.agent.order)

    @staticmethod
    def of(agent: Agent, paths: Paths, rows: Intervals) -> "_World":
        """With no factor, it is one path at the rows' edges."""
        free, held = markets.free_on(agent, paths), in_numpy(paths.inventory)
        if names := factors.names(agent.game):
            prices = np.stack([in_numpy(paths.factors[name]) for name in names], axis=-1)
            return _World(free, prices, in_numpy(paths.drift).mT, held, int(paths.status))
        time = np.unique(rows.time)
        held = np.moveaxis(interpolated(np.moveaxis(held[:1], 1, -1), free.time, time), -1, 1)
        free = Free(time, interpolated(free.holding[:1], free.time, time), held[..., 0, :0])
        return _World(free, free.features, 0.0, held, int(paths.status))

    def market(self, planner: BasketPlanner, permanent: Any) -> BasketMarket:
        agent, time = planner.agent, self.free.time
        basket = agent.basket
        alpha = np.reshape(agent.terms.alpha, (-1, 1))
        moves = (self.factors - self.factors[:, :1]) @ basket.exposures
        price = basket.price[:, None] + moves.mT + alpha * time
        drift = np.broadcast_to(self.drift + alpha, price.shape)
        given = time, price, self.inventory, drift, agent.terms.benchmark
        return BasketMarket(agent, planner.tariff, permanent, *given)


class _Traded(NamedTuple):
    """Each strategy in one world."""

    world: _World
    market: BasketMarket
    held: dict[str, Holdings]
    plan: Costs
    shortfalls: dict[str, Shortfall]
    gap: float | None


def schedule(
    eq: Equilibrium | Game,
    agent: Agent,
    hours: Hours | None,
    key: Array,
    paths: int | None,
    steps: int | None,
) -> BasketSchedule:
    """`mfgjax.schedule`, once its arguments are known to be for a basket."""
    game, k = agent
    steps = steps if steps is None else checks.count("steps", steps)
    rows = Intervals.of(agent.terms.intervals or steps or _STEPS, hours, agent.horizon)
    _check_room(agent, len(rows.time) - 1)
    planner = BasketPlanner.of(agent, None) if markets.is_alone(agent) else None
    if planner is not None:
        planner.require_room()
        world = _World.empty(planner, np.unique(rows.time))
        true = believed = _traded(planner, world, game.permanent_impact[k])
        if not given.is_right(game, k):
            true = _traded(planner, world, game.true_permanent_impact)
        return _result(planner, believed, true, rows, given.game_of(eq))

    eq, paths = given.equilibrium(eq), paths or markets.usual_paths(agent)
    pattern = rows if agent.terms.intervals else Intervals.of(1, None, agent.horizon)
    drawn = given.believed_paths(
        Simulation.of(eq, key, paths, under=k), steps, Limits.of(agent), pattern
    )
    steps = len(drawn.time) - 1
    rows = rows if agent.terms.intervals else Intervals.of(steps, hours, agent.horizon)
    world = _World.of(agent, drawn, rows)
    sample = markets.sample(eq, agent, key, paths, steps) if game._factors else world.free
    planner = BasketPlanner.of(agent, sample)
    planner.require_room()
    true = believed = _traded(planner, world, game.permanent_impact[k])
    if not given.is_right(game, k):
        world = _World.of(agent, simulate(eq, key=key, paths=paths, steps=steps), rows)
        true = _traded(planner, world, game.true_permanent_impact)
    return _result(planner, believed, true, rows, eq.game)


def _check_room(agent: Agent, rows: int) -> None:
    checks.count("the number of a basket's intervals", rows, 1, _MOST_ROWS)
    size = _HELD * agent.game.asset_count * rows * np.dtype(float).itemsize
    memory.must_fit_host(f"planning {rows:,} intervals", size, "use fewer intervals or names")


def _plans(planner: BasketPlanner, free: Free) -> tuple[dict[str, Holdings], float | None]:
    """The plan and its variants; and its gap, if one program gave it."""
    variants = {ALONE: planner.name_by_name()}
    variants |= {"free": planner.without_limits()} if planner.limits.exist else {}
    is_certain, start, gap = len(free.holding) == 1, None, None
    if is_certain and planner.departs:
        plan, found = planner.whole(free)
        start, gap = found.start, float(found.gap[0])
    else:
        plan = planner.along(free, _PLANS)
    held = {"plan": plan}
    for name, other in variants.items():
        with contextlib.suppress(*[SolverError] * (name == "free")):  # As for one name.
            is_whole = is_certain and other.departs
            held[name] = (
                other.whole(free, start, PASSING)[0] if is_whole else other.along(free, _PLANS)
            )
    return held, gap


def _traded(planner: BasketPlanner, world: _World, permanent: Any) -> _Traded:
    agent, time, market = planner.agent, world.free.time, world.market(planner, permanent)
    plans, gap = _plans(planner, world.free)
    cells = (
        time if len(world.free.holding) == 1 else np.linspace(0, agent.horizon, planner.cells + 1)
    )
    held = {"plan": plans["plan"]} | benchmarks.simple(planner, time, cells) | plans
    costs = {name: market.costs(x, name in AT_ONE_RATE) for name, x in held.items()}
    notional = float(np.abs(agent.order * agent.game.market.price).sum())
    shortfalls = {
        n: market.shortfall(x, costs[n], costs["plan"], notional) for n, x in held.items()
    }
    if "free" in held and shortfalls["free"].plan_advantage > -(gap or 0):
        held["free"], shortfalls["free"] = held["plan"], shortfalls["plan"]
    return _Traded(world, market, held, costs["plan"], shortfalls, gap)


def _risk(traded: _Traded, strategy: str) -> Float[np.ndarray, "T"]:
    """Each factor counts with the variance that its paths show."""
    game, world = traded.market.agent.game, traded.world
    basket = traded.market.agent.basket
    rates = np.sum(np.diff(world.factors, axis=1) ** 2, axis=1).mean(axis=0) / game.horizon
    of_factors = Factored(np.zeros(game.asset_count), basket.exposures.T * np.sqrt(rates))
    each = sum(
        traded.market.variance(traded.held[strategy], x) for x in (basket.covariance, of_factors)
    )
    return np.sqrt(np.cumulative_sum(each[::-1], include_initial=True)[::-1])  # pyright: ignore


def _in_lots(
    planner: BasketPlanner, believed: _Traded, rows: Intervals, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The trades, the lots, and any notes on them."""
    expected, lot = believed.held["plan"].mean(axis=0), planner.agent.terms.lot
    sizes = np.where(order, np.abs(order), np.abs(expected).max(axis=1))
    lot = np.broadcast_to(lot or list(map(lots.usual_lot, sizes)), order.shape)
    held = interpolated(expected, believed.world.free.time, rows.time)
    leeway = _NEARLY * np.minimum(lot, 1)  # Rounding each cap down would add up to a real delay.
    trades, notes = lots.in_lots(planner.limits._replace(order=order), rows.time, held, lot, leeway)
    return trades, lot, notes


def _gap(believed: _Traded, trades: Float[np.ndarray, "D N"], rows: Intervals) -> float | None:
    """The plan's, with what rounding it to lots has lost."""
    if believed.gap is None:
        return None
    held = believed.held["plan"][..., :1] + np.cumsum(trades, axis=1)[:, np.diff(rows.time) > 0]
    rounded = np.concatenate([believed.held["plan"][..., :1], held], axis=-1)
    lost = believed.plan.objective - believed.market.costs(rounded, False).objective
    return believed.gap + max(float(lost.sum()), 0.0)


def _result(
    planner: BasketPlanner, believed: _Traded, true: _Traded, rows: Intervals, stated: Game
) -> BasketSchedule:
    game, k = agent = planner.agent
    time, hours, limits = believed.world.free.time, rows.hours, planner.limits
    ends = np.broadcast_arrays(stated.inventory_mean[k], rules.final_target(stated, k))
    order = np.array(list(map(lots.as_written, *ends)))
    trades, lot, on_lots = _in_lots(planner, believed, rows, order)
    plan = believed.held["plan"].mT + agent.final
    is_certain = len(plan) == 1
    band = [plan[0]] * len(QUANTILES) if is_certain else np.quantile(plan, QUANTILES, axis=0)
    return BasketSchedule(
        population=game.names[k],
        order=order,
        arrival_price=agent.basket.price,
        time=time,
        inventory=plan.mean(axis=0),
        inventory_error=np.zeros_like(plan[0]) if is_certain else standard_error(plan),
        band=dict(zip(QUANTILES, band, strict=True)),
        paths=plan,
        benchmarks={
            n: x.mean(0).T + agent.final for n, x in without(believed.held, "plan").items()
        },
        trade_time=rows.time,
        trades=trades.T,
        lot=lot,
        max_rate=limits.max_rate,
        one_way=limits.one_way,
        completes=bool(np.all(np.abs(order + trades.sum(axis=1)) < lot / 2)),
        costs={"belief": believed.shortfalls, "truth": true.shortfalls},
        clock=hours and (hours.start, hours.end),
        notes=(*planning_notes(planner, believed.shortfalls), *on_lots),
        status=Status(max(believed.world.status, true.world.status)),
        target=game._targets and np.asarray(game._targets.at(time / agent.horizon))[:, k],
        benchmark=agent.terms.benchmark,
        _hours=hours,
        _times_on_clock=rows.on_clock,
        assets=game.assets,
        cost_by_name={name: x.mean(axis=0) for name, x in believed.plan.parts.items()},
        risk={name: _risk(believed, name) for name in ("plan", ALONE)},
        gap=_gap(believed, trades, rows),
    )
