"""A sweep's finished rows, as JSON lines that survive a kill. docs/formats.md has the layout."""

import contextlib
import json
import math
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import write_text
from mfgjax.foundations.strict_json import for_json
from mfgjax.solver import Status

FORMAT, VERSION = "mfgjax-sweep", 2
_NO_JOURNAL = "is no sweep's journal, or is damaged"
_ROUNDING = 1e-12  # Two statements of one parameter may differ by this part of it.
_ERRORS = 5  # Two runs of one point may differ by so many of their errors.
_OLDEST_BIAS = 0.05  # What long steps may have put in an estimate whose step error is not known.

#: Each statistic's value, then their standard errors and their step errors; the solve's error
#: estimate; and the status.
Row = list[float]


class Journal:
    """The first line states the sweep; each later one is a `Row`, and then its checksum."""

    def __init__(self, path: Path, writes: bool = True) -> None:
        self.path, self.writes = path, writes
        self.start = ""  # What the file must hold before a row is added to it.
        self.checksum = 0  # Of all lines so far.

    @contextlib.contextmanager
    def held(self) -> Iterator["Journal"]:
        """For one sweep at a time. The system frees the lock of a process that dies."""
        with contextlib.ExitStack() as stack:
            try:
                if self.writes:
                    stack.enter_context(filelock.FileLock(self._lock_path(), blocking=False))
            except filelock.Timeout:
                raise InputError(
                    f"another sweep is writing {self.path}: wait for it to end, or choose another "
                    "--out"
                ) from None
            except OSError as error:
                raise InputError(f"cannot write {self.path}: {error.strerror}") from None
            yield self

    def _lock_path(self) -> Path:
        """Beside the file itself, wherever a link may lead."""
        target = self.path.resolve()
        return target.with_name(f".{target.name}.lock")

    def restore(self, sweep: dict[str, Any], compute: Callable[[int], Row]) -> list[Row]:
        """The rows that it holds of this sweep. A journal of version 1 does not state its own, so
        `compute` is asked for a point or two again, by their positions."""
        header = for_json({"format": FORMAT, "version": VERSION, "sweep": sweep})
        stated, *rows = self._lines() or [header]
        count, points = len(sweep["statistics"]), math.prod(map(len, sweep["grid"].values()))
        if not isinstance(stated, dict) or stated.get("format") != FORMAT:
            raise self._refusal(_NO_JOURNAL)
        if stated.get("version") not in (1, VERSION):
            raise self._refusal("is from a later release of mfgjax, or is damaged")
        is_old = stated["version"] == 1
        if not is_old:
            if key := next(_differences(stated.get("sweep"), header["sweep"]), None):
                raise self._refusal(f"belongs to another sweep, which differs in its {key}")
            rows = list(self._verified(stated, rows))

        rows = [_row(cells, count, is_old) for cells in rows]
        whole = [row for row in rows if row is not None]
        if len(whole) < len(rows) or len(rows) > points:
            raise self._refusal("belongs to another sweep, or is damaged")
        if is_old and not all(_agree(whole[i], compute(i)) for i in _witnesses(whole)):
            raise self._refusal("belongs to another sweep, whose points have other values")
        self.checksum = _checksum(header)
        self.start = _line(header) + self._sealed(whole)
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
                file.write(self._sealed(rows))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}") from None

    def _sealed(self, rows: list[Row]) -> str:
        """Their lines. A checksum covers the earlier lines too, so it shows a row out of place."""
        lines = []
        for row in rows:
            self.checksum = _checksum(row, self.checksum)
            lines.append(_line([*row, f"{self.checksum:08x}"]))
        return "".join(lines)

    def _verified(self, header: Any, lines: list[Any]) -> Iterator[Any]:
        """Their rows, without the checksums."""
        checksum = _checksum(header)
        for number, line in enumerate(lines, start=2):
            *row, stated = line if isinstance(line, list) and line else [None]
            checksum = _checksum(row, checksum)
            if stated != f"{checksum:08x}":
                raise self._damaged(number)
            yield row

    def _lines(self) -> list[Any]:
        """A row without its newline was cut short. The header is only ever written whole."""
        try:
            text = self.path.read_text("utf-8-sig", errors="replace") if self.path.exists() else ""
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        *whole, rest = text.split("\n")
        lines = []
        for number, line in enumerate(whole or ([rest] if rest else []), start=1):
            try:
                lines.append(json.loads(line))
            except (ValueError, RecursionError):
                raise self._damaged(number) if lines else self._refusal(_NO_JOURNAL) from None
        return lines

    def _damaged(self, line: int) -> InputError:
        return InputError(
            f"{self.path} is damaged at line {line}: delete the lines from there on, and their "
            "points will be computed again"
        )

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self.path} {cause}: choose another --out, or move that file")


def _line(value: Any) -> str:
    return json.dumps(for_json(value), allow_nan=False) + "\n"


def _checksum(value: Any, earlier: int = 0) -> int:
    return zlib.crc32(_line(value).encode(), earlier)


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
