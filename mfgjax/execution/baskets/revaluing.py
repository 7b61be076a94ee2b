"""A desk's basket at other prices, volumes or risks. Its costs stay the same in basis points for
each share of the volume, and each trader keeps its urgency."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from mfgjax.execution.agent import Agent
from mfgjax.foundations.modules import with_fields
from mfgjax.game import Game, risk
from mfgjax.game.factored import Factored, diagonal_of, stacked
from mfgjax.game.order import VWAP, Order, targets

PerName = Float[np.ndarray, "D"]


def at_prices(agent: Agent, price: PerName) -> Agent:
    game, terms = agent.game, agent.terms
    basket = agent.basket
    ratio = price / basket.price
    exposed = tuple(with_fields(x, exposure=ratio * x.exposure) for x in basket.factors)
    covariance = Factored.of(basket.covariance).scaled(ratio**2)
    market = with_fields(basket, price=price, covariance=covariance, factors=exposed)
    later = with_fields(_with_impacts(game, ratio, ratio), market=market)
    later = _keeping_urgency(game, later, lambda phi: phi.scaled(ratio**2))
    return _with_terms(agent, later, spread=ratio * terms.spread, alpha=ratio * terms.alpha)


def with_volume(agent: Agent, volume: PerName, curve: Float[np.ndarray, "L D"]) -> Agent:
    """A name for which they are NaN keeps what it had."""
    game, terms, old = agent.game, agent.terms, agent.game.liquidity
    volume = np.where(np.isnan(volume), terms.expected_volume, volume)
    liquidity, thinner = (
        np.where(np.isnan(curve), old, old.mean(axis=0) * curve),
        terms.expected_volume / volume,
    )
    later = with_fields(_with_impacts(game, thinner**terms.exponent, thinner), liquidity=liquidity)
    if game.order and game.order.benchmark == VWAP and game._targets:
        knots = targets(VWAP, game.inventory_mean[0], liquidity)["target"]
        later = with_fields(
            later, _targets=with_fields(game._targets, knots=(knots, *game._targets.knots[1:]))
        )
    return _with_terms(
        agent, _keeping_urgency(game, later, lambda phi: phi), expected_volume=volume
    )


def with_risk(agent: Agent, returns: Factored) -> Agent:
    """The penalties follow this covariance of the returns."""
    covariance = returns.scaled(agent.game.market.price**2)
    return _with_terms(agent, _keeping_urgency(agent.game, agent.game, lambda _: covariance))


def _with_terms(agent: Agent, game: Game, **terms: Any) -> Agent:
    own: Order = agent.terms.replace(**terms)
    return Agent.of(game, agent.k, own)


def _each(change: Callable[[int, Factored], Factored], matrices: Any) -> Any:
    changed = [change(k, Factored.of(matrices[k])) for k in range(len(matrices))]
    return stacked(changed, np.stack) if changed else matrices


def _with_impacts(game: Game, passing: PerName, lasting: PerName) -> Game:
    factors = {
        "temporary_impact": passing,
        "permanent_impact": lasting,
        "transient_impact": lasting,
    }
    fields = {n: _each(lambda _, x, f=f: x.scaled(f), getattr(game, n)) for n, f in factors.items()}
    truth = Factored.of(game.true_permanent_impact).scaled(lasting)
    return with_fields(game, true_permanent_impact=truth, **fields)


def _keeping_urgency(old: Game, new: Game, covariance: Callable[[Factored], Factored]) -> Game:
    costs = [diagonal_of(x.temporary_impact) / x.liquidity.mean(axis=0) for x in (old, new)]

    def penalty(k: int, phi: Factored) -> Factored:
        order = np.asarray(old.inventory_mean[k])
        urgency = risk.urgency(phi, order, costs[0][k])
        return risk.running_penalty(covariance(phi), order, costs[1][k], urgency)

    return with_fields(new, running_penalty=_each(penalty, old.running_penalty))
