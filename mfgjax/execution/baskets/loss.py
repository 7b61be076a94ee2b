"""What a departure from its reference loses a basket's agent, as the terms of a program.

It is `Agent.loss`, with matrices over the names. A last cell closes what is left at T, at the cost
of the terminal penalty. So the trades always add up to the holding, and any holding is minus the
sum of the trades that follow it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mfgjax.execution.agent import Agent
from mfgjax.execution.baskets.splitting import Term
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import with_fields
from mfgjax.game import rules
from mfgjax.game.factored import Factored, is_diagonal
from mfgjax.market import decay

_SOFTEST = 1e-6  # Psi T / a. A lower penalty changes no trade.
PerName = Float[np.ndarray, "D"]


class Loss(NamedTuple):
    """Each matrix is semidefinite. What goes name by name has been taken out of it."""

    phi: Factored
    own_part: float  # Of a's diagonal, what goes name by name.
    cross_cost: Factored | None  # The rest of a.
    gammas: tuple[Factored, ...]  # With the agent's part in the market.
    psi: PerName
    cross_psi: Factored | None

    @staticmethod
    def of(agent: Agent, finishes: Bool[np.ndarray, "D"]) -> "Loss":
        game, k = agent
        own_part, cross_cost = 1.0, None
        if not is_diagonal(a := game.temporary_impact[k]):
            if agent.terms.exponent != 1:
                raise InputError("an exponent needs a temporary_impact with no cross terms")
            root = np.sqrt(agent.own_cost)
            own_part = np.linalg.eigvalsh(a / np.outer(root, root))[0]
            cross_cost = Factored.of(a - own_part * np.diag(agent.own_cost))
        share, gamma = float(rules.own_share(game)), game.transient_impact
        gammas = tuple(Factored.of(gamma[m]).scaled(share) for m in range(len(gamma)) if share)
        phi = Factored.of(game.running_penalty[k])
        return Loss(phi, own_part, cross_cost, gammas, *_terminal(agent, finishes))

    def rest(self, agent: Agent, edges: Float[np.ndarray, "N+1"]) -> tuple[list[Term], np.ndarray]:
        """All terms but the risk; and for each decay, the mean in each cell of a unit that is
        there at the start."""
        h, last = np.diff(edges), np.eye(len(edges))[-1]
        kernels = _decays(agent, h)[: len(self.gammas)]
        of_trades = kernels * (1 - last)[:, None] + np.diag(last) / 2
        terms = [Term(x, y + y.T) for x, y in zip(self.gammas, of_trades, strict=True)]
        if self.cross_cost is not None:
            scale = np.pad(agent.over(agent.game.liquidity, edges) ** -0.5, ((0, 0), (0, 1)))
            terms.append(Term(self.cross_cost, 2 * np.eye(len(edges)), scale))
        if self.cross_psi is not None:
            terms.append(Term(self.cross_psi, np.diag(last)))
        return terms, kernels[:, -1]


def holding(h: Float[np.ndarray, "N"]) -> tuple[Float[np.ndarray, "N+1 N+1"], np.ndarray]:
    """In the trades: twice the integral of the holding's square, and that of the holding."""
    later = np.triu(np.ones((len(h) + 1, len(h) + 1)))
    middle = -(later[:-1] + later[1:]) / 2
    return 2 * ((middle.T * h) @ middle + np.diag(np.append(h, 0)) / 12), h @ middle


def _decays(agent: Agent, h: Float[np.ndarray, "N"]) -> Float[np.ndarray, "M N+1 N+1"]:
    """Y's mean in each cell and then its end, at a gamma of 1. The rows are for a unit trade in
    each cell, and then for a unit of Y at the start."""
    ones = np.ones_like(agent.game.resilience)
    game, units = with_fields(agent.game, per_asset=(), transient_impact=ones), np.eye(len(h) + 1)
    if not len(ones):
        return np.zeros((0, *units.shape))
    path = decay.along(game, units[-1], units[:, :-1], h)
    return np.concatenate([decay.mean(game, path[..., :-1], units[:, :-1], h), path[..., -1:]], -1)


def _terminal(agent: Agent, finishes: Bool[np.ndarray, "D"]) -> tuple[PerName, Factored | None]:
    """What is kept is valued at a price that it has itself pushed, which offsets some of Psi."""
    game, k = agent
    usual = agent.own_cost / (agent.horizon * game.liquidity.mean(axis=0))
    psi = np.where(finishes, usual, game.terminal_penalty[k])
    if finishes.all() or not rules.own_share(game):
        return np.maximum(psi, _SOFTEST * usual), None
    lasting = np.asarray(game.permanent_impact[k]) + np.sum(np.asarray(game.transient_impact), 0)
    pushed = rules.own_share(game) * lasting * np.outer(~finishes, ~finishes)
    most = np.abs(pushed).sum(axis=1)
    if np.any(is_low := psi < most / 2):
        raise InputError(
            f"limits and fills need a higher terminal_penalty for {game.assets[is_low.argmax()]!r}"
            ", such as inf: this one would pay the trader to push the price of what it keeps"
        )
    return np.maximum(psi - most / 2, _SOFTEST * usual), Factored.of(np.diag(most) - pushed)
