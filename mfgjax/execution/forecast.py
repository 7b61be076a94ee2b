"""What an agent expects its equilibrium strategy to hold later, given the market now."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from mfgjax.execution.agent import in_numpy
from mfgjax.execution.limits import ROUNDING
from mfgjax.foundations.arrays import interpolated
from mfgjax.game import Game, liquidity, rules
from mfgjax.market.simulate import simulate
from mfgjax.solver import Equilibrium

_NODES = 50  # Times at which a regression is made.
#: In units of a feature's variance. Observed prices need not keep the near identities that hold
#: between the features of simulated ones.
_RIDGE = 1e-4
_STILL = 1e-5  # A feature that varies by less than this part of its size is a constant.
_CERTAIN = 1e-4  # Holdings that vary by less of their size between paths have no signal.


class Free(NamedTuple):
    """The market, and the agent's holding if it had no limits, on P paths."""

    time: Float[np.ndarray, "T"]
    holding: Float[np.ndarray, "P *D T"]
    features: Float[np.ndarray, "P T F"]

    @staticmethod
    def of(game: Game, k: int, market: Any) -> "Free":
        """From `Paths`, or one moment of a `Replay`."""
        time = np.atleast_1d(np.asarray(market.time, float))
        unit_rate = np.asarray(market.rate) / liquidity.at(game, time)[:, None]
        beliefs = np.asarray(market.beliefs)[..., k, :]
        columns = market.inventory, unit_rate, market.unimpacted_price, beliefs, market.displacement
        shape = np.size(market.price) // len(time), len(time)
        shaped = [np.asarray(x).reshape(*shape, x.size // np.size(market.price)) for x in columns]
        features = np.concatenate(shaped, axis=-1, dtype=float)
        return Free(time, holding=features[..., k] - rules.final_target(game, k), features=features)

    @staticmethod
    def for_forecast(eq: Equilibrium, k: int, key: Array, paths: int, steps: int | None) -> "Free":
        """Under the agent's belief, on other paths than those on which a plan is judged."""
        key = jax.random.fold_in(key, 2**31 - 1)
        drawn = simulate(eq, key=key, paths=paths, steps=steps, under=k)
        return Free.of(in_numpy(eq.game), k, drawn)

    @property
    def is_certain(self) -> bool:
        return bool(self.holding.std(axis=0).max() <= _CERTAIN * np.abs(self.holding).max())

    def mean(self) -> "Free":
        return Free(self.time, self.holding.mean(0)[None], self.features.mean(0)[None])


class Forecast(NamedTuple):
    """Later holdings, regressed on the present features over paths under the agent's belief."""

    mean: Free
    nodes: Float[np.ndarray, "R"]
    slopes: Float[np.ndarray, "R F *D R"]  # At each node: of the holding at every node.

    @staticmethod
    def of(free: Free) -> "Forecast":
        mean = free.mean()
        used = np.unique(np.linspace(0, len(free.time) - 1, _NODES + 1).round().astype(int))

        # Standardise the features, and drop those that do not vary.
        features = np.moveaxis(free.features[:, used] - mean.features[:, used], 1, 0)
        spread = np.sqrt(np.mean(features**2, axis=(0, 1)))
        varies = spread > _STILL * np.abs(mean.features).mean(axis=(0, 1))
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
        x = features * scale

        # A ridge regression at each node.
        gram = x.mT @ x + _RIDGE * len(free.holding) * np.eye(len(scale))
        weights = scale[:, None] * np.linalg.solve(gram, x.mT)
        slopes = np.tensordot(weights, (free.holding - mean.holding)[..., used], axes=1)
        return Forecast(mean, nodes=free.time[used], slopes=slopes)

    def holdings(
        self, edges: Float[np.ndarray, "N+1"], now: Float[np.ndarray, "P *D"], features: np.ndarray
    ) -> Float[np.ndarray, "P *D N+1"]:
        """At edges that run from the present to the horizon."""
        t = edges[0]
        usual = interpolated(self.mean.features[0].T, self.mean.time, edges[:1])[:, 0]
        node = np.searchsorted(self.nodes, t * (1 + ROUNDING), "right") - 1
        news = np.tensordot(features - usual, self.slopes[node], axes=1)
        found = interpolated(self.mean.holding, self.mean.time, edges)
        found = found + interpolated(news, self.nodes, edges)
        # The present holding is known, and what the regression misses of it fades by the horizon.
        return found + (now[..., None] - found[..., :1]) * (edges[-1] - edges) / (edges[-1] - t)
