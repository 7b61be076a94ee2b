"""Scenarios for a user to edit."""

import json
import math

import numpy as np

from mfgjax.models.base import Model


def _toml(value: object) -> str:
    return json.dumps(np.asarray(value, float).tolist())


def fitted_scenario(model: Model, horizon: float, time_unit: str, notes: list[str]) -> str:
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
