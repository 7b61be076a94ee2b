"""Results that are a few numbers, as points with their errors."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mfgjax.execution.shortfall import Shortfall
from mfgjax.market.axes import TIME
from mfgjax.market.players import Outcome
from mfgjax.market.policies import Score
from mfgjax.market.replay import Replay
from mfgjax.market.summaries import Statistics
from mfgjax.plots.style import colour, finish, panels, plain
from mfgjax.studies.calibrate import Calibration

_ASSETS = 6  # The most that a panel shows: those where its statistic is largest.
_BAND, _LINES = 3.0, 12  # A curve's height in inches, and the most lines that get a legend.
_ERRORS = ", with two standard errors"


class _Panel(NamedTuple):
    title: str
    labels: Any
    value: Any
    error: Any = 0.0


class _Band(NamedTuple):
    title: str
    along: str
    places: Any
    lines: dict[str, tuple[Any, Any]]  # By label, the values and their errors.


def _drawn(each: Sequence[_Panel | _Band], ax: Any) -> Figure:
    heights = [_BAND if isinstance(x, _Band) else 1.1 + 0.3 * len(x.labels) for x in each]
    order = np.argsort(np.negative(heights), stable=True)  # So that tall ones share a row.
    figure, places = panels(
        len(each), 6 if len(each) == 1 else 3.9, np.take(heights, order).tolist(), ax
    )
    for axes, panel in zip(places, (each[i] for i in order.tolist()), strict=True):
        _band(axes, *panel) if isinstance(panel, _Band) else _points(axes, *panel)
    return figure


def _points(axes: Any, title: str, labels: Any, value: Any, error: Any) -> None:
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


def _band(axes: Any, title: str, along: str, places: Any, lines: dict[str, tuple]) -> None:
    for i, (label, (value, error)) in enumerate(lines.items()):
        axes.plot(places, value, color=colour(i), label=plain(label) or None)
        axes.fill_between(
            places, value - 2 * error, value + 2 * error, color=colour(i), alpha=0.25, lw=0
        )
    finish(axes, title, along, legend=len(lines) <= _LINES)


def statistics(found: Statistics, ax: Any = None) -> Figure:
    figure = _drawn([_statistic(found, name) for name in found.value], ax)
    notes = ["The first game's less the second's"] * found._is_difference
    notes += [f"The {_ASSETS} assets where each is largest"] * (len(found.assets) > _ASSETS)
    if notes and ax is None:
        figure.suptitle(". ".join(notes), fontsize=10)
    return figure


def _statistic(found: Statistics, name: str) -> _Panel | _Band:
    """A curve is drawn as a band, with a line for each place on its other axes."""
    axes, long = dict(found._axes)[name], found._long_axis(name)
    places: list[Any] = found._places(name, _ASSETS, _ASSETS)
    both = np.asarray(found.value[name]), np.asarray(found.standard_error[name])
    each = {}
    for index in itertools.product(
        *([slice(None)] if i == long else x for i, x in enumerate(places))
    ):
        words = [
            found._labels.along(x)[i]
            for x, i in zip(axes, index, strict=True)
            if isinstance(i, int)
        ]
        each[", ".join(words)] = both[0][index], both[1][index]
    if long is None:
        return _Panel(plain(name), [x or "all" for x in each], *np.transpose(list(each.values())))
    along = (
        ("time", found.time) if axes[long] == TIME else ("entry", np.arange(both[0].shape[long]))
    )
    return _Band(plain(name), *along, each)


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
