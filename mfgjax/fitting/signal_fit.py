"""An `ObservedSignal` for prices and recorded signals, and the verdict on each signal."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from mfgjax.fitting import leaks, likelihood, signal_estimates as estimates
from mfgjax.fitting.evidence import Evidence
from mfgjax.fitting.likelihood import Series
from mfgjax.fitting.result import Fit, compared
from mfgjax.fitting.signal_estimates import Estimate, Motion, Regression, Steps
from mfgjax.fitting.verdict import TRADABLE
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.kernels import wander
from mfgjax.models import ObservedSignal
from mfgjax.prices.alignment import Aligned
from mfgjax.prices.timeline import Timeline

_STEPS_PER_SIGNAL = 30  # The fewest that are worth fitting.
_LEAST_NOISE = 0.01  # The part of the unexplained variance that is always left to the price itself.
_IDLE_DECAY = 128  # In a session. An unused signal gets no more, since the solver would follow it.


def fit_signals(prices: pd.Series, timeline: Timeline, signals: Aligned) -> Fit:
    """Prices that come before a signal's first value are left out."""
    known = signals.is_known
    prices, signals = prices[known], signals.rows(known)
    timeline = timeline._replace(time=timeline.time[known])
    series = Series.of(timeline.time, prices, timeline.longest_step, signals.values)
    steps = _steps(timeline, prices.to_numpy(), signals, np.asarray(series.is_break))
    found = _Found.of(steps)
    signs = [leaks.suspicion(steps, found.every, j, x) for j, x in enumerate(found.motions)]
    is_honest = np.array([sign is None for sign in signs])
    kept, loading, evidence = estimates.useful(found.every, found.head_starts(), is_honest)

    opening = prices.iloc[0], signals.values[0]
    model, walk = (found.model(*opening, x) for x in (found.every.loading, 0 * loading))
    decay = np.asarray(model.signal_decay)
    decay = np.where(kept, decay, np.minimum(decay, _IDLE_DECAY / timeline.session_length()))
    comparison = {
        name: compared(float(likelihood.of_series(x, series)), count * len(kept) + 1, len(steps.h))
        for name, x, count in (("random walk", walk, 2), ("signal", model, 3))
    }
    return Fit(
        model=model,
        standard_error=found.errors(),
        log_likelihood=comparison["signal"]["log_likelihood"],
        converged=not any(motion.is_endless or motion.is_fleeting for motion in found.motions),
        comparison=comparison,
        has_regimes=False,
        preferred=found.model(*opening, loading).checked(signal_decay=decay),
        verdict=" ".join(_verdict(found, signals.names, evidence, signs)),
        time_unit=timeline.unit,
        session_length=timeline.session_length(),
        beliefs=signals.values,
        evidence=max(evidence, key=lambda one: one.score),
        finding="signal" if kept.any() else "random walk",
        prices=prices,
        signals=signals.names,
    )


def _steps(timeline: Timeline, price: np.ndarray, signals: Aligned, is_break: np.ndarray) -> Steps:
    used = ~is_break & signals.is_fresh[:-1] & signals.is_fresh[1:]
    before, after = signals.values[:-1][used], signals.values[1:][used]
    steps = Steps(np.diff(timeline.time)[used], np.diff(price)[used], before, after)
    if len(steps.h) < (least := _STEPS_PER_SIGNAL * len(signals.names)):
        raise InputError(
            f"{len(steps.h)} steps within sessions have fresh signals, which is too few to fit: "
            f"{least} are needed"
        )
    changes = {"the price": steps.change}
    changes |= {f"the signal {x!r}": (after - before)[:, j] for j, x in enumerate(signals.names)}
    for name, values in changes.items():
        if not values.any():
            raise InputError(f"{name} never changes within a session, so there is nothing to fit")
    return steps


class _Found(NamedTuple):
    steps: Steps
    motions: list[Motion]
    every: Regression  # On all the signals.

    @staticmethod
    def of(steps: Steps) -> "_Found":
        motions = [Motion.of(steps, j) for j in range(steps.before.shape[1])]
        distances = steps.before - [motion.mean.value for motion in motions]
        design = distances * np.column_stack([motion.reach(steps.h) for motion in motions])
        scale = steps.volatility()
        return _Found(steps, motions, Regression.of(design / scale[:, None], steps.change / scale))

    def each(self, name: str) -> Estimate:
        """One of the motions' estimates, with an entry for each signal."""
        return Estimate._make(np.array([getattr(motion, name) for motion in self.motions]).T)

    def head_starts(self) -> Float[np.ndarray, "N"]:
        return np.array([estimates.head_start(motion, self.steps) for motion in self.motions])

    def sigma(self, loading: Float[np.ndarray, "N"]) -> Estimate:
        """The price's own noise, without what the signals add to a move while it lasts."""
        h = self.steps.h
        squares = ((self.every.moves - self.every.design @ loading) * self.steps.volatility()) ** 2
        wandering = h[:, None] ** 3 * wander(h[:, None] * self.each("decay").value)
        added = wandering @ (loading * self.each("sigma").value) ** 2
        room = (1 - _LEAST_NOISE) * squares.sum()
        return estimates.volatility(squares - added * room / max(added.sum(), room), h)

    def model(self, price: float, signal: np.ndarray, loading: np.ndarray) -> ObservedSignal:
        motions = {f"signal_{name}": self.each(name).value for name in ("sigma", "decay", "mean")}
        sigma = self.sigma(loading).value
        return ObservedSignal(price, sigma, signal, loading=loading, **motions).checked()

    def errors(self) -> dict[str, np.ndarray]:
        """A fast signal's loading also takes an error from its decay."""
        step = np.median(self.steps.h)
        slack = np.array([x.reach(step, -1.0) / x.reach(step) - 1 for x in self.motions])
        return {
            "sigma": np.array(self.sigma(self.every.loading).error),
            "loading": np.hypot(self.every.error, slack * self.every.loading),
        } | {
            f"signal_{name}": np.array(self.each(name).error) for name in ("decay", "sigma", "mean")
        }


def _verdict(
    found: _Found, names: tuple[str, ...], evidence: list[Evidence], signs: list[str | None]
) -> Iterator[str]:
    """The first sentence stands alone. It warns of whatever makes a finding doubtful."""
    is_useful = any(one.holds for one in evidence)
    if is_useful:
        yield "There is evidence that a signal foretells the price."
    else:
        yield "There is no evidence that any signal foretells the price."
    for j, (name, one) in enumerate(zip(names, evidence, strict=True)):
        if signs[j]:
            message = (
                f"the signal {name!r} seems to hold the return that it is meant to foretell: "
                f"{signs[j]}. That is look-ahead, so it gets no loading. Stamp each value with the "
                "time at which it became known"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=4)
            yield f"But {message}."
            continue
        cause = f"scores {one.score:.1f} where {one.needed:.1f} is needed"
        if found.motions[j].is_fleeting:
            cause = "does not last from one price to the next"
        elif found.motions[j].is_endless:
            cause = "does not decay within these prices"
        outcome = "is used" if one.holds else "foretells nothing to trade on, and gets no loading"
        yield f"{name!r} {cause}, so it {outcome}."
        yield from _remarks(found.steps, found.motions[j]) if one.holds else ()
    yield (
        "Before trading on this, check that a fit to other days agrees."
        if is_useful
        else "Plan for a random walk, or fit a longer series."
    )


def _remarks(steps: Steps, motion: Motion) -> Iterator[str]:
    if motion.decay.value * np.median(steps.h) > 1 / TRADABLE:
        yield "It fades within three observations, too soon to trade on, and may be bid-ask bounce."
    if motion.mean.value:
        yield f"It is measured from its mean, {motion.mean.value:.4g}."
