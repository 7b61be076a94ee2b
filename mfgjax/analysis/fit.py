"""Maximum likelihood for the regime diffusions."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from mfgjax.analysis import likelihood
from mfgjax.analysis.clock import Clock
from mfgjax.analysis.search import Peak, Sample, Shape, search, uncertainty
from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats
from mfgjax.foundations.errors import AccuracyWarning
from mfgjax.models import RegimeOU
from mfgjax.models.regime import RegimeDiffusion

MODELS = ("regime-ou", "regime-drift")


@dataclasses.dataclass(frozen=True)
class Fit:
    """The result of `fit`. Rates are per `time_unit`.

    Attributes:
        model: The fitted model, with its regimes in rising order, its stationary distribution as
            the prior and the first price as the opening one.
        standard_error: Of each fitted parameter; infinite where the likelihood is flat.
        log_likelihood: Of `model`.
        converged: Whether the optimiser stopped at a maximum.
        comparison: For "random walk", "one regime" and "regimes": log_likelihood, parameters, bic.
        has_regimes: Whether "regimes" has the lowest BIC.
        preferred: The model with the lowest BIC.
        verdict: The finding, in words.
        time_unit: None if times were given as numbers.
        session_length: The median time between breaks.
        beliefs: The filtered probability of each regime, at each price.
    """

    model: RegimeDiffusion
    standard_error: dict[str, np.ndarray]
    log_likelihood: float
    converged: bool
    comparison: dict[str, dict[str, float]]
    has_regimes: bool
    preferred: RegimeDiffusion
    verdict: str
    time_unit: str | None
    session_length: float
    beliefs: Float[np.ndarray, "T J"]


def fit(
    prices: Any,
    *,
    time: Any = None,
    model: str = "regime-ou",
    regimes: int = 2,
    time_unit: str = "hour",
    longest_step: float | None = None,
    starts: int = 8,
    progress: bool = False,
) -> Fit:
    """Fit a regime model to prices, and say whether they show regimes at all.

    Args:
        prices: A Series on a time index, as from `read_prices`; or numbers, with `time`.
        time: The time of each price, as numbers in a unit of your choice.
        model: "regime-ou" or "regime-drift".
        regimes: J.
        time_unit: For a time index: "second", "minute", "hour" or "day".
        longest_step: A longer step is a break between sessions: its change in price is ignored,
            and the filter restarts. For a time index the default is ten median steps, and at
            least 30 minutes.
        starts: How many starting points to try.
        progress: Show a bar on standard error.
    """
    checks.known([model], MODELS, "fit", "model")
    shape = Shape(model == "regime-ou", checks.count("regimes", regimes, 1, 8))
    starts = checks.count("starts", starts, 1, 1000)
    if (
        time is None
        and isinstance(prices, pd.Series)
        and not isinstance(prices.index, pd.DatetimeIndex)
    ):
        time = prices.index
    clock = Clock.of(prices, time, time_unit, longest_step)
    sample = Sample.of(clock, np.asarray(prices, float), shape)
    single, best = search(sample, shape, starts, progress)

    def in_own_units(x: Array) -> RegimeDiffusion:
        return sample.model(shape, x, np.argsort(best.x[shape.drifts]))

    found, slopes = (jax.jit(f)(floats(best.x)) for f in (in_own_units, jax.jacfwd(in_own_units)))
    errors, converged = uncertainty(best.x, sample.series, shape, slopes)
    comparison = _comparison(sample, shape, single, best)
    winner = min(comparison, key=lambda name: comparison[name]["bic"])
    preferred = found
    if winner != "regimes":
        preferred = _simpler(winner, jax.jit(in_own_units)(floats(single.x)), sample)
    elif not converged:
        message = "the fit did not converge: try more starts, or fewer regimes"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return Fit(
        found,
        errors,
        best.log_likelihood,
        converged,
        comparison,
        winner == "regimes",
        preferred,
        _verdict(winner, comparison, preferred, float(sample.h.mean())),
        clock.unit,
        clock.session_length(),
        np.asarray(likelihood.filtered(found, sample.raw)[0]),
    )


def _comparison(
    sample: Sample, shape: Shape, single: Peak, best: Peak
) -> dict[str, dict[str, float]]:
    count = len(sample.h)
    walk = -(count * (1 + math.log(2 * math.pi)) + np.sum(np.log(sample.h / sample.tick))) / 2
    fits = {
        "random walk": (walk - sample.rescale, 1),
        "one regime": (single.log_likelihood, 2 + shape.reverting),
    }
    fits |= {"regimes": (best.log_likelihood, shape.size)} if shape.regimes > 1 else {}
    return {
        name: {
            "log_likelihood": float(value),
            "parameters": n,
            "bic": float(n * math.log(count) - 2 * value),
        }
        for name, (value, n) in fits.items()
    }


def _simpler(winner: str, alike: RegimeDiffusion, sample: Sample) -> RegimeDiffusion:
    """The one-regime model or the random walk, from the fit in which every regime is alike."""
    level = {name: getattr(alike, name)[:1] for name in alike.per_regime}
    one = alike.replace(**level, prior=floats([1.0]), generator=floats([[0.0]]))
    if winner == "one regime":
        return one
    one = one.replace(sigma=floats(sample.move / sample.tick**0.5))
    if isinstance(one, RegimeOU):
        return one.replace(kappa=floats(0), levels=floats([sample.opening]))
    return one.replace(drifts=floats([0]))


def _verdict(
    winner: str, comparison: dict[str, dict[str, float]], model: RegimeDiffusion, step: float
) -> str:
    if winner == "regimes":
        margin = sorted(row["bic"] for row in comparison.values())[1] - comparison[winner]["bic"]
        verdict = f"The prices favour regimes, by {margin:.1f} in BIC over the best simpler model."
    else:
        simpler = "a random walk" if winner == "random walk" else "one regime"
        verdict = f"There is no evidence of regimes: by BIC, {simpler} explains these prices best."
    if np.max(np.abs(model.generator)) * step > 1 / 3:
        verdict += (
            " But a regime lasts under three observations, so it is more likely standing in for "
            "jumps or changing volatility than for a drift that can be traded."
        )
    if getattr(model, "kappa", 0) * step > 1 / 3:
        verdict += (
            " The price reverts within three observations, which is more likely noise in the "
            "quotes than a drift that can be traded: try prices at longer intervals."
        )
    return verdict
