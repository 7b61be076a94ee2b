"""A regime game as plain arrays, which may be complex for the sake of a derivative."""

from typing import NamedTuple

import jax
import numpy as np

_STIFFEST = 1e7  # Psi T / a, which stands for an infinite Psi.


class Belief(NamedTuple):
    """In regime j, the drift is pull[j] - kappa (F - its opening value)."""

    generator: np.ndarray
    prior: np.ndarray
    kappa: float
    pull: np.ndarray
    intensities: np.ndarray | None  # Of ticks up and down, by regime.

    @staticmethod
    def of(model):
        given = {name: np.asarray(x, float) for name, x in model.parameters().items()}
        kappa, intensities = given.get("kappa", 0.0), None
        if "tick" in given:
            intensities = np.stack([given["up"], given["down"]])
            pull = given["tick"] * (given["up"] - given["down"])
        else:
            pull = (
                given["drifts"] if "drifts" in given else kappa * (given["levels"] - given["price"])
            )
        return Belief(given.get("generator"), given["prior"], kappa, pull, intensities)


class Spec(NamedTuple):
    """The symbols are those of docs/model.md. Beliefs and impacts have the truth last."""

    horizon: float
    price: float
    sigma: float
    tick: float
    beliefs: tuple[Belief, ...]
    impact: np.ndarray
    shares: np.ndarray
    own: float  # 1 / N, or 0 in the mean-field limit.
    a: np.ndarray
    b: np.ndarray
    phi: np.ndarray
    psi: np.ndarray
    gamma: np.ndarray
    rho: np.ndarray
    liquidity: np.ndarray
    inventory: np.ndarray

    @staticmethod
    def of(game):
        models = [*map(game.belief, range(game.size)), game.market]
        g = jax.device_get(game)
        own = 1 / g.agents.sum() if g.players == "finite" else 0.0
        stiffest = _STIFFEST * (g.temporary_impact + own * g.crowd_impact) / g.horizon
        return Spec(
            horizon=float(g.horizon),
            price=float(g.price),
            sigma=float(getattr(g, "sigma", 0)),
            tick=float(getattr(g, "tick", 0)),
            beliefs=tuple(map(Belief.of, models)) if "prior" in g.restated else (),
            impact=np.vstack([g.permanent_impact, g.true_permanent_impact]),
            shares=g.agents / g.agents.sum(),
            own=own,
            a=g.temporary_impact,
            b=g.crowd_impact,
            phi=g.running_penalty,
            psi=np.where(np.isinf(g.terminal_penalty), stiffest, g.terminal_penalty),
            gamma=g.transient_impact,
            rho=g.resilience,
            liquidity=g.liquidity,
            inventory=g.inventory_mean,
        )

    @property
    def size(self):
        return len(self.shares)

    @property
    def priors(self):
        return np.array([belief.prior for belief in self.beliefs])

    def with_beliefs(self, **changes):
        """Each change has an entry for every population."""
        each = [
            belief._replace(**{name: values[k] for name, values in changes.items()})
            for k, belief in enumerate(self.beliefs[:-1])
        ]
        return self._replace(beliefs=(*each, self.beliefs[-1]))
