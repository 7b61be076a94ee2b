"""A plan for one agent's order, and what it will cost."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
from jaxtyping import Array, Float

from mfgjax.execution import lots
from mfgjax.execution.agent import Agent, in_numpy
from mfgjax.execution.baskets import schedule as baskets
from mfgjax.execution.benchmarks import AT_ONE_RATE, Benchmarks, within
from mfgjax.execution.forecast import Free
from mfgjax.execution.given import believed_paths, by_symbol, equilibrium, game_of, is_right
from mfgjax.execution.intervals import Intervals, order_hours
from mfgjax.execution.limits import Limits
from mfgjax.execution.planner import Planner
from mfgjax.execution.result import QUANTILES, Schedule, planning_notes
from mfgjax.execution.shortfall import Market, Shortfall
from mfgjax.foundations import checks
from mfgjax.foundations.arrays import standard_error
from mfgjax.foundations.errors import InputError, SolverError
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.seeds import random_key
from mfgjax.foundations.tables import without
from mfgjax.game import Game, Parameters, rules
from mfgjax.game.order import Terms, terms_for
from mfgjax.linear import Mesh
from mfgjax.linear.agent import offsets
from mfgjax.market.paths import Paths
from mfgjax.market.simulate import Simulation, simulate
from mfgjax.prices.clock import span_after
from mfgjax.prices.hours import Hours
from mfgjax.solver import Equilibrium, Status

_PATHS = 1000


class _Traded(NamedTuple):
    """Each strategy, on the paths of one measure."""

    time: Float[np.ndarray, "T"]
    held: dict[str, Float[np.ndarray, "P T"]]
    costs: dict[str, Shortfall]
    status: int


def schedule(
    eq: Equilibrium | Game,
    population: int | str,
    *,
    key: Array | int,
    paths: int | None = None,
    steps: int | None = None,
    **terms: Unpack[Terms],
) -> Schedule:
    """Plan the order of one agent, while all others keep their equilibrium strategies.

    The order runs from the population's `inventory_mean` to its final target, which is zero unless
    it is given. With no limits, spread or exponent, the plan is the equilibrium's. With no signal
    it is the exact optimum. Otherwise the agent plans again about fifty times, on what it then
    expects. It cannot be traced or differentiated.

    Args:
        eq: The equilibrium, or its game. A basket's game is solved only if a rival or a signal
            needs that.
        population: The trader's population, by name or position.
        key: Seeds the paths. They are those of `simulate`, with the same key and sizes.
        paths: The number of paths. The default is 1000, and fewer for a basket of more than one
            name.
        steps: The number of equal steps in time. The default suits the game's time scales.
        terms: Any fields of an `Order`, which override the game's own. Here `clock` may also be the
            times of day at the start and the end, such as ("09:30", "16:00"). In a game with no
            time unit, a clock's day is the horizon.

    Returns:
        A `Schedule`: the plan, its trades, and its costs beside those of other strategies. For
        a basket it is a `BasketSchedule`.

    Raises:
        InputError: An argument cannot be used, or the order cannot be completed within the limits.
        SolverError: `eq` is a solve that failed, or no plan within the limits was found.

    Example:
        >>> import mfgjax
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> plan = mfgjax.schedule(eq, "sellers", key=0, lot=1, intervals=4)
        >>> plan.completes, float(plan.trades.sum())
        (True, -100.0)
    """
    stated, key = game_of(eq), random_key(key)
    paths = paths if paths is None else checks.count("paths", paths, 2)
    k, horizon = stated.index(population), float(stated.horizon)
    pair = terms.pop("clock") if isinstance(terms.get("clock"), list | tuple) else None
    game, _ = agent = Agent.of(stated, k, terms_for(stated.order, k, by_symbol(stated, terms)))
    hours = order_hours(agent.terms, "clock" in terms, horizon) if pair is None else _between(pair)
    if game.basket:
        return baskets.schedule(eq, agent, hours, key, paths, steps)
    eq, paths = equilibrium(eq), paths or _PATHS
    limits, intervals = Limits.of(agent), agent.terms.intervals
    rows = Intervals.of(1 if intervals is None else intervals, hours, horizon)

    paths_believed = believed_paths(Simulation.of(eq, key, paths, under=k), steps, limits, rows)
    steps = len(paths_believed.time) - 1
    free = Free.of(game, k, paths_believed)
    sample = free if agent.terms._is_plain else Free.for_forecast(eq, k, key, paths, steps)
    planner = Planner.of(agent, sample)
    planner.limits.require_room()

    others = Benchmarks.of(planner).at(free.time)
    true = believed = _traded(eq, planner, others, paths_believed, free, game.permanent_impact[k])
    if not is_right(game, k):
        drawn = simulate(eq, key=key, paths=paths, steps=steps)
        free = Free.of(game, k, drawn)
        true = _traded(eq, planner, others, drawn, free, game.true_permanent_impact)
    rows = Intervals.of(steps, hours, agent.horizon) if intervals is None else rows
    order = lots.as_written(eq.game.inventory_mean[k], rules.final_target(eq.game, k))
    return _result(planner, believed, true, rows, order)


def _between(times: Sequence[Any]) -> Hours:
    if len(times) != 2:
        raise InputError(f'clock = {checks.show(times)} must be like ("09:30", "16:00")')
    return Hours((span_after(0, ("clock", "clock"), times),))


def _result(
    planner: Planner, believed: _Traded, true: _Traded, rows: Intervals, order: float
) -> Schedule:
    game, k = agent = planner.agent
    limits, time, hours = planner.limits._replace(order=order), believed.time, rows.hours
    expected = believed.held["plan"].mean(axis=0)
    lot = float(agent.terms.lot or lots.usual_lot(abs(order) or np.abs(expected).max()))
    trades, on_lots = lots.in_lots(limits, rows.time, np.interp(rows.time, time, expected), lot)
    plan, others = believed.held["plan"] + agent.final, without(believed.held, "plan")
    return Schedule(
        population=game.names[k],
        order=order,
        arrival_price=float(game.market.price),
        time=time,
        inventory=plan.mean(0),
        inventory_error=standard_error(plan),
        band=dict(zip(QUANTILES, np.quantile(plan, QUANTILES, axis=0), strict=True)),
        paths=plan,
        benchmarks={name: x.mean(0) + agent.final for name, x in others.items()},
        trade_time=rows.time,
        trades=trades,
        lot=lot,
        max_rate=limits.max_rate,
        one_way=limits.one_way,
        completes=bool(abs(order + trades.sum()) < lot / 2),
        costs={"belief": believed.costs, "truth": true.costs},
        clock=hours and (hours.start, hours.end),
        notes=(*planning_notes(planner, believed.costs), *on_lots),
        status=Status(max(believed.status, true.status)),
        target=game._targets and np.asarray(game._targets.at(time / agent.horizon))[:, k],
        benchmark=agent.terms.benchmark,
        _hours=hours,
        _times_on_clock=rows.on_clock,
    )


def _traded(
    eq: Equilibrium, planner: Planner, others: dict, paths: Paths, free: Free, permanent: Any
) -> _Traded:
    """On these paths, where lambda is `permanent`. The `others` hold the same on every path."""
    game, k = planner.agent
    held = {"plan": planner.holdings(free)} | others
    if planner.limits.exist:
        left = np.asarray(_distance_left(eq._parameters, len(free.time) - 1), float)[:, k]
        with contextlib.suppress(SolverError):  # A low exponent may make its trades astronomical.
            unlimited = planner.without_limits().holdings(free)
            held["clipped"] = within(planner.limits, free.time, left, unlimited)
            held["free"] = unlimited
    held = {name: np.broadcast_to(x, free.holding.shape) for name, x in held.items()}

    price, inventory, drift = in_numpy((paths.unimpacted_price, paths.inventory, paths.drift))
    market = Market(
        planner.agent,
        planner.tariff,
        permanent,
        free.time,
        price,
        inventory,
        drift,
        planner.agent.terms.benchmark,
    )
    costs = {name: market.costs(x, name in AT_ONE_RATE) for name, x in held.items()}
    if "free" in costs and Shortfall.of(costs["free"], costs["plan"], 0).plan_advantage > 0:
        # Neither plan is quite the optimum, and one that keeps the limits is open to both.
        held["free"], costs["free"] = held["plan"], costs["plan"]
    notional = abs(planner.limits.order * float(game.market.price))
    shortfalls = {name: Shortfall.of(x, costs["plan"], notional) for name, x in costs.items()}
    return _Traded(free.time, held, shortfalls, int(paths.status))


@compiled("steps")
def _distance_left(game: Parameters, steps: int) -> Float[Array, "T K"]:
    """Of each share by which an agent starts above its population's mean."""
    return offsets(game, Mesh.even(steps)).inventory
