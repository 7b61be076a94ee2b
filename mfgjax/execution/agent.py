"""One agent's own costs, and what a departure from its equilibrium trading loses."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.tracing import is_traced
from mfgjax.game import Game, liquidity, rules
from mfgjax.game.basket import Basket
from mfgjax.game.factored import diagonal_of
from mfgjax.game.liquidity import Liquidity
from mfgjax.game.order import Order, benchmark_holding
from mfgjax.market import decay, ledger
from mfgjax.market.ledger import Ends, Trajectory, Venue

_STIFFEST = 1e7  # Psi T / a. A larger penalty changes no trade, and would swamp the other costs.


def in_numpy(tree: Any) -> Any:
    """With its numbers in float64, whatever JAX's precision."""

    def convert(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf if leaf.dtype == bool else leaf.astype(float)

    if is_traced(tree):
        raise InputError(
            "schedules, limits and fills are worked out in NumPy, so they cannot be used under "
            "jit, vmap or grad. To leave out a game's own: game.replace(order=None)"
        )
    return jax.tree.map(convert, tree)


class Agent(NamedTuple):
    """An agent of population k. In the mean-field limit it moves no price.

    In a basket, each of its amounts has an entry for each name, before any axis of time.
    """

    game: Game  # It is `in_numpy`.
    k: int

    @staticmethod
    def of(game: Game, k: int, terms: Order) -> "Agent":
        terms._check_shapes(game.per_asset)
        return Agent(with_fields(in_numpy(game), order=terms), k)

    @property
    def terms(self) -> Order:
        return self.game.order or Order()

    @property
    def basket(self) -> Basket:
        assert self.game.basket is not None
        return self.game.basket

    @property
    def horizon(self) -> float:
        return float(self.game.horizon)

    @property
    def final(self) -> Any:
        """Its final target."""
        return rules.final_target(self.game, self.k)

    @property
    def order(self) -> Any:
        """Positive for a sale."""
        return self.game.inventory_mean[self.k] - self.final

    @property
    def own_cost(self) -> Any:
        """a, without a basket's cross terms."""
        cost = rules.own_cost(self.game)[self.k]
        return diagonal_of(cost) if self.game.per_asset else cost

    def urgency(self, t: float) -> float:
        """The rate at which it closes its distance from the equilibrium."""
        cost = self.own_cost / liquidity.at(self.game, np.array(t))
        return float(np.sqrt(self.game.running_penalty[self.k] / cost))

    def over(self, curve: Any, time: Float[np.ndarray, "*P T"]) -> Float[np.ndarray, "*P T-1"]:
        """The integrals of a curve over equal slices of the horizon."""
        return liquidity.own_integrals(curve, self.horizon, time)

    def holding_for(
        self, benchmark: str, time: Float[np.ndarray, "T"]
    ) -> Float[np.ndarray, "*D T"]:
        """That which gets the benchmark's price, if the volume follows the liquidity."""
        return (self.order * benchmark_holding(benchmark, self.over(self.game.liquidity, time).T)).T

    def parts_of_volume(self, time: Float[np.ndarray, "*P T"]) -> Float[np.ndarray, "*P T-1"]:
        """Of the horizon's, those that are expected between each time and the next."""
        curve = self.game.liquidity / self.game.liquidity.mean(axis=0)
        return self.over(curve, time) / self.horizon

    def friction(self, edges: Float[np.ndarray, "N+1"]) -> Float[np.ndarray, "N"]:
        """The cost of buying one share at a constant rate between each edge and the next."""
        own_cost = rules.own_cost(self.game)[self.k]
        alone = Venue(own_cost, 0.0, Liquidity.between(self.game, edges), np.diff(edges))
        return alone.cost(1.0, at_one_rate=True)

    def loss(
        self, h: Float[np.ndarray, "N"], friction: Float[np.ndarray, "N"], finishes: bool
    ) -> Float[np.ndarray, "Z Z"]:
        """H, for which a departure from the equilibrium loses z' H z / 2 of the objective.

        N cells of time have the lengths h, and this `friction`. z holds the extra trade in each,
        then the present extra holding D, then the present extra displacements W. The equilibrium
        is the agent's optimum, so no term is of first order, and neither the signal nor the crowd
        enters. The loss is

            integral of (a D'^2 / liquidity + phi D^2 + W D') dt
                + (Psi - lambda / 2) D(T)^2 - W(T) D(T).
        """
        game = self.game

        # Each quantity is linear in z, and has its coefficients on the first axis.
        z = np.eye(len(h) + 1 + len(game.resilience))
        trades, holding, displacement = np.split(z, [len(h), len(h) + 1], axis=1)
        held = holding + np.cumulative_sum(trades, axis=1, include_initial=True)
        middle = Ends.of(held).mean
        last = held[:, -1]

        # Over a cell, the running penalty is a square in the middle holding plus one in the trade.
        phi = game.running_penalty[self.k]
        of_holding = ledger.running_penalty(phi, Trajectory.even(Ends(1.0, 1.0), h), h)
        of_trading = ledger.running_penalty(phi, Trajectory.even(Ends(-0.5, 0.5), h), h)
        form = (middle * of_holding) @ middle.T
        form += (trades * (of_trading + friction)) @ trades.T
        form += self._terminal_weight(finishes) * np.outer(last, last)

        if len(game.resilience):
            flow = float(rules.own_share(game)) * trades
            path = decay.along(game, displacement.T, flow, h)
            mean = decay.mean(game, path[..., :-1], flow, h).sum(axis=0)
            form += trades @ mean.T - np.outer(last, path[..., -1].sum(axis=0))
        return form + form.T

    def _terminal_weight(self, finishes: bool) -> float:
        """That of D(T)^2 in the loss."""
        game, k = self.game, self.k
        share = rules.own_share(game)
        usual = rules.own_cost(game)[k] / game.horizon
        if finishes:  # D(T) is then given, so any value will do that keeps H positive.
            return float(usual + share * game.transient_impact.sum())
        psi = min(game.terminal_penalty[k], _STIFFEST * usual)
        return float(psi - share * game.permanent_impact[k, k] / 2)
