"""A scenario in the model's terms, from a fit."""

import math
from typing import Any

import numpy as np

from mfgjax.fitting.result import Fit
from mfgjax.foundations.units import SECONDS
from mfgjax.io.templates import fitted_until, hours_text, listed
from mfgjax.models import ObservedSignal
from mfgjax.models.base import Model
from mfgjax.prices.clock import Clock, hours_of

_MOST_PACE = 500  # A horizon of more signal lifetimes than this is slow to solve, and adds little.


def fitted_scenario(fit: Fit, clock: Clock | None = None) -> str:
    """The preferred model of a fit to prices on a time index, over one trading session."""
    stamps, unit = fit.prices.index, str(fit.time_unit)
    session = fit.session_length if clock is None else hours_of(clock).length / SECONDS[unit]
    horizon = min(session, _MOST_PACE / max(fit.preferred.pace(), 1e-300))
    notes = [f"Fitted to {len(stamps):,} prices from {stamps[0]} to {stamps[-1]}.", fit.verdict]
    notes += ["The horizon is short, as the fitted model is fast."] if horizon < session else []
    model = fit.preferred
    if isinstance(model, ObservedSignal):
        notes.append(f"The signals are, in order, {', '.join(map(repr, fit.signals))}.")
        model = model.replace(signal=model.signal_mean)
    elif not fit.has_regimes:
        notes.append("The market below is that simpler model.")
    text = _scenario(model, horizon, unit, notes, stamps[-1])
    return text if clock is None else f"{text}\n[trading]\n{hours_text(clock)}\n"


def _scenario(
    model: Model, horizon: float, time_unit: str | None, notes: list[str], last: Any
) -> str:
    """A fitted market, with placeholders in its own units for all that prices cannot reveal.

    They are scaled so that selling 1,000 shares over the horizon costs a tenth of the price's
    standard deviation for each share, and moves the price by a fifth of it.
    """
    values = model.parameters()
    spread = float(values["sigma"]) * math.sqrt(horizon)
    a = 0.1 * spread * horizon / 1000
    lines = [f"# {' '.join(note.split())}" for note in notes]
    lines += [
        "# Prices cannot reveal the values marked EDIT. They are placeholders.",
        fitted_until(last),
        f'time_unit = "{time_unit}"',
        f"horizon = {horizon:.6g}  # EDIT: the time in which to trade.",
        "",
        "[market]",
        f'model = "{model.name}"',
        *(f"{key} = {listed(value)}" for key, value in values.items()),
        f"permanent_impact = {0.2 * spread / 1000:.3g}  # EDIT",
    ]
    for name, inventory, urgency, sign in (("sellers", 1000, 4, -1), ("speculators", 0, 1, 1)):
        lines += [
            "",
            "[[population]]  # EDIT: every value, and how many populations there are.",
            f'name = "{name}"',
            "agents = 20",
            f"temporary_impact = {a:.3g}",
            f"running_penalty = {urgency * a / horizon**2:.3g}",
            f"terminal_penalty = {1e4 * a / horizon:.3g}",
            f"inventory_mean = {inventory}",
            "inventory_std = 200",
            f"belief = {{ {_view(values, sign)} }}",
        ]
    return "\n".join(lines) + "\n"


def _view(market: dict[str, Any], sign: int) -> str:
    """A belief that leans one way or the other from the truth."""
    if "loading" in market:
        return f"loading = {listed(market['loading'] * (1 + sign / 2))}"
    prior = np.asarray(market["prior"], float)
    belief = (prior + 0.05) * np.exp(sign * np.linspace(-1, 1, len(prior)))
    return f"prior = {listed(belief / belief.sum())}"
