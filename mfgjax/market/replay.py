"""The filters and the equilibrium along observed prices, all at once or one price at a time."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import (
    Either,
    Scalar,
    epsilon,
    joined,
    take,
    where,
)
from mfgjax.foundations.blocks import split
from mfgjax.foundations.errors import AccuracyWarning, InputError, SolverError
from mfgjax.foundations.modules import Module, with_fields
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.programs import compiled, on_device, on_host, staged
from mfgjax.foundations.tables import Part, Table, by_entry, long
from mfgjax.foundations.tracing import concrete, is_eager, is_traced
from mfgjax.game import State, liquidity, rules
from mfgjax.game.liquidity import Liquidity
from mfgjax.linear import Transition, transitions
from mfgjax.market import decay, ledger
from mfgjax.market.crowd import Crowd, G1Rows, Strategy
from mfgjax.market.ledger import Ends, Venue
from mfgjax.models import recorded
from mfgjax.solver import Equilibrium, Solution, dynamics
from mfgjax.solver.solution import PAST_HORIZON, decouplings
from mfgjax.solver.status import validity

POSITION = "inventory", "profit", "twap_inventory", "twap_profit"
_NEWTON_STEPS = 8
_BLOCK, _FEWEST_BREAKPOINTS = 64, 16  # Prices go through one program, so many at a time.
_ROUNDINGS = 1e3  # A price is matched to within so many.


class Replay(Printed, Module):
    """Each population's mean trading along observed prices.

    From `replay`, every field has time as its first axis. From `start_trading` and `step`, it
    holds one moment. For a trader with limits or fills, its own inventory, rate and profit stand
    in place of its population's.

    Attributes:
        time: Time since the start, in the game's units.
        price: S, the price with impact.
        unimpacted_price: F, the price without it.
        beliefs: Each population's filter. For an `ObservedSignal`, it is the signals.
        inventory: Each population's mean inventory.
        rate: Each population's mean trading rate from now on.
        profit: The change in cash plus inventory marked at S, before penalties. Each step's
            trade is filled at the S that ends the step, plus temporary impact.
        twap_inventory: The inventory of an agent who trades evenly from the same start to its
            final target at T.
        twap_profit: That agent's profit, while all others trade as they do. In a finite game its
            own trades move the price.
        unfamiliar: Whether the state is outside the region on which the solution was fitted.
        displacement: Y, the part of S - F that is decaying, for each rate of decay.
        liquidity: The game's liquidity from now on.
        target: What each population aims to hold, or None in a game without targets.
        names: The populations' names.
    """

    time: Float[Array, "*T"]
    price: Float[Array, "*T"]
    unimpacted_price: Float[Array, "*T"]
    beliefs: Float[Array, "*T K J"]
    inventory: Float[Array, "*T K"]
    rate: Float[Array, "*T K"]
    profit: Float[Array, "*T K"]
    twap_inventory: Float[Array, "*T K"]
    twap_profit: Float[Array, "*T K"]
    unfamiliar: Bool[Array, "*T"]
    _g1: Float[Array, "*T Y"]
    displacement: Float[Array, "*T M"]
    #: What that agent's departure from the equilibrium adds to the displacements.
    _twap_displacement: Float[Array, "*T M K"]
    liquidity: Float[Array, "*T"]
    target: Float[Array, "*T K"] | None
    names: tuple[str, ...] = eqx.field(static=True, default=())
    _has_regimes: bool = eqx.field(static=True, default=False)
    _signal: Float[Array, "*T S"] | None = None  # As it was recorded.

    def _is_single(self) -> bool:
        """A batch of moments has the shapes of one path, but its times do not rise."""
        if not super()._is_single():
            return False
        time = np.atleast_1d(np.asarray(concrete(self.time)))
        return time.ndim == 1 and bool(np.all(np.diff(time) > 0))

    def _summary(self) -> list[Part]:
        time, price = np.atleast_1d(self.time), np.ravel(self.price)[-1]
        title = f"At time {time[-1]:.6g}, the price is {price:.6g}"
        title += f", after {len(time):,} prices." if len(time) > 1 else "."
        title += (
            " The state has left the region that was fitted." if np.any(self.unfamiliar) else ""
        )
        return [title, self._position(("rate", *POSITION))]

    def _position(self, columns: Sequence[str] = POSITION) -> Table:
        """A row for each population, at the last price."""
        values = {name: np.atleast_2d(getattr(self, name))[-1] for name in columns}
        return {"population": list(self.names)} | values

    def _tables(self) -> Tables:
        return {"paths": self._rows}

    def _rows(self) -> Table:
        path = self if np.ndim(self.time) else take(jax.tree.map(np.asarray, self), None)
        names = "price", "unimpacted_price", "unfamiliar", "rate", *POSITION, "target"
        values = {name: getattr(path, name) for name in names}
        values |= by_entry("belief", path.beliefs) | by_entry("displacement", path.displacement)
        return long({"time": path.time, "population": path.names}, values)


class Seen(NamedTuple):
    """What was recorded, at one time or at each of T."""

    price: Float[Array, "*T"]
    signal: Float[Array, "*T S"] | None

    @staticmethod
    def of(eq: Equilibrium, price: Any, signal: Any, *times: int) -> "Seen":
        """From a user's arguments."""
        price = checks.on_host("price", price, times)
        return Seen(price, recorded.checked(eq.game.market, signal, *times))


def start(eq: Equilibrium, seen: Seen) -> Replay:
    recorded.require_changes(eq.game.market)
    now = _start(eq._solution, seen)
    _report(now)
    return with_fields(now, names=eq.game.names)


def rehearse(eq: Equilibrium, now: Replay, seen: Seen, impacted: bool) -> None:
    """Compile `step`, so that no price has to wait for that."""
    if is_eager():
        _step(eq._solution, with_fields(now, names=()), now.time, seen, impacted)


def step(eq: Equilibrium, now: Replay, time: ArrayLike, seen: Seen, impacted: bool) -> Replay:
    time = checks.on_host("time", time, ())
    if not is_traced(both := [now.time, time]):
        check_times(eq, np.array(both))
    later = _step(eq._solution, with_fields(now, names=()), time, seen, impacted)
    _report(later, warn=not np.all(concrete(now.unfamiliar)))
    return with_fields(later, names=eq.game.names)


def checked_path(eq: Equilibrium, time: Any, price: Any, signal: Any) -> tuple[Array, Seen]:
    time = checks.on_host("time", time)
    if time.ndim != 1 or len(time) < 2:
        raise InputError(f"time has shape {time.shape}, but must list at least two times")
    checks.require("time", time, lambda t: t[0] == 0, "a list that starts at 0")
    check_times(eq, time)
    return time, Seen.of(eq, price, signal, len(time))


def along(
    eq: Equilibrium, time: Float[Either, "T"], seen: Seen, impacted: bool, warn: bool = True
) -> Replay:
    recorded.require_changes(eq._parameters.market)
    time, seen = on_host((time, seen))
    first = _start(eq._solution, take(seen, 0))
    walk = functools.partial(_walk, eq._solution, impacted, _breakpoints_nearby(eq, time))
    _, later = split(take((time, seen), slice(1, None)), _BLOCK).scan(walk, first)
    result = joined(take(on_host(first), None), later.whole())
    _report(result, warn)
    return on_device(with_fields(result, names=eq.game.names))


def _breakpoints_nearby(eq: Equilibrium, time: Float[Either, "T"]) -> int | None:
    """A power of four, which no block of these times has more breakpoints than."""
    if not is_eager():
        return None
    ends = np.append(np.asarray(time)[::_BLOCK], time[-1]) / float(eq.game.horizon)
    most = np.diff(eq._flows.system.piece_of(ends)).max() + 2  # Rounding may move one at each end.
    return 4 ** math.ceil(math.log(max(most, _FEWEST_BREAKPOINTS), 4))


def check_times(eq: Equilibrium, time: Float[ArrayLike, "T"]) -> None:
    checks.require("time", time, lambda t: np.diff(t) > 0, "strictly rising")
    if (horizon := concrete(eq.game.horizon)) is not None:
        within = f"no later than the horizon, {float(horizon):g}"
        checks.require("time", time, lambda t: t <= horizon * PAST_HORIZON, within)


def _report(result: Replay, warn: bool = True) -> None:
    rate, unfamiliar = concrete(result.rate), concrete(result.unfamiliar)
    if rate is None or unfamiliar is None:
        return
    if not np.isfinite(rate).all():
        raise SolverError(
            "no un-impacted price explains these prices under this game: check its permanent "
            "impact and units, or take the prices as un-impacted"
        )
    if warn and unfamiliar.any():
        first = np.ravel(np.asarray(concrete(result.time)))[np.argmax(unfamiliar)]
        warnings.warn(
            f"from t = {first:g} the state is at times outside the region on which the solution "
            "was fitted, so trades there are extrapolated. Check that the game's price, units and "
            "model suit these prices",
            AccuracyWarning,
            stacklevel=4,
        )


@staged()
def _start(solution: Solution, seen: Seen) -> Replay:
    return _open(solution, decouplings(solution.flows, np.zeros((), jnp.result_type(float))), seen)


@compiled()
def _open(solution: Solution, decoupling: Array, seen: Seen) -> Replay:
    game, strategy = solution.game, Strategy.of(solution)
    at = take(strategy.at(jnp.zeros(1), decoupling[None]), 0)
    state = State(seen.price, jax.vmap(recorded.opening, (0, None))(game.beliefs, seen.signal))
    held = game.inventory_mean * validity(solution.status)
    crowd = strategy.holding(transitions.standing(strategy.system, decoupling), at, [state], held)
    return Replay(
        time=jnp.zeros(()),
        price=seen.price,
        unimpacted_price=seen.price,
        beliefs=state.beliefs,
        inventory=held,
        rate=crowd.unit_rate * game.liquidity[0],
        profit=jnp.zeros(game.size),
        twap_inventory=held,
        twap_profit=jnp.zeros(game.size),
        unfamiliar=solution.tables[0].basis.is_unexpected(game, jnp.zeros(()), state),
        _g1=crowd.g1,
        displacement=crowd.displacement,
        _twap_displacement=jnp.zeros((len(game.resilience), game.size)),
        liquidity=game.liquidity[0],
        target=game._targets and game._targets.at(np.zeros(())),
        _has_regimes=game.market._regimes() > 0,
        _signal=seen.signal,
    )


def _respond(
    solution: Solution, now: Replay, transition: Transition, at: G1Rows, seen: Seen, impacted: bool
) -> tuple[Scalar, tuple[State, Crowd]]:
    """S, the state and the crowd, after a transition that ends with what is `seen`."""
    game = solution.game
    earlier = State(now.unimpacted_price, now.beliefs)
    unit_rate = now.rate / liquidity.at(game, now.time)
    before = Crowd(now._g1, now.inventory, now.displacement, unit_rate)

    def outcome(change: Scalar) -> tuple[Scalar, tuple[State, Crowd]]:
        observation = recorded.observation(game.market, change, now._signal, seen.signal)
        state, _ = dynamics.advance(game, transition.start, transition.length, earlier, observation)
        crowd = Strategy.of(solution).after(before, transition, at, [state])
        bought = crowd.inventory - game.inventory_mean
        impact = ledger.price_impact(game, game.true_permanent_impact, bought, crowd.displacement)
        return state.price + impact, (state, crowd)

    if not impacted:
        return outcome(seen.price - now.unimpacted_price)

    # The step's own trades depend on the change in F that is sought, so Newton's method finds it.
    def newton(change: Scalar, _: None) -> tuple[Scalar, Scalar]:
        price, slope = jax.jvp(lambda x: outcome(x)[0], (change,), (jnp.ones_like(change),))
        return change - (price - seen.price) / slope, price - seen.price

    change, misses = jax.lax.scan(newton, seen.price - now.price, length=_NEWTON_STEPS)
    close = epsilon() ** 0.5 * jnp.abs(change) + _ROUNDINGS * epsilon() * jnp.abs(seen.price)
    return outcome(jnp.where(jnp.abs(misses[-1]) <= close, change, jnp.nan))


def _advance(
    solution: Solution, now: Replay, transition: Transition, at: G1Rows, seen: Seen, impacted: bool
) -> Replay:
    game = solution.game
    t, h = at.t, transition.length
    price, (state, crowd) = _respond(solution, now, transition, at, seen, impacted)
    held = Ends(now.inventory, crowd.inventory)
    step_liquidity = take(Liquidity.between(game, jnp.stack([now.time, t])), 0)
    venue = Venue.of(game, slice(None), held.change, held.change, step_liquidity, h)
    profit = venue.profit(held, price - now.price, at_one_rate=False)

    # In a finite game, the TWAP agent's departure from the equilibrium moves its price.
    order = game.inventory_mean - rules.final_target(game)
    twap = Ends(now.twap_inventory, rules.final_target(game) + order * (1 - t / game.horizon))
    departure = twap.change - held.change
    added = decay.after(game, now._twap_displacement, rules.own_share(game) * departure, h)
    decaying = added - now._twap_displacement
    impact = ledger.own_impact(game, game.true_permanent_impact, departure, decaying)
    twap_profit = venue.profit(twap, price - now.price + impact, at_one_rate=True)
    return dataclasses.replace(
        now,
        time=t,
        price=price,
        unimpacted_price=state.price,
        beliefs=state.beliefs,
        inventory=crowd.inventory,
        rate=crowd.unit_rate * liquidity.at(game, t),
        profit=now.profit + profit,
        twap_inventory=twap.after,
        twap_profit=now.twap_profit + twap_profit,
        unfamiliar=solution.tables[0].basis.is_unexpected(game, t, state),
        _g1=crowd.g1,
        displacement=crowd.displacement,
        _twap_displacement=added,
        _signal=seen.signal,
        liquidity=liquidity.at(game, t),
        target=game._targets and game._targets.at(t / game.horizon),
    )


@compiled("impacted")
def _step(solution: Solution, now: Replay, time: Scalar, seen: Seen, impacted: bool) -> Replay:
    return _walk(solution, impacted, None, now, take((time, seen), None))[0]


@compiled("impacted", "nearby")
def _walk(
    solution: Solution, impacted: bool, nearby: int | None, now: Replay, rows: tuple[Either, Seen]
) -> tuple[Replay, Replay]:
    """The moment after the last price, and after each. A repeated time changes nothing."""
    times, seen = jnp.asarray(rows[0]), rows[1]
    at_times, steps = transitions.on_times(solution.flows, jnp.append(now.time, times), nearby)

    @jax.checkpoint  # pyright: ignore
    def step(now: Replay, given: tuple[Transition, G1Rows, Seen]) -> tuple[Replay, Replay]:
        later = where(given[0].length == 0, now, _advance(solution, now, *given, impacted))
        return later, later

    return jax.lax.scan(step, now, (steps, Strategy.of(solution).at(times, at_times[1:]), seen))
