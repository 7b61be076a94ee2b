"""The equilibrium from which a basket's live trader departs, along the prices that it sees."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.execution import given
from mfgjax.execution.agent import Agent, in_numpy
from mfgjax.execution.baskets import market as markets, revaluing
from mfgjax.execution.baskets.planner import BasketPlanner
from mfgjax.foundations import checks
from mfgjax.foundations.arrays import in_precision, interpolated
from mfgjax.foundations.errors import InputError, SolverError
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.seeds import random_key
from mfgjax.game import Game, factors
from mfgjax.game.factored import diagonal_of
from mfgjax.linear import Flows
from mfgjax.market import observed
from mfgjax.market.replay import Seen
from mfgjax.market.simulate import simulate
from mfgjax.models import recorded
from mfgjax.solver import Equilibrium, Solution

_LEAST_NOISE = 1e-6  # Of the mean variance, for a name that has none of its own.


class Quotes(NamedTuple):
    """What is known at one time, on the game's scale."""

    price: Float[np.ndarray, "D"]
    factors: dict[str, float]  # The prices of those that are quoted.
    signals: dict[str, Any]


class Others(NamedTuple):
    """The populations' means at one time, or nothing for an agent who is alone."""

    agent: Agent
    inventory: Float[np.ndarray, "K D"]
    rate: Float[np.ndarray, "K D"]
    features: Float[np.ndarray, "1 F"]
    certain: tuple[np.ndarray, ...] | None = None  # With no factor: all times, inventories, rates.
    moving: tuple[Solution, Flows, observed.Moment] | None = None

    def at(self, t: float, quotes: Quotes) -> "Others":
        if self.moving is not None:
            solution, flows, now = self.moving
            time, seen = checks.on_host("time", t), _seen(self.agent, quotes)
            return self._following(solution, flows, observed.step(solution, flows, now, time, seen))
        if self.certain is None:
            return self
        time, *paths = self.certain
        inventory, rate = (interpolated(x, time, np.array([t]))[..., 0] for x in paths)
        return self._replace(inventory=inventory, rate=rate)

    def _following(self, solution: Solution, flows: Flows, moment: observed.Moment) -> "Others":
        _, _, states, crowd, rate = in_numpy(moment)
        if not np.isfinite(rate).all():
            raise SolverError("the equilibrium has no rate at these factors' prices: check them")
        each = [(x.price, x.beliefs) for x in states]
        features = markets.features(self.agent, each, crowd.inventory, crowd.displacement)[None]
        return Others(self.agent, crowd.inventory, rate, features, moving=(solution, flows, moment))

    @property
    def own(self) -> tuple[Float[np.ndarray, "1 D"], Float[np.ndarray, "1 D"]]:
        """What the agent's reference holds, and its rate."""
        return self.inventory[self.agent.k, None] - self.agent.final, self.rate[self.agent.k, None]


def priced(agent: Agent, arrival: Float[np.ndarray, "D"]) -> Agent:
    """A desk's prices stand for any day's, and its hedge is by the day's values."""
    is_same = not agent.terms.from_arrival or np.array_equal(arrival, agent.game.market.price)
    return agent if is_same else revaluing.at_prices(agent, arrival)


def opening(
    eq: Equilibrium | Game | None, agent: Agent, quotes: Quotes
) -> tuple[BasketPlanner, Others]:
    """Without `eq`, the agent's own game is solved if that is needed."""
    nobody = np.zeros(agent.game.inventory_mean.shape)
    others = Others(agent, nobody, nobody, np.zeros((1, 0)))
    if markets.is_alone(agent):
        return BasketPlanner.of(agent, None), others
    eq = given.equilibrium(in_precision(with_fields(agent.game, order=None)) if eq is None else eq)
    if agent.game._factors:
        sample = markets.sample(eq, agent, random_key(0), markets.usual_paths(agent), None)
        flows, now = observed.start(eq._solution, _seen(agent, quotes))
        others = others._following(eq._solution, flows, now)
        others.at(agent.horizon / 2, quotes)  # So that no price has to wait for the compiler.
        return BasketPlanner.of(agent, sample), others
    paths = simulate(eq, key=0, paths=1)
    time, *each = in_numpy((paths.time, paths.inventory[0], paths.rate[0]))
    others = others._replace(certain=(time, *(np.moveaxis(x, 0, -1) for x in each)))
    return BasketPlanner.of(agent, markets.free_on(agent, paths)), others.at(0.0, quotes)


def _seen(agent: Agent, quotes: Quotes) -> tuple[Seen, ...]:
    """A factor that is not quoted is read off the names' moves, by weighted least squares."""
    basket = agent.basket
    noise = diagonal_of(basket.covariance)
    weights = (noise + _LEAST_NOISE * (noise.mean() or 1)) ** -0.5
    moves = np.linalg.lstsq(
        (basket.exposures * weights).T, (quotes.price - basket.price) * weights
    )[0]
    found = []
    for factor, move in zip(basket.factors, moves, strict=True):
        with checks.naming(f"factor {factor.name!r}"):
            price = checks.on_host(
                "price", quotes.factors.get(factor.name, factor.model.price + move)
            )
            found.append(
                Seen(price, recorded.checked(factor.model, quotes.signals.get(factor.name)))
            )
    return tuple(found)


def signals_by_factor(agent: Agent, signal: Any) -> dict[str, Any]:
    """From a user's argument. If just one factor observes any, it need not be named."""
    names = factors.names(agent.game)
    if signal is None or (isinstance(signal, dict) and set(signal) <= set(names)):
        return signal or {}
    each = zip(names, factors.views(agent.game), strict=True)
    if len(observing := [name for name, x in each if recorded.signal_count(x.market)]) != 1:
        raise InputError(f"signal must go by factor, and {len(observing)} of them observe any")
    return {observing[0]: signal}
