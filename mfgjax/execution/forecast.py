"""What an agent expects its equilibrium strategy to hold later, given the market now."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.execution.limits import ROUNDING
from mfgjax.game import Game

_NODES = 50  # Times at which a regression is made.
#: In units of a feature's variance. Observed prices need not keep the near identities that hold
#: between the features of simulated ones.
_RIDGE = 1e-4
_STILL = 1e-5  # A feature that varies by less than this part of its size is a constant.


class Free(NamedTuple):
    """The market, and the agent's holding if it had no limits, on P paths."""

    time: Float[np.ndarray, "T"]
    holding: Float[np.ndarray, "P T"]
    features: Float[np.ndarray, "P T D"]

    @staticmethod
    def of(game: Game, k: int, market: Any) -> "Free":
        """From `Paths`, or one moment of a `Replay`."""
        time = np.atleast_1d(np.asarray(market.time, float))
        paths, slices = np.size(market.price) // len(time), len(game.liquidity)
        index = np.minimum(time / float(game.horizon) * slices + _STILL, slices - 1).astype(int)
        columns = (
            np.asarray(market.inventory),
            np.asarray(market.rate) / np.asarray(game.liquidity)[index, None],
            np.asarray(market.unimpacted_price),
            np.asarray(market.beliefs)[..., k, :],
            np.asarray(market.displacement),
        )
        shaped = [x.reshape(paths, len(time), x.size // (paths * len(time))) for x in columns]
        features = np.concatenate(shaped, axis=-1, dtype=float)
        return Free(time, features[..., k], features)

    def mean(self) -> "Free":
        return Free(self.time, self.holding.mean(0)[None], self.features.mean(0)[None])


class Forecast(NamedTuple):
    """Later holdings, regressed on the present features over paths under the agent's belief."""

    mean: Free
    nodes: Float[np.ndarray, "R"]
    slopes: Float[np.ndarray, "R D R"]  # At each node: of the holding at every node.
    size: float  # The largest root mean square of the holding.

    @staticmethod
    def of(free: Free) -> "Forecast":
        steps, mean = len(free.time) - 1, free.mean()
        used = np.unique(np.linspace(0, steps, _NODES + 1).round().astype(int))
        features = np.moveaxis(free.features[:, used] - mean.features[:, used], 1, 0)
        spread = np.sqrt(np.mean(features**2, axis=(0, 1)))
        varies = spread > _STILL * np.abs(mean.features).mean(axis=(0, 1))
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
        x = features * scale
        gram = x.mT @ x + _RIDGE * len(free.holding) * np.eye(len(scale))
        slopes = np.linalg.solve(gram, x.mT @ (free.holding - mean.holding)[:, used])
        size = np.sqrt(np.mean(free.holding**2, axis=0)).max()
        return Forecast(mean, free.time[used], scale[:, None] * slopes, float(size))

    def holdings(
        self, edges: Float[np.ndarray, "N+1"], now: Float[np.ndarray, "P"], features: np.ndarray
    ) -> Float[np.ndarray, "P N+1"]:
        """At edges that run from the present to the horizon."""
        t, time = edges[0], self.mean.time
        usual = [np.interp(t, time, column) for column in self.mean.features[0].T]
        node = np.searchsorted(self.nodes, t * (1 + ROUNDING), "right") - 1
        slopes = np.array([np.interp(edges, self.nodes, row) for row in self.slopes[node]])
        found = np.interp(edges, time, self.mean.holding[0]) + (features - usual) @ slopes
        return found + np.outer(now - found[:, 0], (edges[-1] - edges) / (edges[-1] - t))
