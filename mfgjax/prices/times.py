"""The time that each row of a price file states."""

import datetime
import functools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgjax.foundations.errors import InputError
from mfgjax.prices import vocabulary
from mfgjax.prices.sheet import Sheet, as_text, first_of, mostly, sample

_MONTH = r"[^\W\d_]{3,12}"
_YEAR_LAST = r"(\d{1,2})([-/.])(\d{1,2})[-/.](\d{4}|\d{2})"
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-2]\d|3[01])"
_WEEKDAY = r"(?:[^\W\d_]+\.?,? )?"
_DAY_MONTH = rf"(\d{{1,2}})\.?(?:[-/ ]|\sde\s)?({_MONTH})\.?(?:[-/ ]|\sde\s)?(\d{{4}}|\d\d)"
_MONTH_DAY = rf"({_MONTH})\.?[- ](\d{{1,2}}),?[- ](\d{{4}})"
_YEAR_FIRST = r"(\d{4})(?:[-/.]|[.年년] ?)(\d{1,2})(?:[-/.]|[.月월] ?)(\d{1,2})[.日일]?"
_DATE = rf"(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_COMPACT}|{_WEEKDAY}(?:{_DAY_MONTH}|{_MONTH_DAY}))"
DATE = f"(?i){_DATE}"
STAMP = rf"(?i){_DATE}(?:,?[ t_]+\d.*|[-:]\d\d?:\d.*)?|{_COMPACT}\d{{6}}(?:\d{{3}})?"
CLOCK = r"(?i)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[-+a-z].*)?"
BARE_CLOCK = r"\d{1,9}(?:[.,]\d+)?"
EPOCH = (
    r"(?i)[1-4]\d{9}(?:\d{3}){0,3}(?:[.,]\d+)?|[6-9]\d{8}(?:\d{3}){0,3}"
    r"|1(?:\.\d+)?e\+?(?:09|9|12|15|18)"
)
_ZONE = re.compile(r"(?i)(?::\d\d|[ t]\d{6})(?:[.,]\d+)?(?: ?[ap]m\b)? ?((?![ap]m\b)[-+(\[a-z].*)$")
#: From other ways of writing a time to ISO 8601.
_REWRITES = (
    (r"^(\d{4})(?:[/.]|[.年년] ?)(\d{1,2})(?:[/.]|[.月월] ?)(\d{1,2})[.日일]?", r"\1-\2-\3"),
    (r"^(\d{4})(\d\d)(\d\d)[ T]?(\d\d)(\d\d)(\d\d)[ .]?(\d*)$", r"\1-\2-\3 \4:\5:\6.\g<7>0"),
    (r"^(\d{8}|\d{4}-\d\d?-\d\d?)(?:[-:_]|,? +)(?=\d\d?:)", r"\1 "),
    (r"^(\d{4})(\d\d)(\d\d)(?= \d\d?:)", r"\1-\2-\3"),
    (r"(:\d\d:\d\d)[,:](\d{3,9}$)|(:\d\d),(\d)", r"\1\3.\2\4"),
)
_DIGITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}
_DAY = 86_400
_ZEROED = bytes.maketrans(b"123456789", b"0" * 9)


class Stated(NamedTuple):
    wall: pd.Series  # The reading of the clock, with no zone.
    zone: pd.Series  # The zone that each cell names, or "".


class Hints(NamedTuple):
    """The options `time_format`, `dayfirst` and `date`."""

    layout: str | None
    dayfirst: bool | None
    date: str | None


def parse(sheet: Sheet, chosen: list[int], hints: Hints, notes: list[str]) -> Stated:
    """Every row must have a time."""
    parts, layout = [sheet.cells[i] for i in chosen], hints.layout
    is_count = len(parts) == 1 and parts[0].dtype.kind == "i" and mostly(parts[0], EPOCH)
    if (
        is_count
        and hints.date is None
        and layout in (None, *_DIGITS)
        and not mostly(parts[0], STAMP)
    ):
        wall = _since_1970(
            parts[0].to_numpy(np.int64, na_value=-1), 0.0, parts[0].index, layout, notes
        )
        return _complete(Stated(wall, pd.Series("UTC", wall.index, object)), parts[0])
    parts = list(map(as_text, parts))
    if hints.date is not None:
        if len(parts) == 2 or mostly(parts[0], STAMP) or mostly(parts[0], EPOCH):
            raise InputError("date is for a file that has only times of day, and this has dates")
        if not re.fullmatch(r"\d{4}-\d\d-\d\d", str(hints.date)):
            raise InputError(f"date = {hints.date!r} must be written like 2024-03-14")
        parts.insert(0, pd.Series(str(hints.date), parts[0].index, object))
    text = parts[0] + " " + parts[1] if len(parts) == 2 else parts[0]
    none = pd.Series("", text.index, object)
    if len(parts) == 2 and layout in (None, "hhmmss", *_DIGITS) and mostly(parts[1], r"[\d.,]+"):
        days = _calendar(parts[0], hints.dayfirst).wall
        stated = Stated(days + _time_of_day(parts[1], layout), none)
    elif layout == "excel":
        stated = Stated(_serial(*parts), none)
    elif layout in _DIGITS or (layout is None and mostly(text, EPOCH) and not mostly(text, STAMP)):
        stated = Stated(_epoch(text, layout, notes), none + "UTC")
    elif layout not in (None, "hhmmss"):
        stated = _patterned(text, layout)
    else:
        _require_dates(parts[0])
        stated = _calendar(text, hints.dayfirst)
    return _complete(stated, text)


def _complete(stated: Stated, cells: pd.Series) -> Stated:
    if (bad := stated.wall.isna()).any():
        text = as_text(cells)
        raise InputError(
            f"{first_of(text, bad)} is not a time that can be read. Mend that line, or set "
            "time_format to a pattern such as %d/%m/%Y, to s, ms, us or ns, or to excel"
        )
    return stated


def _require_dates(text: pd.Series) -> None:
    remedy = "the file has no date: set date, such as 2024-03-14"
    if mostly(text, CLOCK):
        raise InputError(f"its times are times of day, and {remedy}")
    if mostly(text, BARE_CLOCK) and not mostly(text, STAMP):
        raise InputError(
            f"times such as {text.iloc[0]!r} look like seconds after midnight and {remedy}. If "
            "they are a spreadsheet's days, set time_format to excel"
        )


def _serial(days: pd.Series, clock: pd.Series | None = None) -> pd.Series:
    """From a spreadsheet's count of days. A time of day beside it is a clock's, or a fraction."""

    def span(text: pd.Series) -> pd.Series:
        number = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
        return pd.to_timedelta(number.where(number.abs() < 1e5), "D").dt.round("ms")

    if clock is not None and mostly(clock, CLOCK):
        return _calendar("1899-12-30 " + clock, None).wall + span(days)
    start = pd.Timestamp("1899-12-30") + span(days)
    return start if clock is None else start + span(clock)


def _time_of_day(text: pd.Series, layout: str | None) -> pd.Series:
    """From digits such as 93000 for 09:30:00, or a count since midnight such as 34200."""
    number = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
    most = number.quantile(0.99, "lower") if len(number) > 100 else number.max()
    hhmmss = number * (100 if most < 2401 and layout is None else 1 if most < 1e6 else 1e-3)
    hours, minutes, seconds = hhmmss // 10_000, hhmmss // 100 % 100, hhmmss % 100
    valid = (hhmmss <= 240_000) & (minutes < 60) & (seconds < 60)
    # As a count, the times must reach one o'clock and end by midnight.
    unit = next((u for u, n in _DIGITS.items() if 3600 <= most / 10 ** (9 - n) <= _DAY), None)
    if layout is None and unit and valid.all() and hours.nunique() == 1:
        raise InputError(
            f"times such as {text.iloc[0]!r} could count from midnight, or be hours, minutes and "
            f"seconds: set time_format to {unit} or to hhmmss"
        )
    unit = layout or (unit if valid.mean() < 0.99 else None)
    if unit in _DIGITS:
        seconds = number / 10 ** (9 - _DIGITS[unit])
    else:
        seconds = (3600 * hours + 60 * minutes + seconds).where(valid)
    return pd.to_timedelta((seconds.where(seconds <= _DAY) * 1e9).round(), "ns")


def _epoch(text: pd.Series, unit: str | None, notes: list[str]) -> pd.Series:
    """The whole part stays whole, since floats would lose its last digits."""
    parts = text.str.extract(r"^(?:([0-8]\d{18}|\d{1,18})(?:[.,](\d*))?|(.*\d[eE]\+?\d.*))$")
    if (rounded := parts[2].notna()).any():
        raise InputError(
            f"{first_of(text, rounded)} is a time that was rounded by a spreadsheet: export "
            "the times as whole numbers"
        )
    whole, fraction = parts[0].fillna("-1").astype(np.int64), "0." + parts[1].fillna("")
    return _since_1970(whole.to_numpy(), fraction.to_numpy(float), text.index, unit, notes)


def _since_1970(
    whole: np.ndarray, fraction: Any, lines: pd.Index, unit: str | None, notes: list[str]
) -> pd.Series:
    """Unless a unit is given, each row's size says its own. A negative count is no time."""
    thousands = np.searchsorted([10**8, 10**11, 10**14, 10**17], whole, "right")
    digits = np.full(len(whole), _DIGITS[unit]) if unit else 12 - 3 * thousands
    if (changes := digits != digits[0]).any():
        notes.append(f"the unit of the times changes at line {lines[changes.argmax()]}")
    scale = 10**digits
    stamps = (whole * scale + np.round(fraction * scale).astype(np.int64)).view("datetime64[ns]")
    return pd.Series(stamps, lines).where((whole >= 0) & (digits <= 9) & (whole < 9e18 / scale))


def _patterned(text: pd.Series, layout: str) -> Stated:
    zoned = "%z" in layout or "%Z" in layout
    try:
        times = pd.to_datetime(text, format=layout, utc=zoned, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"time_format = {layout!r} is not valid: {error}") from None
    times = times.dt.tz_localize(None)
    wall = _with_centuries(times) if "%y" in layout else times
    return Stated(wall, pd.Series("UTC" if zoned else "", text.index, object))


def _kinds(text: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Cells that differ only in their digits are of one kind, and patterns need be tried on only
    one of each. This gives each cell's kind, and those examples."""
    zeroed = "\0".join(text.tolist()).encode().translate(_ZEROED).split(b"\0")
    kind = pd.factorize(np.array(zeroed, object))[0]
    return kind, text.iloc[np.unique(kind, return_index=True)[1]]


def _calendar(text: pd.Series, dayfirst: bool | None) -> Stated:
    kind, examples = _kinds(text)
    dated = examples.str.fullmatch(STAMP).to_numpy(bool)[kind]
    worded = pd.Series(
        ~examples.str.match(r"\d+[-/.年년]\s?\d|\d{8}").to_numpy(bool)[kind], text.index
    )
    zone = pd.Series("", text.index, object)
    if any(map(_ZONE.search, examples)):
        cuts = np.array([m.start(1) if (m := _ZONE.search(t)) else len(t) for t in examples])
        cells, ends = text.tolist(), cuts[kind].tolist()
        zone = pd.Series([x[end:] for x, end in zip(cells, ends, strict=True)], text.index, object)
        cells = [cell[:end].rstrip() for cell, end in zip(cells, ends, strict=True)]
        text = pd.Series(cells, text.index, object)
    if worded.any():
        text = text.mask(worded, text[worded].map(_numbered_month))
        dayfirst = True if worded.mean() > 0.5 else dayfirst
    short_years = False
    if text[examples.index].str.match(_YEAR_LAST).any():
        text, short_years = _year_first(text, dayfirst, worded)
    for pattern, replacement in _REWRITES:
        if any(re.sub(pattern, replacement, cell) != cell for cell in text[examples.index]):
            text = text.str.replace(pattern, replacement, regex=True)
    times = _nanoseconds(pd.to_datetime(text.where(dated), format="ISO8601", errors="coerce"))
    if (other := dated & times.isna()).any():
        loose = other & text.str.match(r"\d{4}-(?:0?\d|1[0-2])-")  # Never swap day and month.
        read = pd.to_datetime(text.where(loose), format="mixed", errors="coerce")
        times = times.fillna(_nanoseconds(read))
    return Stated(_with_centuries(times) if short_years else times, zone)


def _nanoseconds(times: pd.Series) -> pd.Series:
    return times.where(times.dt.year.between(1700, 2250)).dt.as_unit("ns")


@functools.lru_cache(256)
def _month(name: str) -> int:
    """Its number, or 0 unless exactly one month begins so."""
    begun = vocabulary.word(name)
    months = enumerate(vocabulary.MONTHS, 1)
    found = [n for n, names in months if any(full.startswith(begun) for full in names)]
    return found[0] if len(found) == 1 else 0


def _numbered_month(text: str) -> str:
    """From a date with its month in words to day-month-year."""
    if found := re.match(rf"(?i){_WEEKDAY}{_MONTH_DAY}(.*)", text):
        return f"{found[2]}-{_month(found[1])}-{found[3]}{found[4]}"
    if found := re.match(rf"(?i){_WEEKDAY}{_DAY_MONTH}(.*)", text):
        return f"{found[1]}-{_month(found[2])}-{found[3]}{found[4]}"
    return text


def _year_first(
    text: pd.Series, dayfirst: bool | None, worded: pd.Series
) -> tuple[pd.Series, bool]:
    """Dates with the year last, turned round; and whether their years have two digits."""
    parts = text.str.extract(f"^{_YEAR_LAST}(?!\\d)(.*)$").dropna()
    if parts.empty:
        return text, False
    if dayfirst is None:
        dayfirst = _day_comes_first(parts, text)
    first = worded[parts.index] | dayfirst
    day, month = parts[0].where(first, parts[2]), parts[2].where(first, parts[0])
    year = parts[3].str.pad(3, "left", "0").str.pad(4, "left", "2")
    turned = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[4]
    return text.mask(text.index.isin(parts.index), turned), bool((parts[3].str.len() == 2).all())


def _day_comes_first(parts: pd.DataFrame, text: pd.Series) -> bool:
    first, second, last = (parts[i].astype(int).to_numpy() for i in (0, 2, 3))

    def wandering(year: np.ndarray, day: np.ndarray) -> float:
        return np.abs(np.diff(np.unwrap(year, period=100) * 372 + second * 31 + day)).sum()

    if second.max() > 12 and first.max() <= 12:
        return False
    if last.max() > 99:
        if first.max() > 12 or (first == second).all() or (parts[1] == ".").all():
            return True
    elif first.max() > 12 and (
        last.max() > 31 or 10 * wandering(last, first) < wandering(first, last)
    ):
        return True
    year_first = "or, if the year comes first, time_format such as %y/%m/%d"
    raise InputError(
        f"line {parts.index[0]}: {text[parts.index[0]]!r} does not show which number is the day: "
        f"set dayfirst (--dayfirst or --no-dayfirst), "
        + ("or time_format" if last.max() > 99 else year_first)
    )


def _with_centuries(times: pd.Series) -> pd.Series:
    """Years of two digits run on from each other, and end no later than next year."""
    stated = times.dropna().dt.year
    if stated.empty:
        return times
    years, latest = stated.to_numpy() % 100, datetime.date.today().year + 1
    if np.ptp(np.sign(np.diff(running := np.unwrap(years, period=100), prepend=running[0]))) < 2:
        years = running + (latest - running.max()) // 100 * 100
    else:  # Not in order, so each is taken by itself.
        years = years + (latest - years) // 100 * 100
    shifts = (years - stated).astype(int)
    moved = [
        times[s.index] + pd.DateOffset(years=int(s.iloc[0])) for _, s in shifts.groupby(shifts)
    ]
    return pd.concat(moved).reindex(times.index)


def without_footer(sheet: Sheet, column: int, most: int = 50) -> Sheet:
    """The table up to its last row whose time is written as the others are."""

    def shapes(text: pd.Series) -> pd.Series:
        return text.str.replace(r"[^\W\d_]+", "a", regex=True).str.replace(r"\d+", "0", regex=True)

    usual = shapes(sample(sheet.cells[column])).value_counts().index[:1]
    tail = as_text(sheet.cells[column].iloc[-most:])
    timed = tail.str.fullmatch(f"{STAMP}|[-+\\d][-+\\d.,:/ ]*") | shapes(tail).isin(usual)
    return sheet._replace(cells=sheet.cells.loc[: timed[::-1].idxmax()])
