"""What a fit found, and what to do next, in words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.fitting.evidence import Evidence
from mfgjax.models.regime import RegimeDiffusion

_FEWEST = 2  # The steps that a regime must hold in all.
_LEAST_GAIN, _ALIKE = 0.01, 1e-3  # In log-likelihood, and as a share of the drifts' range.
_SLOWEST = 0.05  # A rate times the whole series' length: below it, the rate might as well be zero.
_FASTEST = 5.0  # kappa times a step: above it, kappa might as well be infinite.
_NEAR = 0.5  # A level may lie beyond the prices by this part of their range.
_SMOOTH = 0.15  # A correlation of one move with the next that traded prices do not have.
_CHANCE = 3  # Standard errors of that.
TRADABLE = 3  # The steps that a drift must last for anyone to act on it.


class Flaws(NamedTuple):
    """Why an optimum is degenerate."""

    regimes: list[str]  # Faults that leave no regimes to speak of.
    bounds: list[str]

    @staticmethod
    def of(
        model: RegimeDiffusion,
        beliefs: Float[np.ndarray, "T J"],
        h: Float[np.ndarray, "S"],
        gain: float,
    ) -> "Flaws":
        """`gain` is the model's log-likelihood less that of one regime."""
        rates, kappa = np.asarray(model.generator), getattr(model, "kappa", None)
        several, drifts = len(rates) > 1, np.asarray(getattr(model, model.per_regime[0]))
        regimes = {
            "a regime lasts only one step": -rates.min() * h.mean() > 1,
            "a regime is all but never visited": beliefs.sum(axis=0).min() < _FEWEST,
            "two regimes are the same": several
            and (gain < _LEAST_GAIN or np.diff(drifts).min() <= _ALIKE * np.ptp(drifts)),
        }
        bounds = {
            "a rate of switching is at zero": several and np.abs(rates).min() * h.sum() < _SLOWEST,
            "kappa is at zero, for which regime-drift is the model": kappa is not None
            and kappa * h.sum() < _SLOWEST,
            "kappa is without bound": kappa is not None and kappa * h.min() > _FASTEST,
        }
        return Flaws(*([name for name, holds in d.items() if holds] for d in (regimes, bounds)))


def far_level(model: RegimeDiffusion, prices: Float[np.ndarray, "T"]) -> str | None:
    """In words, if the prices never came near one. It then stands in for a drift, which it would
    carry far beyond anything that was seen."""
    low, high = prices.min(), prices.max()
    for level in np.asarray(getattr(model, "levels", ())):
        if max(low - level, level - high) > _NEAR * (high - low):
            return f"prices from {low:.6g} to {high:.6g} never came near its level {level:.6g}"
    return None


def smoothing(change: Float[np.ndarray, "S"]) -> Iterator[str]:
    """A sentence, if each move tends to continue the last."""
    centred = change - change.mean()
    correlation = centred[1:] @ centred[:-1] / (centred @ centred or 1)
    if correlation > max(_SMOOTH, _CHANCE / np.sqrt(len(change))):
        yield (
            f"Each move has a correlation of {correlation:.2f} with the next. The likely cause is "
            "smoothed or stale prices, such as an index's or an average's: nobody can trade at "
            "those, and they understate the volatility."
        )


def finding(winner: str, lead: float, evidence: Evidence, flaws: Flaws, unfit: str | None) -> str:
    """`lead` is the regimes' in BIC over any simpler model, and `unfit` is why regimes that
    foretell the price are not used. The first sentence stands alone."""
    score = f"a score of {evidence.score:.1f}, where {evidence.needed:.1f} is needed"
    if winner == "regimes":
        text = (
            f"The prices favour regimes. These lead the best simpler model by {lead:.1f} in BIC, "
            f"and foretell which way the price moves, with {score}."
        )
    elif unfit:
        text = (
            f"No signal is taken from regimes. They foretell which way the price moves ({score}), "
            f"but their fit cannot be traded on: {unfit}."
        )
    elif lead <= 0:
        text = "There is no evidence of regimes. By BIC, a simpler model does at least as well."
    else:
        cause = f"they do not foretell which way the price moves ({score})"
        text = (
            f"There is no evidence of regimes. They lead by {lead:.1f} in BIC, but "
            f"{flaws.regimes[0] if evidence.holds else cause}, so they are standing in for jumps, "
            "changing volatility or bid-ask bounce."
        )
    if evidence.carried_by:
        text += (
            " Most of their lead comes from the "
            f"move{'s' if len(evidence.carried_by) > 1 else ''} to "
            f"{', '.join(map(str, evidence.carried_by))}: look there for a split or a wrong price."
        )
    return text


def advice(winner: str, model: RegimeDiffusion, step: float) -> str:
    """What to do with the preferred model."""
    pace = max(float(np.max(np.abs(model.generator))), float(getattr(model, "kappa", 0)))
    if pace * step > 1 / TRADABLE:
        return (
            "The fitted drift fades within three observations, too soon to trade on, and may be "
            "noise in the quotes: fit mid prices, or prices at other intervals."
        )
    return {
        "regimes": "Before trading on them, check that a fit to other days agrees.",
        "one regime": "Use one regime, which explains these prices better than a random walk.",
        "random walk": "Plan for a random walk, with no signal, or fit a longer series.",
    }[winner]
