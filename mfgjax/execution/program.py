"""The quadratic program of a plan, on many paths at once."""

from typing import NamedTuple

import daqp
import numpy as np
from jaxtyping import Float

from mfgjax.execution.limits import ROUNDING, Amounts, Limits
from mfgjax.foundations.errors import SolverError

_EQUALITY = 5  # DAQP's mark for one.


class Program(NamedTuple):
    """On each path, the trades x that minimise x' hessian x / 2 + linear x."""

    hessian: Float[np.ndarray, "N N"]
    linear: Float[np.ndarray, "P N"]
    curvature: Float[np.ndarray, "N"]  # The temporary impact's part of the hessian's diagonal.

    def solved(self, limits: Limits, held: Amounts, low: Amounts, high: Amounts) -> Amounts:
        """`Plan.wanted`. Paths on which no limit binds, or all do, need no search."""
        wanted = self._unlimited(held if limits.finishes else None)
        most = np.where(held[:, None] > 0, low, high)
        ends = np.sign(limits.order) * (held + wanted.sum(axis=1))
        past = limits.one_way & (not limits.finishes) & (ends < 0)
        done = limits.one_way & (limits.order * held <= ROUNDING * limits.order**2)
        rushed = limits.finishes & (np.abs(most.sum(axis=1)) <= np.abs(held) * (1 + ROUNDING))
        rushed &= ~done & (held != 0)
        binds = (past | np.any((wanted < low) | (wanted > high), axis=1)) & ~done & ~rushed
        if binds.any():
            size = max(np.abs(held).max(), np.abs(np.clip(wanted, low, high)).sum(axis=1).max())
            some = self._replace(linear=self.linear[binds])
            wanted[binds] = some._searched(limits, held[binds], low[binds], high[binds], size or 1)
        wanted[done] = 0.0
        wanted[rushed] = np.copysign(np.inf, -held[rushed, None])
        return wanted

    def _unlimited(self, held: Amounts | None) -> Float[np.ndarray, "P N"]:
        """If `held` is given, the trades must close it."""
        sides = np.vstack([-self.linear, np.ones_like(self.curvature)])
        solved = np.linalg.solve(self.hessian, sides.T).T
        free, even = solved[:-1], solved[-1] / solved[-1].sum()
        return free if held is None else free - np.outer(held + free.sum(axis=1), even)

    def _searched(
        self, limits: Limits, held: Amounts, low: Amounts, high: Amounts, size: float
    ) -> Float[np.ndarray, "P N"]:
        """By DAQP, in units that make trades and curvatures about 1."""
        weights = np.sqrt(self.curvature.min() / self.curvature)
        typical = size / len(weights)
        unit, scale = typical * weights, self.curvature.min() * typical**2
        hessian = self.hessian * np.outer(unit, unit) / scale
        floor = limits.finishes or (limits.one_way and limits.order > 0)
        ceiling = limits.finishes or (limits.one_way and limits.order < 0)
        lower = np.column_stack([low / unit, np.where(floor, -held / typical, -np.inf)])
        upper = np.column_stack([high / unit, np.where(ceiling, -held / typical, np.inf)])
        sense = np.zeros(len(unit) + 1, np.intc)
        sense[-1] = _EQUALITY * limits.finishes
        wanted, solver = [], daqp.Model()
        rows = np.ascontiguousarray(self.linear * unit / scale), upper, lower
        solver.setup(hessian, rows[0][0], weights[None], upper[0], lower[0], sense)
        for linear, most, least in zip(*rows, strict=True):
            solver.update(f=linear, bupper=most, blower=least)
            x, _, status, found = solver.solve()
            if status < 1:
                raise SolverError(
                    f"no plan within the limits was found (DAQP's status is {status}): widen "
                    "max_rate a little, or check the game's units"
                )
            wanted.append(x + found["lam"][:-1])
        return np.array(wanted) * unit
