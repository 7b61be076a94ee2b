"""What a trader who is capped at a share of the volume learns from the volume that trades."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

PerPath = Float[np.ndarray, "P *D"]  # In a basket, for each name too.
#: In parts of the expected volume: how much of it `lately` remembers, and how much evidence the
#: expectation itself counts for in `so_far`.
_MEMORY, _TRUST = 0.04, 0.1
#: A trader keeps in hand so many standard deviations of the volume to come, up to this part of it.
_CAUTION, _MOST_KEPT = 2.0, 0.75


class Participation(NamedTuple):
    """The first two are the volume over what was expected. They scale the cap on the next step, and
    that on the rest of the order."""

    lately: PerPath
    so_far: PerPath
    scatter: PerPath  # The mean square of what `lately` has missed.
    evidence: PerPath  # The part of the expected volume on which the last two rest.
    #: Shares traded beyond the cap, which the next steps must make good. Below zero, it is what a
    #: trader at its cap has left unused because the volume was higher than it foresaw.
    excess: PerPath

    @staticmethod
    def opening(shape: tuple[int, ...] = (1,)) -> "Participation":
        return Participation(*(np.full(shape, x, float) for x in (1, 1, 0, _TRUST, 0)))

    def after(
        self, allowed: Any, part: PerPath, busy: PerPath, traded: PerPath, was_capped: PerPath
    ) -> "Participation":
        """A step that should have had this `part` of the volume had `busy` times as much. The cap
        has `allowed` so many shares of all the expected volume."""
        evidence = self.evidence + part
        lately = busy + (self.lately - busy) * np.exp(-part / _MEMORY)
        least = -(was_capped * lately) * _MEMORY * allowed
        return Participation(
            lately=lately,
            so_far=self.so_far + (busy - self.so_far) * part / evidence,
            scatter=self.scatter + ((busy - self.lately) ** 2 - self.scatter) * part / evidence,
            evidence=evidence,
            excess=np.maximum(self.excess + traded - allowed * part * busy, least),
        )

    def foreseen(self, parts: Float[np.ndarray, "*D N"]) -> Float[np.ndarray, "P *D N"]:
        """The volume over what is expected, in cells to come that should have these parts of it."""
        faded = np.exp((parts / 2 - np.cumsum(parts, axis=-1)) / _MEMORY)
        return self.so_far[..., None] + np.minimum(self.lately - self.so_far, 0)[..., None] * faded

    def most(self, expected: PerPath) -> PerPath:
        """That a step may trade, if at the expected volume it could trade so much."""
        return np.maximum(expected * self.lately - self.excess, 0)

    def counted_on(self, later: PerPath, step: PerPath, reserve: float) -> PerPath:
        """Of the capacity that is expected after a step. The fewer such steps are left, the less
        their volumes even out."""
        likely = later * self.so_far
        if not (reserve and self.scatter.any()):
            return likely * (1 - reserve)
        kept = np.minimum(_CAUTION * np.sqrt(self.scatter * step * later), _MOST_KEPT * likely)
        return likely - np.maximum(kept, reserve * likely)
