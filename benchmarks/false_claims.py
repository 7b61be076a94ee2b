"""How often `fit` claims regimes: in series that have none, and in series that have faint ones."""

import warnings

import measure  # noqa: F401  It turns on float64, and puts the shared series on the path.
import numpy as np
from price_series import NULLS, REGIMES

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
