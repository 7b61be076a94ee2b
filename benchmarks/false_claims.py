"""How often `fit` claims regimes or a signal: where there is none, and where one is faint."""

import warnings

import measure  # noqa: F401  It turns on float64, and puts the shared series on the path.
import numpy as np
from price_series import NULLS, REGIMES
from scipy.stats import linregress
from signal_series import TIME, USELESS, foretold, prices, reverting, wild

import mfgjax


def rates(draw, model, count):
    fits = []
    for seed in range(1000, 1000 + count):
        price = draw(np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore", category=mfgjax.AccuracyWarning):
            fits.append(mfgjax.fit(price, time=np.arange(len(price)), model=model))
    lowest = [min(fit.comparison, key=lambda name: fit.comparison[name]["bic"]) for fit in fits]
    return {
        "model": model,
        "series": count,
        "claimed": sum(fit.has_regimes for fit in fits),
        "by BIC alone": lowest.count("regimes"),
        "highest score": max(fit.evidence.score for fit in fits),
    }


def claims(quick):
    count = 10 if quick else 100
    for model in ("regime-ou", "regime-drift"):
        for name, draw in NULLS.items():
            yield {"drawn from": name, **rates(draw, model, count)}
    for name, (model, draw) in REGIMES.items():
        yield {"drawn from": name, **rates(draw, model, count)}


def _useless(draw, drift=0.0):
    def series(rng):
        moves = wild(rng) + drift * reverting(rng, 0.03)[1:]
        return prices(moves), draw(rng, moves)

    return series


def _by_plain_regression(price, signal):
    """A t-test at 5%, which takes the moves to be independent and of one size."""
    return linregress(signal[:-1], np.diff(price)).pvalue < 0.05


def signal_claims(quick):
    count = 100 if quick else 1000
    cases = {name: _useless(draw) for name, draw in USELESS.items()}
    cases["independent, beside another drift"] = _useless(USELESS["independent"], drift=0.5)
    cases["real, and faint"] = lambda rng: foretold(rng, wild(rng), loading=0.15)
    for name, draw in cases.items():
        series = [draw(np.random.default_rng(seed)) for seed in range(1000, 1000 + count)]
        with warnings.catch_warnings(action="ignore", category=mfgjax.AccuracyWarning):
            fits = [mfgjax.fit(price, time=TIME, signal=signal) for price, signal in series]
        yield {
            "signal": name,
            "series": count,
            "claimed": sum(fit.finding == "signal" for fit in fits),
            "by a plain regression": int(sum(_by_plain_regression(*x) for x in series)),
            "leaks suspected": sum("seems to hold" in fit.verdict for fit in fits),
        }
