"""Estimated statistics, as their user sees them."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import LEGEND, Figure, Part, Table, from_rows, with_errors, without
from mfgjax.market.axes import ASSET, POPULATION, TIME, Axis, Labels
from mfgjax.solver import stated

_ASSETS, _ALONG = 3, 6  # In a summary: so many assets, and so many places along a curve.
_COLUMNS = "value", "standard_error", "step_error"


class Statistics(Printed, Module):
    """Estimates and their errors, by name. All but `objective` are under the truth, or `under` the
    belief that was asked for. In a basket, all but the objectives have a last axis for the assets.

        opening_rate         each population's mean rate at t = 0
        half_time_inventory  each population's expected mean inventory at T / 2
        objective            each population's expected objective, under its own belief
        true_objective       the same under the truth, if it is asked for
        trading_rate         E |mean rate|, averaged over agents and time
        volume               T times trading_rate: the shares that an average agent trades
        price_variance       the variance of S(T)
        price_std            the standard deviation of S(t) across paths, averaged over time
        price_impact         E |S - F|, averaged over time

    Attributes:
        value: Each statistic. From `compare`, it is the first game's less the second's.
        standard_error: Each entry's error from the number of paths.
        step_error: Each entry's error from the steps in time.
        status: A `Status`: INACCURATE if a solve was, or if a step error is too large.
        names: The populations' names.
        assets: A basket's symbols.
        time: The 51 times at which a curve is given, or None if no statistic is one.
    """

    value: dict[str, Float[Array, "..."]]
    standard_error: dict[str, Float[Array, "..."]]
    step_error: dict[str, Float[Array, "..."]]
    status: Int[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True, default=())
    assets: tuple[str, ...] = eqx.field(static=True, default=())
    _axes: tuple[tuple[str, tuple[Axis, ...]], ...] = eqx.field(static=True, default=())
    time: Any = None
    _is_difference: bool = eqx.field(static=True, default=False)

    @property
    def _labels(self) -> Labels:
        return Labels(self.names, self.assets)

    def _is_single(self) -> bool:
        """The annotations cannot say what shape each statistic has."""
        shapes = ((np.shape(self.value[name]), self._labels.shape(x)) for name, x in self._axes)
        return super()._is_single() and all(found == wanted for found, wanted in shapes)

    def _summary(self) -> list[Part]:
        table = without(self._estimates(_ASSETS, _ALONG), "step_error")
        if TIME in table:
            table[TIME] = [Figure("" if np.isnan(t) else f"{t:.6g}") for t in table[TIME]]
        notes = [LEGEND]
        if len(self.assets) > _ASSETS:
            notes += [
                f"Each is shown where it is largest: for {_ASSETS} of {len(self.assets):,} assets."
            ]
        if any(self._long_axis(name) is not None for name in self.value):
            notes += [f"A curve is shown at {_ALONG} places. The whole table has them all."]
        title = (
            "The first game's statistics less the second's" if self._is_difference else "Statistics"
        )
        return [
            f"{title}. {stated(self.status)}",
            with_errors(table, {"value": "standard_error"}),
            "\n".join(notes),
        ]

    def _tables(self) -> Tables:
        return {"estimates": self._estimates}

    def _long_axis(self, name: str) -> int | None:
        """That along which a statistic is a curve: time, or else the longest that only counts."""
        axes = dict(self._axes)[name]
        lengths = [np.inf if x == TIME else x if isinstance(x, int) else 0 for x in axes]
        return int(np.argmax(lengths)) if max(lengths, default=0) > _ALONG else None

    def _places(self, name: str, assets: int | None, along: int | None) -> list[Sequence[int]]:
        """On each axis: the assets where it is largest, even places along a curve, or all."""
        values, found = np.abs(np.asarray(self.value[name])), []
        for i, (axis, length) in enumerate(zip(dict(self._axes)[name], values.shape, strict=True)):
            if axis == ASSET:
                sizes = np.moveaxis(values, i, 0).reshape(length, -1).max(axis=1)
                found.append(sorted(np.argsort(-sizes, stable=True)[:assets].tolist()))
            else:
                count = length if axis == POPULATION else min(along or length, length)
                found.append(np.linspace(0, length - 1, count).round().astype(int).tolist())
        return found

    def _estimates(self, assets: int | None = None, along: int | None = None) -> Table:
        """A row for each number. `entry` is its position on the axes that only count."""
        every = [axis for _, axes in self._axes for axis in axes]
        usual: dict[str, Any] = {POPULATION: "all"} | ({ASSET: "all"} if self.assets else {})
        usual |= {TIME: np.nan} if TIME in every else {}
        usual |= {"entry": ""} if any(isinstance(axis, int) for axis in every) else {}
        labels = {POPULATION: self.names, ASSET: self.assets, TIME: np.asarray(self.time).tolist()}
        rows = []
        for name in self.value:
            axes = dict(self._axes)[name]
            values = {column: np.asarray(getattr(self, column)[name]) for column in _COLUMNS}
            for index in itertools.product(*self._places(name, assets, along)):
                pairs = list(zip(axes, index, strict=True))
                own = {axis: labels[axis][i] for axis, i in pairs if isinstance(axis, str)}
                if counting := [str(i) for axis, i in pairs if isinstance(axis, int)]:
                    own["entry"] = ",".join(counting)
                row = {column: float(x[index]) for column, x in values.items()}
                rows.append({"statistic": name} | usual | own | row)
        return from_rows(rows)
