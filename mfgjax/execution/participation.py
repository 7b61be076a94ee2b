"""What a trader who is capped at a share of the volume learns from the volume that trades."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

PerPath = Float[np.ndarray, "P"]
#: In parts of the expected volume: how much of it `lately` remembers, and how much evidence the
#: expectation itself counts for in `so_far`.
_MEMORY, _TRUST = 0.04, 0.1


class Participation(NamedTuple):
    """The first two are the volume over what was expected. They scale the cap on the next step, and
    that on the rest of the order."""

    lately: PerPath
    so_far: PerPath
    evidence: PerPath  # The part of the expected volume on which `so_far` rests.
    excess: PerPath  # Shares traded beyond the cap, which the next steps must make good.

    @staticmethod
    def opening(paths: int = 1) -> "Participation":
        return Participation(*np.outer([1, 1, _TRUST, 0], np.ones(paths)))

    def after(self, part: PerPath, busy: PerPath, beyond: PerPath) -> "Participation":
        """A step that should have had this `part` of the volume had `busy` times as much, and the
        trader went so many shares `beyond` its share of that."""
        evidence = self.evidence + part
        return Participation(
            lately=busy + (self.lately - busy) * np.exp(-part / _MEMORY),
            so_far=self.so_far + (busy - self.so_far) * part / evidence,
            evidence=evidence,
            excess=np.maximum(self.excess + beyond, 0),
        )
