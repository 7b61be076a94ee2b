"""One agent's own costs, and what a departure from its equilibrium trading loses."""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from mfgjax.execution.limits import Amounts
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import is_traced
from mfgjax.game import Game, rules
from mfgjax.game.liquidity import integrals

T = TypeVar("T")
_STIFFEST = 1e7  # Psi T / a. A larger penalty changes no trade, and would swamp the other costs.


def in_numpy(tree: T) -> T:
    """With its numbers in float64, whatever JAX's precision."""

    def convert(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf if leaf.dtype == bool else leaf.astype(float)

    if is_traced(tree):
        raise InputError(
            "schedules, limits and fills are worked out in NumPy, so they cannot be used under "
            "jit, vmap or grad"
        )
    return jax.tree.map(convert, tree)


def fading(x: Amounts) -> Amounts:
    """The mean of exp(-s) for s from 0 to x."""
    return -np.expm1(-x) / x


class Agent(NamedTuple):
    """An agent of one population. In the mean-field limit it moves no price."""

    game: Game
    k: int
    horizon: float
    liquidity: Float[np.ndarray, "L"]
    cost: float  # For each share, at a rate and a liquidity of 1.
    running_penalty: float
    terminal_penalty: float
    permanent: float  # The impact of one of its shares, as it believes.
    transient: Float[np.ndarray, "M"]
    resilience: Float[np.ndarray, "M"]

    @staticmethod
    def of(game: Game, k: int) -> "Agent":
        """From a game that is `in_numpy`."""
        share = rules.own_share(game)
        return Agent(
            game,
            k,
            float(game.horizon),
            np.asarray(game.liquidity),
            float(rules.own_cost(game)[k]),
            float(game.running_penalty[k]),
            float(game.terminal_penalty[k]),
            float(share * game.permanent_impact[k, k]),
            np.asarray(share * game.transient_impact),
            np.asarray(game.resilience),
        )

    def friction(self, edges: Float[np.ndarray, "N+1"]) -> Float[np.ndarray, "N"]:
        """The cost of a trade that is spread evenly between two edges, over its square."""
        return self.cost * integrals(1 / self.liquidity, self.horizon, edges) / np.diff(edges) ** 2

    def displaced(
        self, wake: Float[np.ndarray, "P M"], bought: Float[np.ndarray, "P"], h: float
    ) -> Float[np.ndarray, "P M"]:
        """The displacements that it has caused, after it buys this much more, evenly."""
        x = self.resilience * h
        return wake * np.exp(-x) + bought[:, None] * self.transient * fading(x)

    def loss(self, edges: Float[np.ndarray, "N+1"], finishes: bool) -> Float[np.ndarray, "Z Z"]:
        """H, for which a departure from the equilibrium loses z' H z / 2 of the objective.

        z holds the extra trade between each edge and the next, then the present extra holding D,
        then the present extra displacements W. The equilibrium is the agent's optimum, so no term
        is of first order, and neither the signal nor the crowd enters. The loss is

            integral of (cost D'^2 / liquidity + phi D^2 + W D') dt
                + (Psi - permanent / 2) D(T)^2 - W(T) D(T).
        """
        h, count = np.diff(edges), len(edges) - 1
        units = np.eye(count + 1 + len(self.resilience))
        trades = units[:count]
        held = units[count] + np.cumulative_sum(trades, axis=0, include_initial=True)
        middle, last = held[:-1] + trades / 2, held[-1]
        form = self.running_penalty * (middle.T * h) @ middle
        form += (trades.T * (self.friction(edges) + self.running_penalty * h / 12)) @ trades

        usual = self.cost / self.horizon
        terminal = min(self.terminal_penalty, _STIFFEST * usual) - self.permanent / 2
        if finishes:  # D(T) is then given, so any value will do that keeps H positive.
            terminal = usual + self.transient.sum()
        form += terminal * np.outer(last, last)

        since = np.maximum(edges[:, None] - edges[1:], 0)
        for gamma, rho, own in zip(
            self.transient, self.resilience, units[count + 1 :], strict=True
        ):
            kept = fading(rho * h)
            pushed = np.tril(gamma * kept * np.exp(-rho * since), -1) @ trades
            wake = pushed + np.outer(np.exp(-rho * (edges - edges[0])), own)
            mean = kept[:, None] * wake[:-1] + (gamma * (1 - kept) / (rho * h))[:, None] * trades
            form += trades.T @ mean - np.outer(last, wake[-1])
        return form + form.T
