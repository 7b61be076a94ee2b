"""The closed form for a trader with no signal, crowd or decay, in NumPy or JAX.

With gamma = sqrt(phi / a) and s the time that is left, its holding is in proportion to

    a cosh(gamma s) + Psi sinh(gamma s) / gamma.

That is divided through by the cosh here, so that phi = 0 and a large gamma s are both safe.
"""

from typing import Any, NamedTuple

from mfgjax.foundations.arrays import Either, library
from mfgjax.foundations.kernels import log_cosh, tanh_ratio
from mfgjax.game import Game, rules


class AlmgrenChriss(NamedTuple):
    a: Either
    phi: Either
    psi: Either

    @staticmethod
    def of(game: Game, population: Any = slice(None)) -> "AlmgrenChriss":
        """For an agent's own costs, at the mean liquidity."""
        a = rules.own_cost(game)[population] / game.liquidity.mean()
        return AlmgrenChriss(a, game.running_penalty[population], game.terminal_penalty[population])

    def holding(self, horizon: Either, t: Either) -> tuple[Either, Either]:
        """What is left at t of each share that was held at 0, and the rate at which it changes."""
        growth = self._log_cosh(horizon - t) - self._log_cosh(horizon)
        scale = library(growth).exp(growth) / self._shape(horizon)[0]
        level, slope = self._shape(horizon - t)
        return scale * level, scale * slope

    def feedback(self, left: Either) -> Either:
        """The rate for each share held, with this much time left. It is the paper's h2 / 2a."""
        level, slope = self._shape(left)
        return slope / level

    def is_bounded(self, horizon: Either) -> Either:
        """Whether the objective is bounded above, which takes a Psi that is not too negative."""
        return self._shape(horizon)[0] > 0

    def _shape(self, left: Either) -> tuple[Either, Either]:
        """The holding and its rate, over the cosh. If Psi is infinite, they are over Psi too."""
        xp = library(self)
        psi = xp.where(xp.isinf(self.psi), 1.0, self.psi)
        unit = xp.where(xp.isinf(self.psi), 0.0, 1.0)
        reach = left * tanh_ratio(self.phi / self.a * left**2)  # tanh(gamma s) / gamma.
        return unit * self.a + psi * reach, -(psi + unit * self.phi * reach)

    def _log_cosh(self, left: Either) -> Either:
        return log_cosh(self.phi / self.a * left**2)
