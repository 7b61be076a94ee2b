"""The quadratic program of a plan, on many paths at once."""

from typing import NamedTuple

import daqp
import numpy as np
from jaxtyping import Float

from mfgjax.execution.limits import ROUNDING, Amounts, Limits
from mfgjax.execution.power_law import PowerLaw
from mfgjax.execution.tariff import Tariff
from mfgjax.foundations.errors import SolverError

_EQUALITY = 5  # DAQP's mark for one.


class Program(NamedTuple):
    """On each path, the trades x that minimise x' hessian x / 2 + linear x."""

    hessian: Float[np.ndarray, "N N"]
    linear: Float[np.ndarray, "P N"]
    curvature: Float[np.ndarray, "N"]  # The temporary impact's part of the hessian's diagonal.
    tariff: Tariff  # It takes the place of that part.

    def solved(self, limits: Limits, held: Amounts, capacity: Float[np.ndarray, "#P N"]) -> Amounts:
        """`Plan.wanted`."""
        low, high = limits.sides(capacity)

        # A one-way order that is done trades no more. One that needs all its room trades flat out.
        done = limits.one_way & (limits.order * held <= ROUNDING * limits.order**2)
        room = np.where(held > 0, -low.sum(axis=1), high.sum(axis=1))
        rushed = limits.finishes & ~done & (held != 0) & (room <= np.abs(held) * (1 + ROUNDING))

        wanted = np.zeros_like(self.linear)
        wanted[rushed] = np.copysign(np.inf, -held[rushed, None])
        if (has_choice := ~done & ~rushed).any():
            some = self._replace(linear=self.linear[has_choice])
            solve = some._quadratic if self.tariff.is_linear else some._under_tariff
            wanted[has_choice] = solve(limits, held[has_choice], _rows(capacity, has_choice))
        return wanted

    def _under_tariff(self, limits: Limits, held: Amounts, capacity: Amounts) -> Amounts:
        unit = 2 * self.tariff.premium
        coupling = (self.hessian - np.diag(self.curvature)) / unit
        steady = unit / self.curvature[:, None]
        program = PowerLaw(self.tariff, coupling, steady, *limits.sides(capacity.T.copy()))
        linear = np.ascontiguousarray(self.linear.T) / unit
        found = program.solved(linear, -held if limits.finishes else None)
        if (past := _overshoots(limits, held, found.trades.T)).any():
            found.margin[:, past] = program.on(past).solved(linear[:, past], -held[past]).margin
        return (steady * found.margin).T

    def _quadratic(self, limits: Limits, held: Amounts, capacity: Amounts) -> Amounts:
        """Paths on which no limit binds need no search."""
        low, high = limits.sides(capacity)
        wanted = self._unlimited(held if limits.finishes else None)
        binds = _overshoots(limits, held, wanted) | np.any((wanted < low) | (wanted > high), axis=1)
        if binds.any():
            size = max(np.abs(held).max(), np.abs(np.clip(wanted, low, high)).sum(axis=1).max())
            some = self._replace(linear=self.linear[binds])
            wanted[binds] = some._searched(limits, held[binds], _rows(capacity, binds), size or 1)
        return wanted

    def _unlimited(self, held: Amounts | None) -> Float[np.ndarray, "P N"]:
        """If `held` is given, the trades must close it."""
        right_sides = np.vstack([-self.linear, np.ones_like(self.curvature)])
        free, cheapest = np.split(np.linalg.solve(self.hessian, right_sides.T).T, [-1])
        if held is None:
            return free
        return free - (held + free.sum(axis=1))[:, None] * cheapest / cheapest.sum()

    def _searched(self, limits: Limits, held: Amounts, capacity: Amounts, size: float) -> Amounts:
        """By DAQP, whose active set starts from the last path's."""
        # In these units, trades and curvatures are about 1.
        typical = size / len(self.curvature)
        weights = np.sqrt(self.curvature.min() / self.curvature)
        unit = typical * weights
        scale = self.curvature.min() * typical**2
        hessian = self.hessian * np.outer(unit, unit) / scale
        linear = np.ascontiguousarray(self.linear * unit / scale)

        # Each trade has its bounds, and a last row bounds their sum.
        low, high = (np.broadcast_to(x / unit, linear.shape) for x in limits.sides(capacity))
        has_floor = limits.finishes or (limits.one_way and limits.order > 0)
        has_ceiling = limits.finishes or (limits.one_way and limits.order < 0)
        lower = np.column_stack([low, np.where(has_floor, -held / typical, -np.inf)])
        upper = np.column_stack([high, np.where(has_ceiling, -held / typical, np.inf)])
        sense = np.array([0] * len(unit) + [_EQUALITY * limits.finishes], np.intc)

        solver = daqp.Model()
        status, _ = solver.setup(hessian, linear[0], weights[None], upper[0], lower[0], sense)
        _require(status >= 0, status)
        wanted = np.empty_like(linear)
        for path in range(len(held)):
            status = solver.update(f=linear[path], bupper=upper[path], blower=lower[path])
            _require(status >= 0, status)  # Or it would solve the last path's program again.
            x, _, status, found = solver.solve()
            _require(status >= 1, status)
            wanted[path] = x + found["lam"][:-1]  # A multiplier says how hard its bound presses.
        return wanted * unit


def _rows(capacity: Amounts, paths: np.ndarray) -> Amounts:
    """One row may serve all paths."""
    return capacity[paths] if len(capacity) > 1 else capacity


def _require(succeeded: bool, status: int) -> None:
    if not succeeded:
        raise SolverError(
            f"no plan within the limits was found (DAQP's status is {status}): widen max_rate a "
            "little, or check the game's units"
        )


def _overshoots(limits: Limits, held: Amounts, trades: Float[np.ndarray, "P N"]) -> np.ndarray:
    """Whether a one-way order that need not be completed would end past zero."""
    ends_past_zero = np.sign(limits.order) * (held + trades.sum(axis=1)) < 0
    return limits.one_way & (not limits.finishes) & ends_past_zero
