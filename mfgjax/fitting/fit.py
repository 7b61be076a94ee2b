"""`fit`, and maximum likelihood for the regime diffusions."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfgjax.fitting import evidence, verdict
from mfgjax.fitting.evidence import Evidence, Run
from mfgjax.fitting.result import Fit, compared
from mfgjax.fitting.search import Peak, Sample, Shape, search, uncertainty
from mfgjax.fitting.signal_fit import fit_signals
from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.tables import counted
from mfgjax.models import RegimeOU
from mfgjax.models.regime import RegimeDiffusion
from mfgjax.prices import clock as clocks, series
from mfgjax.prices.alignment import Aligned, aligned
from mfgjax.prices.clock import Clock
from mfgjax.prices.days import Day, Tape
from mfgjax.prices.sessions import HOLIDAY
from mfgjax.prices.timeline import Timeline

MODELS = ("regime-ou", "regime-drift")
_STARTS = 8


def fit(
    prices: Any,
    *,
    time: Any = None,
    model: str = "regime-ou",
    regimes: int = 2,
    time_unit: str = "hour",
    longest_step: float | None = None,
    starts: int = _STARTS,
    progress: bool | None = None,
    signal: Any = None,
    clock: Clock | None = None,
) -> Fit:
    """Fit a regime model to prices, and say whether they show regimes at all. Or with `signal`, fit
    an `ObservedSignal`, and say which signals foretell the price.

    Args:
        prices: A Series on a time index, as from `read_prices`; or numbers, with `time`.
        time: The time of each price, as time stamps, or as numbers in a unit of your choice.
        model: "regime-ou" or "regime-drift".
        regimes: The number of regimes.
        time_unit: The unit of time of the fitted rates, for a time index: "second", "minute",
            "hour" or "day".
        longest_step: A longer step is a break between sessions: its change in price is ignored,
            and the filter restarts. For a time index the default is ten median steps, and at
            least 30 minutes.
        starts: How many starting points the optimiser tries.
        progress: Whether to show a bar on standard error. By default it comes after 3 seconds.
        signal: Recorded signals, as in `replay`. `model`, `regimes` and `starts` then play no part.
        clock: The market's hours, for a time index. Other prices are left out, and each night and
            each break divides two sessions.

    Returns:
        A `Fit`. If regimes foretell the price, but their fit has not converged or has a level far
        from the prices, it prefers a simpler model, with an `AccuracyWarning`. There is one too if
        a signal seems to hold the return that it is meant to foretell.

    Raises:
        InputError: An argument cannot be used, or there are too few prices.
        SolverError: The likelihood is not finite from any start.

    Example:
        >>> import mfgjax
        >>> import numpy as np
        >>> walk = 100 + np.random.default_rng(0).normal(0, 0.1, 200).cumsum()
        >>> mfgjax.fit(walk, time=np.arange(200), starts=1).finding
        'random walk'
    """
    checks.known([model], MODELS if signal is None else (*MODELS, "signal"), "fit", "model")
    shape = Shape(model == "regime-ou", checks.count("regimes", regimes, 1, 8))
    starts = checks.count("starts", starts, 1, 1000)
    stamped, timeline = _on_a_timeline(prices, time, time_unit, longest_step)
    if (clock := clocks.required(clock)) is not None:
        stamped.attrs = getattr(prices, "attrs", {})
        days = Tape.of(stamped, None, signal).on_clock(clock)
        days = [day for day in days if len(day.rows) and day.session.closure != HOLIDAY]
        if not days:
            raise InputError(f"no prices are within the hours {clock}: check their time zone")
        stamped, signal = pd.concat([day.prices for day in days]), _signals(days)
        timeline = Timeline.of_days(days, time_unit, longest_step)
    if signal is None:
        return _fit_regimes(stamped, timeline, shape, starts, progress)
    return fit_signals(stamped, timeline, aligned(signal, stamped.index))


def _fit_regimes(
    prices: pd.Series, timeline: Timeline, shape: Shape, starts: int, progress: bool | None
) -> Fit:
    sample = Sample.of(timeline, prices.to_numpy(), shape)
    single, best = search(sample, shape, starts, progress)
    order = np.argsort(best.x[shape.drifts])
    (found, slopes), (alike, _) = (sample.model(shape, peak.x, order) for peak in (best, single))
    errors, at_peak = uncertainty(best.x, sample.series, shape, slopes)
    comparison = _comparison(sample, shape, single, best)
    run = Run.of(found, sample.raw)
    gain = best.log_likelihood - single.log_likelihood
    flaws = verdict.Flaws.of(found, run.beliefs, sample.h, gain)
    stamps = prices.index
    winner, lead, support = _judged(run, Run.of(alike, sample.raw), comparison, sample, stamps)
    causes = flaws.regimes + flaws.bounds or ([] if at_peak else ["try more starts"])
    foretell = lead > 0 and support.holds and not flaws.regimes
    unfit = _unfit(found, causes, prices) if foretell else None
    winner = "random walk" if verdict.far_level(alike, prices.to_numpy()) else winner
    winner = "regimes" if foretell and not unfit else winner
    preferred = found if winner == "regimes" else _simpler(winner, alike, sample)
    words = [
        verdict.finding(winner, lead, support, flaws, unfit),
        *_unconverged(causes, shape.regimes),
        *verdict.smoothing(np.asarray(sample.raw.change)[~np.asarray(sample.raw.is_break)]),
    ]
    return Fit(
        model=found,
        standard_error=errors,
        log_likelihood=best.log_likelihood,
        converged=not causes,
        comparison=comparison,
        has_regimes=winner == "regimes",
        preferred=preferred,
        verdict=" ".join([*words, verdict.advice(winner, preferred, float(sample.h.mean()))]),
        time_unit=timeline.unit,
        session_length=timeline.session_length(),
        beliefs=run.beliefs,
        evidence=support,
        finding=winner,
        prices=prices,
    )


def _on_a_timeline(
    prices: Any, time: Any, unit: str, longest: float | None
) -> tuple[pd.Series, Timeline]:
    """The prices on an index of their times, however they came."""
    prices, time = series.column(prices), series.column(time)
    if series.is_stamped(time):
        if len(time) != len(prices):
            raise InputError(f"there are {len(time)} times for {len(prices)} prices")
        prices, time = pd.Series(np.asarray(prices, float), pd.Index(time)), None
    if time is None and isinstance(prices, pd.Series) and not series.is_stamped(prices.index):
        time = prices.index
    timeline, values = Timeline.of(prices, time, unit, longest), np.asarray(prices, float)
    if timeline.time.ndim != 1 or values.shape != timeline.time.shape:
        raise InputError("time and price must be lists of equal length, with two entries or more")
    stamps = prices.index if timeline.unit else timeline.time
    return pd.Series(values, stamps, name=getattr(prices, "name", None)), timeline


def _unfit(model: RegimeDiffusion, causes: list[str], prices: pd.Series) -> str | None:
    """Why regimes that foretell the price are of no use, with a warning; or None."""
    unfit = "it did not converge" if causes else verdict.far_level(model, prices.to_numpy())
    if unfit:
        why = "; ".join([unfit, *causes])
        warnings.warn(f"no signal is taken from the fit: {why}", AccuracyWarning, stacklevel=4)
    return unfit


def _unconverged(causes: list[str], regimes: int) -> Iterator[str]:
    if causes:
        fit = f"The fit of {counted(regimes, 'regime')}"
        yield f"{fit} did not converge: {'; '.join(causes)}."


def _judged(
    run: Run, alike: Run, comparison: dict[str, dict[str, float]], sample: Sample, stamps: Any
) -> tuple[str, float, Evidence]:
    """The better simpler model, the regimes' lead in BIC over both, and the evidence for them."""
    walk, one = comparison["random walk"], comparison["one regime"]
    full, known = comparison.get("regimes", one), int(one["parameters"]) - 1
    drifts = one["bic"] < walk["bic"]
    lead = min(walk["bic"], one["bic"]) - full["bic"]
    support = evidence.judged(run.forecast, sample.raw, int(full["parameters"]) - 1, known)
    if lead > 0:
        few = evidence.carriers(run, np.where(drifts, alike.forecast, 0), sample.raw)
        support = dataclasses.replace(support, carried_by=tuple(stamps[few].tolist()))
    drifts = drifts and evidence.judged(alike.forecast, sample.raw, known, 0).holds
    return "one regime" if drifts else "random walk", lead, support


def _comparison(
    sample: Sample, shape: Shape, single: Peak, best: Peak
) -> dict[str, dict[str, float]]:
    count = len(sample.h)
    walk = -(count * (1 + math.log(2 * math.pi)) + np.sum(np.log(sample.h / sample.step))) / 2
    fits = {
        "random walk": (walk - sample.rescale, 1),
        "one regime": (single.log_likelihood, 2 + shape.reverting),
    }
    fits |= {"regimes": (best.log_likelihood, shape.size)} if shape.regimes > 1 else {}
    return {name: compared(value, n, count) for name, (value, n) in fits.items()}


def _simpler(winner: str, alike: RegimeDiffusion, sample: Sample) -> RegimeDiffusion:
    """The one-regime model or the random walk, from the fit in which every regime is alike."""
    level = {name: floats(np.asarray(getattr(alike, name))[:1]) for name in alike.per_regime}
    one = alike.replace(**level, prior=floats([1.0]), generator=floats([[0.0]]))
    if winner == "one regime":
        return one
    one = one.replace(sigma=floats(sample.move / sample.step**0.5))
    if isinstance(one, RegimeOU):
        return one.replace(kappa=floats(0), levels=floats([sample.opening]))
    return one.replace(drifts=floats([0]))


def _signals(days: Sequence[Day]) -> Aligned | None:
    signals = [day.signals for day in days if day.signals is not None]
    return Aligned.end_to_end(signals) if signals else None


def fitted(
    days: Sequence[Day], price: float, time_unit: str, model: str = MODELS[0], regimes: int = 2
) -> Fit:
    """A fit to these days, each scaled to open at `price`. Levels are then relative to the open."""
    if not days:
        raise InputError("no day has two prices to fit, and any signal that is needed")
    joined = pd.concat([day.prices * (price / day.opening) for day in days])
    timeline = Timeline.of_days(days, time_unit)
    if (signals := _signals(days)) is not None:
        return fit_signals(joined, timeline, signals)
    return _fit_regimes(joined, timeline, Shape(model == MODELS[0], regimes), _STARTS, None)
