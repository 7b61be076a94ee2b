"""The closed form for a trader with no signal, crowd or decay, in NumPy or JAX.

With gamma = sqrt(phi / a) and s the time that is left, its holding is in proportion to

    a cosh(gamma s) + Psi sinh(gamma s) / gamma.

That is divided through by the cosh here, so that phi = 0 and a large gamma s are both safe.

A target pulls on the holding at each of its bends, and the last is where it ends.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Either, library
from mfgjax.foundations.kernels import log_cosh, tanh_ratio
from mfgjax.game import Parameters, rules


class AlmgrenChriss(NamedTuple):
    a: Array
    phi: Array
    psi: Array

    @staticmethod
    def of(game: Parameters, population: Any = slice(None)) -> "AlmgrenChriss":
        """For an agent's own costs, at the mean liquidity."""
        a = rules.own_cost(game)[population] / game.liquidity.mean()
        return AlmgrenChriss(a, game.running_penalty[population], game.terminal_penalty[population])

    def holding(self, horizon: Array | float, t: Either) -> tuple[Array, Array]:
        """What is left at t of each share that was held at 0, and the rate at which it changes."""
        growth = self._log_cosh(horizon - t) - self._log_cosh(horizon)
        scale = library(growth).exp(growth) / self._shape(horizon)[0]
        level, slope = self._shape(horizon - t)
        return scale * level, scale * slope

    def feedback(self, left: Either | float) -> Array:
        """The rate for each share held, with this much time left. It is the paper's h2 / 2a."""
        level, slope = self._shape(left)
        return slope / level

    def led(
        self, horizon: Array | float, t: Float[Either, "T"], target: Float[Array, "N"]
    ) -> Array:
        """The holding at these times, from a start of zero. `target` is its knots, less the final
        target. The distance from them is a sum of Green's functions."""
        xp = library((self, t, target))
        knots, bends = _bends(horizon, target)
        early, late = xp.minimum(t[:, None], knots), xp.maximum(t[:, None], knots)
        level, slope = self._shape(horizon - late)
        growth = self._log_cosh(early) + self._log_cosh(horizon - late) - self._log_cosh(horizon)
        scale = self._reach(early) * xp.exp(growth) / self._shape(horizon)[0]
        pulled = (scale * level) @ bends + (scale * slope)[:, -1] * target[-1]
        return xp.interp(t, knots, target) - target[0] * self.holding(horizon, t)[0] + pulled

    def pull(self, horizon: Array, t: Array, target: Float[Array, "N"]) -> Array:
        """What that target adds to the rate at one time, beside the `feedback`."""
        xp = library((self, t, target))
        knots, bends = _bends(horizon, target)
        left, slope = self.holding(horizon - t, xp.maximum(knots - t, 0))
        now = self.feedback(horizon - t) * xp.interp(t, knots, target)
        return left @ bends + slope[-1] * target[-1] - now

    def is_bounded(self, horizon: Array) -> Array:
        """Whether the objective is bounded above, which takes a Psi that is not too negative."""
        return self._shape(horizon)[0] > 0

    def _shape(self, left: Either | float) -> tuple[Array, Array]:
        """The holding and its rate, over the cosh. If Psi is infinite, they are over Psi too."""
        xp = library(self)
        psi = xp.where(xp.isinf(self.psi), 1.0, self.psi)
        unit = xp.where(xp.isinf(self.psi), 0.0, 1.0)
        reach = self._reach(left)
        return unit * self.a + psi * reach, -(psi + unit * self.phi * reach)

    def _reach(self, left: Either | float) -> Any:
        """tanh(gamma s) / gamma."""
        return left * tanh_ratio(self.phi / self.a * left**2)

    def _log_cosh(self, left: Either | float) -> Array:
        return log_cosh(self.phi / self.a * left**2)


def _bends(horizon: Array | float, target: Float[Array, "N"]) -> tuple[Array, Array]:
    """The knots' times, and the rise in slope at each, if the target is flat outside them."""
    xp = library((horizon, target))
    knots = horizon * xp.linspace(0, 1, len(target))
    return knots, xp.diff(xp.pad(xp.diff(target) / xp.diff(knots), 1))
