"""The program of a plan under a `Tariff`, on many paths at once.

It minimises x' G x / 2 + b x + the tariff's cost of the trades x, within their bounds, and perhaps
with their sum given. Each trade is the tariff's response to its *margin*,

    margin = -(G w + b + multiplier),

where w guesses the trades, and the plan is found when the two agree. That is the minimum of a
convex dual function. Each Newton step for it is a quadratic program with no bounds. Its matrix
differs from path to path only on the diagonal, so conjugate gradients take all paths at once.

Paths are the last axis here.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.execution.tariff import Tariff
from mfgjax.foundations.errors import SolverError

PerCell = Float[np.ndarray, "N P"]
PerPath = Float[np.ndarray, "P"]
_TOLERANCE = 1e-6  # Of all that is traded.
#: Below these exponents, the plan for each is the start for the next.
_EASIER = np.array([0.49, 0.33, 0.24, 0.18, 0.14, 0.115])
_MOST_STEPS = 200
_MOST_CUTS = 60  # Of one step's length.
_CUT = 0.3
_ENOUGH = 1e-2  # The part of the promised fall that a step must bring.
_NOISE = 1e-13  # Of the dual function's size.
_DAMPING = 0.05  # A trade that is at a bound counts as responding by this times the error.
_TINY = np.finfo(float).tiny
_INNER = 1e-2  # The error that conjugate gradients may leave, as a part of the present one.


def _dot(x: PerCell, y: PerCell) -> PerPath:
    return np.einsum("np,np->p", x, y)


class _Point(NamedTuple):
    """A guess on each path, and the response to it."""

    guess: PerCell
    margin: PerCell
    trades: PerCell
    slope: PerCell  # Of the trades in the margin.
    gain: PerPath  # What the trades earn at their margin, less their cost.

    def on(self, paths: np.ndarray) -> "_Point":
        return _Point(*(x[..., paths] for x in self))


class _Step(NamedTuple):
    """A change in a point. At the length s, it changes the dual function by the change in gain,
    plus s linear + s^2 quadratic."""

    guess: PerCell
    margin: PerCell
    linear: PerPath
    quadratic: PerPath

    def on(self, paths: np.ndarray) -> "_Step":
        return _Step(*(x[..., paths] for x in self))


class PowerLaw(NamedTuple):
    """Costs are in units of twice the tariff's premium."""

    tariff: Tariff
    coupling: Float[np.ndarray, "N N"]  # G
    steady: Float[np.ndarray, "N 1"]
    low: Float[np.ndarray, "N #P"]
    high: Float[np.ndarray, "N #P"]

    def on(self, paths: np.ndarray) -> "PowerLaw":
        is_shared = self.low.shape[1] == 1
        return (
            self if is_shared else self._replace(low=self.low[:, paths], high=self.high[:, paths])
        )

    @np.errstate(over="ignore", invalid="ignore")  # A step that goes too far is cut.
    def solved(self, linear: PerCell, total: PerPath | None) -> _Point:
        """The best trades, and their margins. `linear` is b."""
        guess, margin = self._start(linear, total)
        for exponent in _EASIER[self.tariff.exponent < _EASIER]:
            easier = self._replace(tariff=self.tariff._replace(exponent=exponent))
            guess, margin, *_ = easier._from(easier._at(guess, margin), total)
        return self._from(self._at(guess, margin), total)

    def _from(self, point: _Point, total: PerPath | None) -> _Point:
        found = _Point(*map(np.empty_like, point))
        paths, program = np.arange(len(point.gain)), self
        for _ in range(_MOST_STEPS):
            error = self._error(point)
            if (is_done := error <= _TOLERANCE).any():
                for whole, part in zip(found, point.on(is_done), strict=True):
                    whole[..., paths[is_done]] = part
                if is_done.all():
                    return found
                point, paths, error = point.on(~is_done), paths[~is_done], error[~is_done]
                total = None if total is None else total[~is_done]
                program = program.on(~is_done)
            point = program._along(point, self._newton(point, total, error))
        raise SolverError(
            f"no plan was found for exponent = {self.tariff.exponent:g}: bring it nearer to 1, set "
            "max_rate, or check the game's units"
        )

    def _at(self, guess: PerCell, margin: PerCell) -> _Point:
        tariff, exponent = self.tariff, self.tariff.exponent
        free = self.steady * tariff.response(margin)
        trades = np.clip(free, self.low, self.high)
        size, is_free = np.abs(trades), trades == free
        beyond = np.maximum(np.abs(margin) - tariff.threshold, _TINY)

        # Above an exponent of 1, a tangent would overshoot and the chord does not.
        slope = is_free * size / (min(exponent, 1) * beyond)

        # At a cap, the marginal cost is the cap's own, and less than the margin.
        cap = np.maximum(self.high, -self.low) / self.steady
        marginal = np.minimum(beyond, (1 + exponent) / 2 * cap**exponent)
        gain = _dot(size, beyond - marginal / (1 + exponent))
        return _Point(guess, margin, trades, slope, gain)

    def _error(self, point: _Point) -> PerPath:
        missed = np.abs(point.trades - point.guess).sum(axis=0)
        return missed / (np.abs(point.guess).sum(axis=0) + self.steady.sum())

    def _start(self, linear: PerCell, total: PerPath | None) -> tuple[PerCell, PerCell]:
        """A guess and its margin, from the linear cost's plan with no bounds. Every later guess
        keeps its sum."""
        matrix = self.coupling + np.diag(1 / self.steady[:, 0])
        inverse = np.linalg.inv(matrix)
        guess, multiplier = -inverse @ linear, 0.0
        if total is not None:
            multiplier = (guess.sum(axis=0) - total) / inverse.sum()
            guess -= inverse.sum(axis=1)[:, None] * multiplier
        return guess, -(self.coupling @ guess + linear + multiplier)

    def _newton(self, point: _Point, total: PerPath | None, error: PerPath) -> _Step:
        """To the optimum of the program in which each trade responds along its slope."""
        root = np.sqrt(point.slope + _DAMPING * np.minimum(error, 1) * self.steady)
        missed = point.trades - point.guess
        response, multiplier = self._responses(root, missed, keeps_sum=total is not None)
        change = missed + root * response
        pulled = self.coupling @ change
        linear = _dot(pulled, point.guess) + (0.0 if total is None else multiplier * total)
        return _Step(change, -(pulled + multiplier), linear, _dot(pulled, change) / 2)

    def _responses(
        self, root: PerCell, missed: PerCell, keeps_sum: bool
    ) -> tuple[PerCell, PerPath]:
        """With R for `root`, solve (1 + R G R) y = -R (G missed + multiplier), where the multiplier
        is zero, or such that missed + R y adds up to zero."""
        norm = _dot(root, root)
        y = root * (-missed.sum(axis=0) / norm * keeps_sum)
        residual = -y - root * (self.coupling @ (missed + root * y))
        enough = _INNER**2 * (_dot(missed, missed / self.steady) + _dot(y, y))
        multiplier, direction, before = np.zeros_like(norm), 0.0, np.inf
        for _ in range(2 * len(root)):
            if keeps_sum:
                along = _dot(root, residual) / norm
                multiplier, residual = multiplier + along, residual - root * along
            size = _dot(residual, residual)
            if np.all(size <= enough):
                break
            direction = residual + size / before * direction
            image = direction + root * (self.coupling @ (root * direction))
            length = (size > enough) * size / (_dot(direction, image) + _TINY)  # Each on its own.
            y, residual = y + length * direction, residual - length * image
            before = size + _TINY
        return y, multiplier

    def _along(self, point: _Point, step: _Step) -> _Point:
        """As far as the dual function falls, by Armijo's rule."""
        promised = step.linear + _dot(step.margin, point.trades)
        found = tried = self._at(point.guess + step.guess, point.margin + step.margin)
        paths, length = np.arange(len(promised)), 1.0
        for _ in range(_MOST_CUTS):
            rise = tried.gain - point.gain + length * (step.linear + length * step.quadratic)
            is_long = ~(rise <= _ENOUGH * length * promised + _NOISE * np.abs(point.gain))
            if not is_long.any():
                break
            point, step = point.on(is_long), step.on(is_long)
            paths, promised, length = paths[is_long], promised[is_long], length * _CUT
            tried = self.on(paths)._at(
                point.guess + length * step.guess, point.margin + length * step.margin
            )
            for whole, part in zip(found, tried, strict=True):
                whole[..., paths] = part
        return found
