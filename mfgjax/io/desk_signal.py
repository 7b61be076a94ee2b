"""The signal of a desk's scenario as a price model, and each trader's view of it."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import BASIS_POINT
from mfgjax.io import keys
from mfgjax.io.desk_day import Day, number

VIEWS = "chances", "move_bp"  # In which a trader may differ from the market.


def model(document: dict[str, Any], day: Day) -> tuple[dict[str, Any], list[str]]:
    """All its keys but the price and sigma; and the names of any observed signals."""
    tables = _observed_tables(document)
    return _observed(tables, day) if tables else _hidden(document.get("signal"), day), list(tables)


def _chances(table: dict, regimes: int) -> list[float]:
    checks.probabilities("chances", checks.array("chances", table["chances"], (regimes,)))
    return table["chances"]


def _hidden(signal: Any, day: Day) -> dict[str, Any]:
    if signal is None:
        return {"model": "regime-drift", "drifts": [0.0], "generator": [[0.0]], "prior": [1.0]}
    required, optional = ("levels_bp", "half_life_minutes"), ("regime_minutes", "chances")
    signal = keys.table(signal, "[signal]", required, optional)
    with checks.naming("[signal]"):
        count = checks.count("regimes", checks.array("levels_bp", signal["levels_bp"]).size)
        levels = np.array(signal["levels_bp"], float).ravel()
        stays = checks.each("regime_minutes", signal.get("regime_minutes", math.inf), count, True)
        checks.positive("regime_minutes", stays)
        moves = (1 - count * np.eye(count)) / max(count - 1, 1)
        return {
            "model": "regime-ou",
            "kappa": math.log(2) * day.rate(number(signal, "half_life_minutes")),
            "levels": day.price * (1 + BASIS_POINT * levels),
            "generator": day.rate(np.asarray(stays, float))[:, None] * moves,
            "prior": _chances({"chances": [1 / count] * count} | signal, count),
        }


def _observed_tables(document: dict[str, Any]) -> dict[str, dict]:
    """By the signal's name."""
    entries = document.get("observed_signal", [])
    if not isinstance(entries, list):
        raise InputError("each signal must be headed [[observed_signal]], with double brackets")
    if entries and "signal" in document:
        raise InputError("give either a hidden [signal] or any [[observed_signal]], but not both")
    tables = {}
    for place, entry in enumerate(entries, start=1):
        where = f"[[observed_signal]] number {place}"
        required = "std", "half_life_minutes", "move_bp"
        table = keys.table(entry, where, required, ("name", "mean", "start"))
        name = table.get("name", f"signal {place}")
        if not isinstance(name, str) or name in tables:
            raise InputError(f"{where}: name = {name!r} must be text, and used only once")
        tables[name] = table
    return tables


def _observed(tables: dict[str, dict], day: Day) -> dict[str, Any]:
    rows = []
    for name, table in tables.items():
        with checks.naming(f"[[observed_signal]] {name!r}"):
            decay = math.log(2) * day.rate(number(table, "half_life_minutes"))
            mean = float(checks.array("mean", table.get("mean", 0), ()))
            start = float(checks.array("start", table.get("start", mean), ()))
            move = float(checks.array("move_bp", table["move_bp"], ()))
            rows.append((start, number(table, "std") * math.sqrt(2 * decay), decay, mean, move))
    *columns, moves = np.array(rows).T
    market = dict(
        zip(("signal", "signal_sigma", "signal_decay", "signal_mean"), columns, strict=True)
    )
    return {"model": "signal", "loading": _loading(moves, market, day)} | market


def _loading(move_bp: Any, market: dict, day: Day) -> Float[np.ndarray, "S"]:
    """That by which one standard deviation of each signal foretells this move in all."""
    decay = market["signal_decay"]
    std = market["signal_sigma"] / np.sqrt(2 * decay)
    return np.asarray(move_bp) * BASIS_POINT * day.price * decay / std


def belief(table: dict, market: dict, day: Day) -> dict[str, Any]:
    belief = {}
    if "chances" in table:
        if len(market.get("prior", ())) < 2:
            raise InputError("chances needs a [signal] with two levels or more")
        belief["prior"] = _chances(table, len(market["prior"]))
    if "move_bp" in table:
        if "loading" not in market:
            raise InputError("move_bp needs an [[observed_signal]]")
        moves = checks.each("move_bp", table["move_bp"], len(market["loading"]))
        belief["loading"] = _loading(moves, market, day)
    return belief
