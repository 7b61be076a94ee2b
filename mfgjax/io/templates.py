"""Scenarios for a user to edit."""

import json
import math
from typing import Any

import numpy as np

from mfgjax.analysis.fit import Fit
from mfgjax.models.base import Model

_MOST_PACE = 500  # A horizon of more signal lifetimes than this is slow to solve, and adds little.


def _toml(value: object) -> str:
    return json.dumps(np.asarray(value, float).tolist())


def fitted_scenario(fit: Fit, stamps: Any) -> str:
    """The preferred model of a fit to prices at these time stamps, over one trading session."""
    horizon = min(fit.session_length, _MOST_PACE / max(fit.preferred.pace(), 1e-300))
    notes = [f"Fitted to {len(stamps):,} prices from {stamps[0]} to {stamps[-1]}.", fit.verdict]
    notes += ["The horizon is short, as the fitted model is fast."] * (horizon < fit.session_length)
    notes += ["The market below is that simpler model."] * (not fit.has_regimes)
    return _scenario(fit.preferred, horizon, fit.time_unit, notes)


def _scenario(model: Model, horizon: float, time_unit: str | None, notes: list[str]) -> str:
    """A fitted market, with placeholders in its own units for all that prices cannot reveal.

    They are scaled so that selling 1,000 shares over the horizon costs a tenth of the price's
    standard deviation for each share, and moves the price by a fifth of it.
    """
    values = model.parameters()
    spread = float(values["sigma"]) * math.sqrt(horizon)
    a = 0.1 * spread * horizon / 1000
    prior = np.asarray(values["prior"], float)
    tilt = np.linspace(-1, 1, len(prior))
    lines = [f"# {' '.join(note.split())}" for note in notes]
    lines += [
        "# Prices cannot reveal the values marked EDIT. They are placeholders.",
        f'time_unit = "{time_unit}"',
        f"horizon = {horizon:.6g}  # EDIT: the time in which to trade.",
        "",
        "[market]",
        f'model = "{model.name}"',
        *(f"{key} = {_toml(value)}" for key, value in values.items()),
        f"permanent_impact = {0.2 * spread / 1000:.3g}  # EDIT",
    ]
    for name, inventory, urgency, sign in (("sellers", 1000, 4, -1), ("speculators", 0, 1, 1)):
        belief = (prior + 0.05) * np.exp(sign * tilt)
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
            f"belief = {{ prior = {_toml(belief / belief.sum())} }}",
        ]
    return "\n".join(lines) + "\n"
