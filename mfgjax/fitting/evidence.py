"""Whether a fitted drift foretells the price, against a null that real prices could satisfy.

The null is that each move is as likely to be up as down, once bid-ask bounce and any simpler drift
are taken out. It says nothing of the moves' sizes, so it allows fat tails, changing volatility and
splits, all of which a normal likelihood takes for regimes.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from scipy.special import chdtri

from mfgjax.fitting import likelihood
from mfgjax.fitting.likelihood import Series
from mfgjax.foundations.blocks import split
from mfgjax.foundations.printing import Printed
from mfgjax.foundations.programs import compiled
from mfgjax.models.regime import RegimeDiffusion

_LEVEL = 0.05  # The chance that the null reaches the needed score. BIC must agree as well.
_WINDOW = 51  # The steps over which volatility is measured.
_CLIP = 3.0  # No move counts for more than so many of the mean moves around it.
_UNDONE = 1 - np.linspace(1, 0.1, 30) ** 2  # The shares of a surprise that bounce may undo.
_MOST_CARRIERS = 5
PerStep = Float[np.ndarray, "S"]


@dataclasses.dataclass(frozen=True, repr=False)
class Evidence(Printed):
    """How well a model's forecasts agree with the moves that followed.

    Attributes:
        score: The agreement, in standard deviations of what random signs would give.
        needed: The score that counts as evidence. It grows with the number of fitted parameters.
        carried_by: The times of a few prices, if the moves to them give the model most of its lead
            in likelihood.
    """

    score: float
    needed: float
    carried_by: tuple[Any, ...] = ()

    @property
    def holds(self) -> bool:
        return self.score > self.needed


class Run(NamedTuple):
    """A model's filter along the prices. Steps across a break are left out."""

    beliefs: Float[np.ndarray, "T J"]
    forecast: PerStep  # The expected change in price, from earlier prices alone.
    log_likelihood: PerStep

    @staticmethod
    def of(model: RegimeDiffusion, series: Series) -> "Run":
        beliefs, each = (np.asarray(x, float) for x in likelihood.filtered(model, series))
        means = split(series, likelihood.BLOCK).map(functools.partial(_means, model)).whole()
        forecast, kept = (beliefs[:-1] * means).sum(axis=1), ~series.is_break
        return Run(beliefs, forecast[kept], each[kept])


@compiled()
def _means(model: RegimeDiffusion, series: Series) -> Float[Array, "S J"]:
    return jax.vmap(model.moments)(series.t, series.h, series.price)[0]


def _within(series: Series) -> tuple[PerStep, PerStep, PerStep]:
    kept = ~np.asarray(series.is_break)
    h, price, change = (np.asarray(x, float)[kept] for x in (series.h, series.price, series.change))
    return h, price, change


def judged(forecast: PerStep, series: Series, parameters: int, known: int) -> Evidence:
    """The evidence for a forecast that has so many fitted `parameters`. The null's own drift has
    `known` of them: none, a constant, or a constant and a pull towards a level."""
    h, price, change = _within(series)
    scale = _volatility(change, h)
    moves = np.clip(change / scale, -_CLIP, _CLIP)
    drifts = [h / scale, (price - price.mean()) * h / scale][:known]
    null = np.array([*drifts, *_bounce(moves, scale)]).reshape(-1, len(h)).T

    def unexplained(x: PerStep) -> PerStep:
        return x - null @ np.linalg.lstsq(null, x)[0]

    terms = unexplained(moves) * unexplained(np.clip(forecast / scale, -_CLIP, _CLIP))
    spread = math.sqrt(np.sum(terms**2))  # That of their sum, were each sign drawn at random.
    return Evidence(float(terms.sum() / spread) if spread else 0.0, _needed(parameters))


def _volatility(change: PerStep, h: PerStep) -> PerStep:
    """The mean size of the moves around each step. It does not depend on their signs."""
    sizes = np.abs(change) / np.sqrt(h)
    sizes = np.minimum(sizes, np.quantile(sizes[sizes > 0], 0.95))
    local = pd.Series(sizes).rolling(_WINDOW, 1, center=True).mean().to_numpy()
    return np.maximum(local, sizes.mean() / 10) * np.sqrt(h)


def _bounce(moves: PerStep, scale: PerStep) -> list[PerStep]:
    """What bounce foretells: part of the last surprise is undone. It never prolongs a move."""
    changes = pd.Series(np.append(0, moves * scale))

    def last_surprise(share: float) -> PerStep:
        surprises = changes.ewm(alpha=1 - share, adjust=False).mean() / (1 - share)
        return surprises.to_numpy()[:-1] / scale

    share = min(_UNDONE, key=lambda share: np.sum((moves + share * last_surprise(share)) ** 2))
    return [last := last_surprise(share), np.sign(last)] if share else []


def _needed(parameters: int) -> float:
    """The root of a chi-squared quantile: a fit can buy one degree of freedom's agreement with each
    of its parameters."""
    return math.sqrt(chdtri(parameters, _LEVEL))


def carriers(run: Run, rival: PerStep, series: Series) -> Int[np.ndarray, "_"]:
    """The positions of the fewest prices without whose moves the run loses half its lead over a
    normal law around the `rival` forecast. Empty unless a few suffice."""
    h, _, change = _within(series)
    squares = (change - rival) ** 2 / h
    order = np.argsort(-squares)

    def lead(without: int) -> float:
        rest = order[without:]
        variance = max(squares[rest].mean(), np.finfo(float).tiny)
        return np.sum(run.log_likelihood[rest] + (np.log(2 * np.pi * variance * h[rest]) + 1) / 2)

    count = next((n for n in range(1, _MOST_CARRIERS + 1) if lead(n) < lead(0) / 2), 0)
    return np.sort(np.flatnonzero(~np.asarray(series.is_break))[order[:count]]) + 1
