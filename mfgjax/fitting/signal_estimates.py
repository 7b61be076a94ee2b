"""Least squares for observed signals, with errors that allow fat tails and changing volatility.

A move is regressed only on the signals at its start. So a signal that merely moves with the price,
as the imbalance of an order book does, gets no credit for that.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.optimize import minimize_scalar
from scipy.special import stdtrit

from mfgjax.fitting.evidence import Evidence, PerStep
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.kernels import decay_mean

#: The bounds on a rate of decay: over the whole series, and over a usual step.
_SLOWEST, _FASTEST = 0.01, 5.0
_AT_BOUND = 1.01  # A rate within this factor of a bound is at it.
_OFF_CENTRE = 4.0  # In standard errors. A mean that is nearer to zero is taken to be zero.
_WINDOW = 50  # The steps over which recent volatility is measured.
_CALMEST = 0.2  # No volatility counts as less than this part of the mean.
_BLOCKS = 20  # Of steps. Their sums are nearly independent, even if volatility or a drift lasts.
_ALIKE = 1e-6  # Signals that are this near to a combination of each other cannot be told apart.
_LEVEL = 0.025  # The chance that any of a fit's useless signals reaches the needed score.
#: A decay is overestimated by about the first of these over the series' length, and is seldom found
#: to be under the second (Kendall's bias, and Dickey and Fuller's).
_DECAY_BIAS, _LEAST_LIFETIMES = 4.0, 3.0


class Steps(NamedTuple):
    """Those within sessions, at both ends of which the N signals are fresh."""

    h: PerStep
    change: PerStep
    before: Float[np.ndarray, "S N"]
    after: Float[np.ndarray, "S N"]

    @property
    def lasting(self) -> PerStep:
        """The lengths by which steps are weighed. A very short one is mostly noise in quotes."""
        return np.maximum(self.h, np.median(self.h))

    def volatility(self) -> PerStep:
        """The size to expect of each move, from the moves before it."""
        sizes = np.abs(self.change) / np.sqrt(self.lasting)
        recent = pd.Series(np.append(sizes.mean(), sizes[:-1])).ewm(span=_WINDOW, adjust=False)
        return np.maximum(recent.mean().to_numpy(), _CALMEST * sizes.mean()) * np.sqrt(self.lasting)


class Estimate(NamedTuple):
    value: float
    error: float


def volatility(squares: PerStep, h: PerStep) -> Estimate:
    """The sigma for which the `squares` have the means sigma^2 h."""
    variance = squares.sum() / h.sum()
    misses = squares - variance * h
    error = np.linalg.norm(misses) * _clustering(misses) / h.sum()
    return Estimate(math.sqrt(variance), float(error) / (2 * math.sqrt(variance)))


def _clustering(terms: Float[np.ndarray, "*N S"]) -> Float[np.ndarray, "*N"]:
    """The factor by which the error of their sum grows because neighbours are alike."""
    blocks = np.stack([x.sum(axis=-1) for x in np.array_split(terms, _BLOCKS, axis=-1)])
    together = _BLOCKS * blocks.var(axis=0, ddof=1)
    return np.sqrt(np.maximum(together / np.sum(terms**2, axis=-1), 1))


class Motion(NamedTuple):
    """Of one signal."""

    mean: Estimate
    decay: Estimate
    sigma: Estimate
    news: PerStep  # What its last value did not foretell of each next one.
    #: Whether the decay is at its lower bound, and at its upper.
    is_endless: bool
    is_fleeting: bool

    @staticmethod
    def of(steps: Steps, j: int) -> "Motion":
        found = Motion._fitted(steps, j, has_mean=True)
        if abs(found.mean.value) > _OFF_CENTRE * found.mean.error:
            return found
        centred = Motion._fitted(steps, j, has_mean=False)
        return centred._replace(mean=Estimate(0.0, found.mean.error))

    @staticmethod
    def _fitted(steps: Steps, j: int, has_mean: bool) -> "Motion":
        h, before, after = steps.h, steps.before[:, j], steps.after[:, j]
        weights = 1 / steps.lasting

        def missed(decay: float) -> tuple[PerStep, float]:
            """The news, and the mean that makes it least."""
            lost = -np.expm1(-decay * h)
            news = after - before + lost * before
            mean = (weights * lost) @ news / (weights @ lost**2) if has_mean else 0.0
            return news - lost * mean, float(mean)

        bounds = np.log([_SLOWEST / h.sum(), _FASTEST / np.median(h)])
        best = minimize_scalar(lambda x: weights @ missed(math.exp(x))[0] ** 2, bounds=bounds)
        decay = math.exp(best.x)  # pyright: ignore
        news, mean = missed(decay)

        # The errors are the sandwich's, from the slopes of the forecast in the decay and the mean.
        slopes = [h * np.exp(-decay * h) * (before - mean), np.expm1(-decay * h)][: 1 + has_mean]
        influence = _influence(np.column_stack(slopes) * np.sqrt(weights)[:, None])
        errors = np.sqrt(influence**2 @ (weights * news**2))

        def sigma_at(decay: float) -> Estimate:
            return volatility(news**2, h * decay_mean(2 * decay * h))

        sigma = sigma_at(decay)
        through_decay = sigma_at(decay + errors[0]).value - sigma.value
        near = np.abs(math.log(decay) - bounds) < math.log(_AT_BOUND)
        return Motion(
            mean=Estimate(mean, errors[-1]),
            decay=Estimate(decay, errors[0]),
            sigma=Estimate(sigma.value, math.hypot(sigma.error, through_decay)),
            news=news,
            is_endless=bool(near[0]),
            is_fleeting=bool(near[1]),
        )

    def reach(self, h: PerStep, errors: float = 0.0) -> PerStep:
        """The integral over a step of one unit of it, if its decay is so many errors higher."""
        return h * decay_mean((self.decay.value + errors * self.decay.error) * h)


def _influence(design: Float[np.ndarray, "S N"]) -> Float[np.ndarray, "N S"]:
    """The matrix that gives the coefficients of least squares, whatever the columns' units."""
    sizes = np.linalg.norm(design, axis=0)
    return np.linalg.pinv(design / sizes) / sizes[:, None]


class Regression(NamedTuple):
    """Of the moves on the signals. Both are in units of the move's `Steps.volatility`."""

    design: Float[np.ndarray, "S N"]  # The move that each signal foretells at a loading of 1.
    moves: PerStep
    loading: Float[np.ndarray, "N"]
    error: Float[np.ndarray, "N"]
    score: Float[np.ndarray, "N"]  # In standard deviations of what a useless signal would give.

    @staticmethod
    def of(design: Float[np.ndarray, "S N"], moves: PerStep) -> "Regression":
        if np.linalg.svd(design / np.linalg.norm(design, axis=0), compute_uv=False)[-1] < _ALIKE:
            raise InputError("one signal repeats another, or is a sum of others: leave it out")
        influence = _influence(design)
        loading = influence @ moves
        missed = moves - design @ loading

        # For the errors, each step is missed as it would be by a fit to all the others.
        leverage = np.sum(design * influence.T, axis=1)
        error = np.sqrt(influence**2 @ (missed / np.maximum(1 - leverage, _ALIKE)) ** 2)

        # For a score, it is missed as it would be without that signal.
        own_part = influence / np.sum(influence**2, axis=1, keepdims=True)
        without = missed + loading[:, None] * own_part
        score = np.abs(loading) / np.linalg.norm(influence * without, axis=1)

        # A drift that no signal explains would lend its own persistence to any slow one.
        clustering = _clustering(influence * missed)
        return Regression(design, moves, loading, error * clustering, score / clustering)

    @property
    def missed(self) -> PerStep:
        return self.moves - self.design @ self.loading


def head_start(motion: Motion, steps: Steps) -> float:
    """The score that a useless signal gains by moving with the price and outlasting much of the
    series, as the price itself does (Stambaugh's bias). No score is enough if its decay is at a
    bound."""
    if motion.is_fleeting or motion.is_endless:
        return math.inf
    lifetimes = max(motion.decay.value * steps.h.sum(), _LEAST_LIFETIMES)
    together = np.corrcoef(motion.news, steps.change)[0, 1]
    return abs(together) * _DECAY_BIAS / math.sqrt(2 * lifetimes)


def useful(
    every: Regression, head_starts: Float[np.ndarray, "N"], is_honest: Bool[np.ndarray, "N"]
) -> tuple[Bool[np.ndarray, "N"], Float[np.ndarray, "N"], list[Evidence]]:
    """Which signals foretell the moves, the loadings of those alone, and the evidence for each.

    The weakest is dropped until all the rest hold, since signals that are alike hide each other.
    """
    count = len(head_starts)
    needed = float(stdtrit(_BLOCKS - 1, 1 - _LEVEL / (2 * count)))
    kept, loading, scores = is_honest.copy(), np.zeros(count), np.zeros(count)
    while kept.any():
        found = Regression.of(every.design[:, kept], every.moves)
        scores[kept] = np.maximum(found.score - head_starts[kept], 0)
        if scores[kept].min() > needed:
            loading[kept] = found.loading
            break
        kept[np.flatnonzero(kept)[scores[kept].argmin()]] = False
    return kept, loading, [Evidence(float(score), needed) for score in scores]
