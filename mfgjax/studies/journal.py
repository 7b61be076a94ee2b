"""A sweep's finished rows, as JSON lines that survive a kill. docs/formats.md has the layout."""

import json
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import write_text
from mfgjax.foundations.strict_json import for_json
from mfgjax.solver import Status

FORMAT, VERSION = "mfgjax-sweep", 2
_ROUNDING = 1e-12  # Two statements of one parameter may differ by this part of it.
_ERRORS = 5  # Two runs of one point may differ by so many of their errors.
_OLDEST_BIAS = 0.05  # What long steps may have put in an estimate whose step error is not known.

#: Each statistic's value, then their standard errors and their step errors; the solve's error
#: estimate; and the status.
Row = list[float]


class Journal:
    """The first line states the sweep; each later one is a `Row`."""

    def __init__(self, path: Path, writes: bool = True) -> None:
        self.path, self.writes = path, writes
        self.start = ""  # What the file must hold before a row is added to it.

    def restore(self, sweep: dict[str, Any], compute: Callable[[int], Row]) -> list[Row]:
        """The rows that it holds of this sweep. A journal of version 1 does not state its own, so
        `compute` is asked for a point or two again, by their positions."""
        header = for_json({"format": FORMAT, "version": VERSION, "sweep": sweep})
        stated, *rows = self._lines() or [header]
        count, points = len(sweep["statistics"]), math.prod(map(len, sweep["grid"].values()))
        if not isinstance(stated, dict) or stated.get("format") != FORMAT:
            raise self._refusal("is no sweep's journal, or is damaged")
        if stated.get("version") not in (1, VERSION):
            raise self._refusal("is from a later release of mfgjax, or is damaged")
        is_old = stated["version"] == 1
        if not is_old and (key := next(_differences(stated.get("sweep"), header["sweep"]), None)):
            raise self._refusal(f"belongs to another sweep, which differs in its {key}")

        rows = [_row(cells, count, is_old) for cells in rows]
        whole = [row for row in rows if row is not None]
        if len(whole) < len(rows) or len(rows) > points:
            raise self._refusal("belongs to another sweep, or is damaged")
        if is_old and not all(_agree(whole[i], compute(i)) for i in _witnesses(whole)):
            raise self._refusal("belongs to another sweep, whose points have other values")
        self.start = _text([header, *whole])
        return whole

    def record(self, rows: list[Row]) -> None:
        if not self.writes:
            return
        try:
            if self.start:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                write_text(self.path, self.start)
                self.start = ""
            with open(self.path, "a") as file:
                file.write(_text(rows))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}") from None

    def _lines(self) -> list[Any]:
        """One without its newline was cut short."""
        try:
            text = self.path.read_text("utf-8", errors="replace") if self.path.exists() else ""
            return [json.loads(line) for line in text.split("\n")[:-1]]
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        except (ValueError, RecursionError):
            raise self._refusal("is no sweep's journal, or is damaged") from None

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self.path} {cause}: choose another --out, or move that file")


def _text(lines: list[Any]) -> str:
    return "".join(json.dumps(for_json(line), allow_nan=False) + "\n" for line in lines)


def _differences(old: Any, new: Any, key: str = "header") -> Iterator[str]:
    """The keys at which two plain values differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        if key == "grid" and list(old) != list(new):  # Its order is that of the rows.
            yield key
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), name)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for pair in zip(old, new, strict=True):
            yield from _differences(*pair, key)
    elif isinstance(old, float) and isinstance(new, float):
        if not math.isclose(old, new, rel_tol=_ROUNDING):
            yield key
    elif old != new:
        yield key


def _row(cells: Any, count: int, is_old: bool) -> Row | None:
    """From a line, if it is one of `count` statistics. The first release had no step errors."""
    try:
        row = np.array(cells, float)
    except (TypeError, ValueError, OverflowError):
        return None
    if is_old and row.shape == (2 * count + 2,):
        row = np.insert(row, 2 * count, np.full(count, np.nan))
    return row.tolist() if row.shape == (3 * count + 2,) and row[-1] in list(Status) else None


def _witnesses(rows: list[Row]) -> list[int]:
    """The first and the last points that have values. Another grid may share either."""
    solved = [i for i, row in enumerate(rows) if row[-1] < Status.POLE] or list(range(len(rows)))
    return sorted({*solved[:1], *solved[-1:]})


def _agree(old: Row, new: Row) -> bool:
    """Whether two runs could be of one point."""
    if max(old[-1], new[-1]) >= Status.POLE:
        return old[-1] == new[-1]
    rows = np.array([old, new])
    value, standard_error, step_error = np.split(rows[:, :-2], 3, axis=1)
    size = np.abs(value).max(axis=0)
    is_estimated = standard_error > _ROUNDING * size
    step_error = np.where(
        np.isnan(step_error), _OLDEST_BIAS / _ERRORS * size * is_estimated, step_error
    )
    errors = (standard_error + step_error).sum(axis=0) + (rows[:, -2].sum() + _ROUNDING) * size
    return bool(np.all(np.abs(value[0] - value[1]) <= _ERRORS * errors))
