"""A desk's scenario for a user to edit."""

import math
import string
import textwrap
from importlib import resources
from typing import Any

import numpy as np
import tomlkit

from mfgjax.fitting.fit import fitted
from mfgjax.fitting.result import Fit
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import BASIS_POINT, SECONDS, since_midnight, time_of_day
from mfgjax.models import ObservedSignal
from mfgjax.prices.clock import Clock
from mfgjax.prices.days import Tape


def hours_text(clock: Clock) -> str:
    """Its keys. A calendar brings its own zone."""
    keys = vars(clock) | {"breaks": [list(pause) for pause in clock.breaks]}
    keys |= {"timezone": None} if clock.calendar else {}
    return tomlkit.dumps({key: value for key, value in keys.items() if value}).strip()


def listed(numbers: Any) -> str:
    return tomlkit.item(np.asarray(numbers).tolist()).as_string()


def fitted_until(last: Any) -> str:
    return f"fitted_until = {last.date()}  # A back-test on earlier days fits the model again."


def desk_scenario(**values: str) -> str:
    template = (resources.files("mfgjax.scenarios") / "desk.txt").read_text()
    example = _signal([-50, 50], 120, [390, 390], [0.5, 0.5])
    usual = {
        "header": "",
        "price": "182.0",
        "volatility": "0.0157",
        "open": "09:30",
        "close": "16:00",
    }
    usual["signal"] = textwrap.indent(example, "# ")
    example = _observed_signal("imbalance", mean=0, std=0.3, decay=math.log(2) / 10, move=2)
    usual["observed"] = textwrap.indent(example, "# ")
    return string.Template(template).substitute(usual | values)


def _signal(levels: Any, half_life: float, stays: Any, chances: Any) -> str:
    def rounded(values: Any) -> str:
        return f"[{', '.join(f'{x:.4g}' for x in values)}]"

    lines = [
        "[signal]",
        f"levels_bp = {rounded(levels)}  # From the arrival price.",
        f"half_life_minutes = {half_life:.4g}  # Of the distance to the level.",
        f"regime_minutes = {rounded(stays)}  # How long each regime lasts, on average.",
        f"chances = {listed(chances)}  # Of each regime at the start.",
    ]
    return "\n".join(lines if len(levels) > 1 else lines[:3])


def _observed_signals(found: Fit, price: float) -> str:
    """From a fit whose unit of time is the minute."""
    model, tables = found.preferred, []
    assert isinstance(model, ObservedSignal) and isinstance(found.model, ObservedSignal)
    for j, name in enumerate(found.signals):
        decay = float(model.signal_decay[j])
        std = float(found.model.signal_sigma[j]) / math.sqrt(2 * float(found.model.signal_decay[j]))
        move = float(model.loading[j]) * std / decay / price / BASIS_POINT
        tables.append(_observed_signal(name, float(model.signal_mean[j]), std, decay, move))
    return "\n\n".join(tables)


def _observed_signal(name: str, mean: float, std: float, decay: float, move: float) -> str:
    finding = "that one std above the mean foretells" if move else "foretold: the fit found none"
    lines = [
        "[[observed_signal]]",
        f"name = {tomlkit.string(name).as_string()}",
        f"mean = {mean:.8g}",
        f"std = {std:.4g}",
        f"half_life_minutes = {math.log(2) / decay:.4g}",
        f"move_bp = {move:.4g}  # The whole move {finding}.",
        f"start = {mean:.8g}  # Its value when the order starts, for a schedule.",
    ]
    return "\n".join(lines)


def desk_scenario_for(prices: Any, signal: Any = None) -> tuple[str, str]:
    """With the last price, and the hours, volatility and signal of these days; and the fit's
    verdict. A day closes one usual step after its last price."""
    days = [day for day in Tape.of(prices, None, signal).by_night() if len(day.prices) > 1]
    price = float(prices.iloc[-1])
    if not days:
        raise InputError("no day has two prices: an order within a day needs prices within days")
    usual = sorted((day.prices for day in days), key=len)[len(days) * 3 // 4].index
    opens = since_midnight("open", usual[0].floor("min"))
    length = (usual[-1] - usual[0] + usual.to_series().diff().median()).total_seconds()
    minutes = min(max(round(length / 60), 1), SECONDS["day"] // 60)
    found = fitted(days, price, "minute")
    model = {key: np.asarray(x, float) for key, x in found.preferred.parameters().items()}
    values = {
        "header": f"# The price, volatility, hours and signal come from {len(days)} days of "
        "prices, in their zone.\n# The volume, spread, impact and order do not: edit them.\n"
        f"{fitted_until(prices.index[-1])}\n",
        "price": f"{price:.8g}",
        "volatility": f"{model['sigma'] * math.sqrt(minutes) / price:.3g}",
        "open": time_of_day(opens)[:5],
        "close": time_of_day(opens + 60 * minutes)[:5],
    }
    if found.signals:
        values["observed"] = _observed_signals(found, price)
    elif model["kappa"] > 0:
        levels, leaving = (model["levels"] / price - 1) / BASIS_POINT, -np.diag(model["generator"])
        stays = [1 / x if x else math.inf for x in leaving]
        half_life = math.log(2) / float(model["kappa"])
        values["signal"] = _signal(levels, half_life, stays, model["prior"])
    return desk_scenario(**values), found.verdict
