"""A desk's scenario for a user to edit."""

import math
import string
import textwrap
from collections.abc import Iterator
from importlib import resources
from typing import Any

import numpy as np
import tomlkit

from mfgjax.fitting.fit import fitted
from mfgjax.fitting.result import Fit
from mfgjax.foundations.tables import counted
from mfgjax.foundations.units import BASIS_POINT, SECONDS
from mfgjax.io.trading import clock_keys
from mfgjax.models import ObservedSignal
from mfgjax.prices.clock import Clock, hours_of
from mfgjax.prices.days import Tape
from mfgjax.prices.usual_day import UsualDay, mean_volume

_VOLATILITY, _VOLUME = 0.0157, 8e6  # Of the example, for which the template's impact is stated.
_SMALL_ORDER = 0.025  # Of the volume: even a thin day completes it under the cap.
_PLACEHOLDER = "PLACEHOLDER. "


def hours_text(clock: Clock) -> str:
    """Its keys. A calendar brings its own zone."""
    keys = clock_keys(clock) | ({"timezone": None} if clock.calendar else {})
    return tomlkit.dumps({key: value for key, value in keys.items() if value}).strip()


def desk_hours(clock: Clock) -> str:
    """With an example of each key that it leaves out."""
    examples = {
        '# breaks = [["12:00", "13:00"]]': clock.breaks,
        '# timezone = "America/New_York"  # Default: that of the prices.': clock.timezone,
        '# calendar = "XNYS"  # Its hours, zone, holidays and half days.': clock.calendar,
    }
    return "\n".join([hours_text(clock), *(line for line, value in examples.items() if not value)])


def listed(numbers: Any) -> str:
    return tomlkit.item(np.asarray(numbers).tolist()).as_string()


def fitted_until(last: Any) -> str:
    return f"fitted_until = {last.date()}  # A back-test on earlier days fits the model again."


def usual_impact(volatility: Any) -> dict[str, Any]:
    scale = volatility / _VOLATILITY
    return {"temporary_bp": 5.5 * scale, "permanent_bp": 20 * scale}


def _examples(volatility: float, volume: float, part: float) -> dict[str, str]:
    """An impact that suits such a market, and an order for this part of its volume."""

    def amount(shares: float) -> str:
        return f"{float(f'{shares:.2g}'):_}".removesuffix(".0")

    impact, shares = usual_impact(volatility), part * volume
    return {
        "volatility": f"{volatility:.3g}",
        "volume": f"{volume:_}".removesuffix(".0"),
        "temporary": f"{impact['temporary_bp']:.3g}",
        "permanent": f"{impact['permanent_bp']:.3g}",
        "shares": amount(shares),
        "rivals": amount(0.6 * shares),
        "lot": amount(min(10.0 ** math.floor(math.log10(shares / 1000)), 100)),
    }


def desk_scenario(clock: Clock | None = None, **values: str) -> str:
    template = (resources.files("mfgjax.scenarios") / "desk.txt").read_text()
    example = _signal([-50, 50], 120, [390, 390], [0.5, 0.5])
    usual = _examples(_VOLATILITY, _VOLUME, 1 / 16) | {
        "header": "# Every number here is a placeholder. To take some from a file: init --prices\n",
        "price": "182.0",
        "spread": "2.2",
        "unless_quoted": _PLACEHOLDER,
        "unless_traded": _PLACEHOLDER,
        "curve": "[14.9, 9.6, 8.3, 7.1, 6.3, 5.0, 4.3, 4.5, 4.2, 5.1, 4.2, 6.9, 19.6]",
        "curve_source": f"{_PLACEHOLDER}IBM's, in October 2013.",
        "hours": desk_hours(clock or Clock("09:30", "16:00")),
    }
    usual["signal"] = textwrap.indent(example, "# ")
    example = _observed_signal("imbalance", mean=0, std=0.3, decay=math.log(2) / 10, move=2)
    usual["observed"] = textwrap.indent(example, "# ")
    return string.Template(template).substitute(usual | values)


def _rounded(values: Any) -> str:
    return f"[{', '.join(f'{x:.4g}' for x in values)}]"


def _signal(levels: Any, half_life: float, stays: Any, chances: Any) -> str:
    lines = [
        "[signal]",
        f"levels_bp = {_rounded(levels)}  # From the arrival price.",
        f"half_life_minutes = {half_life:.4g}  # Of the distance to the level.",
        f"regime_minutes = {_rounded(stays)}  # How long each regime lasts, on average.",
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


def desk_scenario_for(tape: Tape, clock: Clock | None) -> tuple[str, list[str]]:
    """With the last price, and the hours, volume, volatility and signal of these days; and what was
    found, in words."""
    usual = UsualDay.of(tape, clock)
    last, minutes = usual.days[-1].prices, hours_of(usual.clock).length / SECONDS["minute"]
    price = float(last.iloc[-1])
    found = fitted(usual.days, price, "minute")
    model = {key: np.asarray(x, float) for key, x in found.preferred.parameters().items()}
    noise = float(model["sigma"]) * math.sqrt(minutes) / price
    volatility = (found.finding == "random walk" and usual.volatility) or noise
    volume, splits = mean_volume(usual.whole) if usual.has_volume else (_VOLUME, [])
    volume = float(f"{volume:.4g}")
    values = _examples(volatility, volume, _SMALL_ORDER) | {
        "header": f"# What is not marked as a placeholder comes from {len(usual.days)} days of "
        f"prices.\n{fitted_until(last.index[-1])}\n",
        "price": f"{price:.8g}",
    }
    if usual.has_volume:
        values |= {"curve": _rounded(usual.volume_curve), "curve_source": "This is in percent."}
        values["unless_traded"] = ""
    if usual.spread is not None:
        values |= {"spread": f"{usual.spread / BASIS_POINT:.3g}", "unless_quoted": ""}
    if found.signals:
        values["observed"] = _observed_signals(found, price)
    elif model["kappa"] > 0:
        levels, leaving = (model["levels"] / price - 1) / BASIS_POINT, -np.diag(model["generator"])
        stays = [1 / x if x else math.inf for x in leaving]
        half_life = math.log(2) / float(model["kappa"])
        values["signal"] = _signal(levels, half_life, stays, model["prior"])
    findings = [*_hours(usual, tape), f"The daily volatility is {volatility:.2%}."]
    findings += [*_volume(usual, volume, splits), *_placeholders(usual), found.verdict]
    return desk_scenario(usual.clock, **values), findings


def _hours(usual: UsualDay, tape: Tape) -> Iterator[str]:
    end = usual.days[0].stamping.end
    stamped = f", and bars are stamped at their {end}" if end else ""
    outside = len(tape.table) - sum(len(x.rows) + (x.auction is not None) for x in usual.days)
    left_out = f" {outside:,} prices outside them are left out." if outside > 0 else ""
    yield f"The hours are {usual.clock}{stamped}.{left_out}"
    if (usual.clock.timezone or "").startswith("UTC"):
        yield "That zone has no summer time. If the market has, set timezone or calendar."


def _volume(usual: UsualDay, volume: float, splits: list[str]) -> Iterator[str]:
    if usual.has_volume:
        curve, days = usual.volume_curve, counted(len(usual.whole), "whole day")
        yield (
            f"The daily volume is {volume:,.10g} shares, over {days}. "
            f"The first of {len(curve)} slices has {curve[0]:.1f}%, and the last {curve[-1]:.1f}%."
        )
    for split in splits:
        yield f"The prices show a split of {split}, so earlier volume is counted in the new shares."


def _placeholders(usual: UsualDay) -> Iterator[str]:
    if usual.spread is not None:
        yield f"The quotes' median spread is {usual.spread / BASIS_POINT:.3g} basis points."
    unknown = "daily_volume, volume_curve, " * (not usual.has_volume)
    unknown += "spread_bp, " * (usual.spread is None)
    yield f"These are placeholders, so edit them: {unknown}lot, [impact] and [order]."
