"""What a basket's agent meets, and what its trades cost there."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from mfgjax.execution.agent import Agent, in_numpy
from mfgjax.execution.forecast import Free
from mfgjax.execution.limits import Amounts
from mfgjax.execution.shortfall import TAIL, Costs, Market, Shortfall
from mfgjax.game import factors, rules
from mfgjax.game.factored import diagonal_of, is_diagonal
from mfgjax.game.matrices import Matrix
from mfgjax.game.targets import Line
from mfgjax.market import ledger
from mfgjax.market.ledger import Ends, Trajectory
from mfgjax.market.paths import Paths
from mfgjax.market.simulate import simulate
from mfgjax.solver import Equilibrium

_MOST_PATHS, _HOLDINGS = 1000, 1500  # By default there are about so many paths times names,
_FEWEST_JUDGED, _FEWEST_FITTED = 32, 100  # and no fewer paths than these.


def is_alone(agent: Agent) -> bool:
    """Whether no factor or rival moves its prices, and it must end with nothing."""
    game, k = agent
    impacts = game.permanent_impact, game.true_permanent_impact, game.transient_impact
    is_felt = any(np.any(x) for x in jax.tree.leaves(impacts))
    has_others = rules.own_share(game) != 1
    closes = np.isinf(game.terminal_penalty[k]).all() and not np.any(agent.final)
    return bool(closes and not game._factors and not (is_felt and has_others))


def usual_paths(agent: Agent) -> int:
    """With no factor, all are the same."""
    game = agent.game
    return (
        int(np.clip(_HOLDINGS // game.asset_count, _FEWEST_JUDGED, _MOST_PATHS))
        if game._factors
        else 2
    )


def features(
    agent: Agent, states: list[tuple[Any, Any]], inventory: Amounts, displacement: Amounts
) -> Float[np.ndarray, "*P F"]:
    """Each factor's price and the agent's belief about it, and the crowd's exposure to each."""
    basket = agent.basket
    crowd = np.concatenate([inventory, displacement], axis=-2) @ basket.exposures.T
    own = [x for price, beliefs in states for x in (price[..., None], beliefs[..., agent.k, :])]
    return np.concatenate([*own, crowd.reshape(*crowd.shape[:-2], -1)], axis=-1)


def free_on(agent: Agent, paths: Paths) -> Free:
    time, held, displacement = in_numpy((paths.time, paths.inventory, paths.displacement))
    states = [in_numpy((paths.factors[x], paths.beliefs[x])) for x in factors.names(agent.game)]
    holding = (held[:, :, agent.k] - agent.final).mT
    return Free(time, holding, features(agent, states, held, displacement))


def sample(eq: Equilibrium, agent: Agent, key: Array, paths: int, steps: int | None) -> Free:
    """For a forecast: as `Free.for_forecast`."""
    key, paths = jax.random.fold_in(key, 2**31 - 1), max(paths, _FEWEST_FITTED * bool(eq.tables))
    return free_on(agent, simulate(eq, key=key, paths=paths, steps=steps, under=agent.k))


class BasketMarket(Market):
    """Prices, drifts and costs have an axis for the names. The moves that no factor explains are
    left out of the prices, and their variance is added to a shortfall's."""

    def _read_game(self, permanent: Any, others: Amounts, bought: Amounts) -> Amounts:
        game, k = self.agent
        self.own_lambda, self.phi = Matrix(permanent), Matrix(game.running_penalty[k])
        aims = game._targets and game._targets.at(self.time / self.agent.horizon)[:, k].T
        self.target = None if aims is None else Line(*Ends.of(aims), missed=0.0)  # pyright: ignore
        return self.own_lambda * ledger.mixed(others, bought)

    def _from_beside(self, trades: Amounts) -> Any:
        if is_diagonal(a := self.agent.game.temporary_impact[self.agent.k]):
            return 0.0
        root = self.agent.over(self.agent.game.liquidity, self.time) ** -0.5
        return Matrix(a - np.diag(diagonal_of(a)), root) * trades

    def variance(
        self, held: Float[np.ndarray, "P D T"], covariance: Any
    ) -> Float[np.ndarray, "T-1"]:
        """What each step adds to that of the shortfall."""
        apart = held - self.agent.holding_for(self.agent.terms.benchmark, self.time)
        each = ledger.running_penalty(
            Matrix(covariance), Trajectory.even(Ends.of(apart), self.h), self.h
        )
        return each.sum(axis=1).mean(axis=0).clip(0)

    def shortfall(self, held: Amounts, costs: Costs, plan: Costs, notional: float) -> Shortfall:
        """Its tail is that of a normal law."""
        from scipy.special import ndtri

        found = Shortfall.of(_summed(costs), _summed(plan), notional)
        std = float(np.sqrt(found.std**2 + self.variance(held, self.agent.basket.covariance).sum()))
        return dataclasses.replace(found, std=std, tail=found.mean + float(ndtri(TAIL)) * std)


def _summed(costs: Costs) -> Costs:
    """Over the names. A path that is certain counts twice, so that its error is zero."""
    paths = max(2, *map(len, jax.tree.leaves(costs)))

    def total(values: Amounts) -> Amounts:
        return np.broadcast_to(values.sum(axis=1), paths)

    parts = {name: total(x) for name, x in costs.parts.items()}
    return Costs(parts, total(costs.martingale), total(costs.objective))
