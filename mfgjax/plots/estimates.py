"""Results that are a few numbers, as points with their errors."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mfgjax.execution.shortfall import Shortfall
from mfgjax.foundations.tables import rows_of
from mfgjax.market.players import Outcome
from mfgjax.market.policies import Score
from mfgjax.market.replay import Replay
from mfgjax.market.statistics import Statistics
from mfgjax.plots.style import finish, panels, plain
from mfgjax.studies.calibrate import Calibration

_ASSETS = 6  # The most that a panel shows: those where its statistic is largest.
_ERRORS = ", with two standard errors"


class _Panel(NamedTuple):
    title: str
    labels: Any
    value: Any
    error: Any = 0.0


def _drawn(each: list[_Panel], ax: Any) -> Figure:
    each = sorted(each, key=lambda panel: -len(panel.labels))  # So that tall ones share a row.
    heights = [1.1 + 0.3 * len(panel.labels) for panel in each]
    figure, places = panels(len(each), 6 if len(each) == 1 else 3.9, heights, ax)
    for axes, (title, labels, value, error) in zip(places, each, strict=True):
        value, error = np.broadcast_arrays(np.ravel(value), np.ravel(error))
        known = np.where(np.isfinite(error), error, 0.0)
        axes.errorbar(value, range(len(value)), xerr=2 * known, fmt="o", ms=5, capsize=3)
        notes = np.where(np.isfinite(error), "", " (unidentified)")
        labels = [plain(label) + note for label, note in zip(labels, notes, strict=True)]
        axes.set_yticks(range(len(value)), labels)
        axes.set_ylim(len(value) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=3)
        axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-3, 6))
        finish(axes, xlabel=title)
    return figure


def statistics(found: Statistics, ax: Any = None) -> Figure:
    rows, each = rows_of(found._estimates(_ASSETS)), []
    for name, own in itertools.groupby(rows, lambda row: row[0]):
        _, *axes, value, error, _ = zip(*own, strict=True)
        named = [axis for axis in axes if set(axis) != {"all"}] or axes[:1]
        each.append(
            _Panel(plain(name), list(map(", ".join, zip(*named, strict=True))), value, error)
        )
    return _drawn(each, ax)


def scores(found: Mapping[str, Score], ax: Any = None) -> Figure:
    values = np.array([[score.advantage, score.standard_error] for score in found.values()])
    return _drawn([_Panel(f"advantage over the equilibrium{_ERRORS}", found, *values.T)], ax)


def calibration(found: Calibration, ax: Any = None) -> Figure:
    errors = found.standard_error
    each = [_Panel(plain(name), ["estimate"], x, errors[name]) for name, x in found.value.items()]
    return _drawn(each, ax)


def shortfall(cost: Shortfall, ax: Any = None) -> Figure:
    labels = [name.replace("_", " ") for name in (*cost.parts, "total")]
    errors = [0.0] * len(cost.parts) + [cost.standard_error]
    values = [*cost.parts.values(), cost.mean]
    return _drawn([_Panel("expected shortfall", labels, values, errors)], ax)


def moment(now: Replay, ax: Any = None) -> Figure:
    when = f" at time {float(now.time):.4g}"
    return _drawn([_Panel(x + when, now.names, getattr(now, x)) for x in ("inventory", "rate")], ax)


def outcome(found: Outcome, ax: Any = None) -> Figure:
    figure, (axes,) = panels(1, 6.5, 3.5, ax)
    objective = np.asarray(found.payoff.objective)
    error = np.nan_to_num(found.standard_error, posinf=0)
    axes.errorbar(range(len(objective)), objective, 2 * error, fmt=".")
    finish(axes, f"objective{_ERRORS}", "agent")
    return figure
