"""The time of each row of a price file."""

import re

import pandas as pd

from mfgjax.foundations.errors import InputError
from mfgjax.io.delimited import Grid, first_of, mostly

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_LAST = r"(\d{1,2})([-/.])(\d{1,2})[-/.](\d{4}|\d{2})"
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-2]\d|3[01])"
_DATE = (
    r"(?:\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.](?:\d{4}|\d{2})"
    rf"|{_COMPACT}"
    rf"|(?:[a-z]+,? )?(?:\d{{1,2}}[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d{{1,2}},? \d{{4}}))"
)
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[-+]\d\d:?(?:\d\d)?))?"
_STAMP = rf"(?i){_DATE}(?:,?[ t_]+\d.*)?|{_COMPACT}\d{{6}}"
_EPOCH = (
    r"[1-4]\d{9}(?:\d{3}){0,3}(?:[.,]\d+)?|[6-9]\d{8}(?:\d{3}){0,3}"
    r"|1(?:\.\d+)?e\+?(?:09|9|12|15|18)"
)
_NAMED = r"(?i).*(?:time|date|epoch|unix|stamp|zeit|datum|hora|data|fecha).*|ts?"
_ZONE = r"(?i):\d\d(?:\.\d+)? ?(?:[ap]m ?)?(?:z|utc|gmt|[-+]\d\d:?(?:\d\d)?)$"
_DIGITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}


def columns(grid: Grid) -> list[int]:
    """The column of time stamps, or those of the date and the time of day."""
    every = range(len(grid.headers))
    named = [i for i in every if any(re.fullmatch(_NAMED, name) for name in grid.headers[i])]
    ranked = named + [i for i in every if i not in named]
    stamps = [i for i in ranked if mostly(grid.cells[i], _STAMP)]
    epochs = [i for i in named or every if mostly(grid.cells[i], f"(?i){_EPOCH}")]
    with_clock = [i for i in stamps if not mostly(grid.cells[i], f"(?i){_DATE}")]
    if with_clock:
        return with_clock[:1]
    if stamps:
        clocks = [i for i in ranked if mostly(grid.cells[i], f"(?i){_CLOCK}")]
        bare = [i for i in named if i != stamps[0] and mostly(grid.cells[i], r"\d{1,6}")]
        if (
            not named
            and stamps[0] + 1 in every
            and mostly(grid.cells[stamps[0] + 1], r"[0-2]\d[0-5]\d[0-5]\d")
        ):
            bare = [stamps[0] + 1]
        if clocks or bare or not (named and epochs):
            return stamps[:1] + (clocks + bare)[:1]
    if epochs or named:
        return (epochs + named)[:1]
    raise InputError("no column holds dates or epoch times: set time_column and time_format")


def _epoch(text: pd.Series, unit: str | None) -> pd.Series:
    """In whole nanoseconds, since floats would lose the last digits."""
    if text.str.contains("[eE]").any():
        raise InputError(
            f"line {text.index[0]}: times such as {text.iloc[0]!r} were rounded by a spreadsheet: "
            "export them as whole numbers"
        )
    parts = text.str.extract(r"^(\d+)(?:[.,](\d*))?$")
    if unit is None:
        unit = list(_DIGITS)[min(max((int(parts[0].str.len().median()) - 8) // 3, 0), 3)]
    digits = _DIGITS[unit]
    joined = parts[0] + parts[1].fillna("").str.pad(digits, "right", "0").str[:digits]
    valid = joined.notna() & (joined.str.pad(19, "left", "0") < "9") & (joined.str.len() <= 19)
    return pd.to_datetime(joined.where(valid, "0").astype("int64"), unit="ns", utc=True).where(
        valid
    )


def _year_first(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    parts = text.str.extract(f"^{_YEAR_LAST}(?!\\d)(.*)$")
    dated = parts.dropna()
    if dated.empty:
        return text
    first, second, short = dated[0].astype(int), dated[2].astype(int), dated[3].str.len().max() == 2
    if dayfirst is None:
        if (second > 12).any() and not (first > 12).any():
            dayfirst = False
        elif not short and (
            (first > 12).any() or (first == second).all() or (dated[1] == ".").all()
        ):
            dayfirst = True
        else:
            raise InputError(
                f"line {dated.index[0]}: {text[dated.index[0]]!r} does not show which number "
                "is the "
                "day: set dayfirst (--dayfirst or --no-dayfirst), or time_format"
            )
    day, month = (parts[0], parts[2]) if dayfirst else (parts[2], parts[0])
    century = (parts[3].str.len() == 2).map({True: "20", False: ""})
    century = century.where((century == "") | (parts[3] < "69"), "19")
    return (
        century + parts[3] + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[4]
    ).fillna(text)


def _calendar(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    text = _year_first(text, dayfirst)
    for pattern, replacement in (
        (r"^(\d{4})[./](\d{1,2})[./](\d{1,2})", r"\1-\2-\3"),
        (r"^(\d{4})(\d\d)(\d\d)[ T]?(\d\d)(\d\d)(\d\d)(\d{3})?$", r"\1-\2-\3 \4:\5:\6.\g<7>0"),
        (r"(:\d\d),(\d)", r"\1.\2"),
        (r"(?i)(?:gmt|utc)(?=[-+]\d)", ""),
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    zoned = text.str.contains(_ZONE)
    if (named := text.str.contains(r"\d (?!UTC|GMT)[A-Z]{3,4}$")).any():
        raise InputError(f"{first_of(text, named)} names a zone: use offsets, or time_format")
    dated = text.str.fullmatch(_STAMP)
    if zoned.any() and (plain := dated & ~zoned).any():
        raise InputError(
            f"line {plain.idxmax()} has no time zone, and line {zoned.idxmax()} has one"
        )
    times = pd.to_datetime(
        text.where(dated), format="ISO8601", utc=True, errors="coerce"
    ).dt.as_unit("ns")
    if (other := dated & times.isna()).any():
        worded = other & ~text.str.match(r"\d{4}-(?:1[3-9]|[23]\d)")  # Never swap day and month.
        read = pd.to_datetime(text.where(worded), format="mixed", utc=True, errors="coerce")
        times = times.fillna(read.dt.as_unit("ns"))
    return times if zoned.any() else times.dt.tz_localize(None)


def parse(grid: Grid, chosen: list[int], layout: str | None, dayfirst: bool | None) -> pd.Series:
    """Time stamps, in UTC if the file gives zones or epochs. Every row must have one."""
    text = original = grid.cells[chosen[0]]
    if len(chosen) == 2:
        clock = grid.cells[chosen[1]]
        if layout is None and mostly(clock, r"\d{1,6}"):
            digits = clock.str.zfill(6 if clock.str.len().max() > 4 else 4)
            clock = (digits.str[:2] + ":" + digits.str[2:4] + ":" + digits.str[4:]).str.rstrip(":")
        text = original = text + " " + clock
    if layout == "excel":
        days = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
        times = (
            pd.Timestamp("1899-12-30") + pd.to_timedelta(days.where(days < 1e5), "D")
        ).dt.round("ms")
    elif layout in _DIGITS:
        times = _epoch(text, layout)
    elif layout is not None:
        try:
            times = pd.to_datetime(text, format=layout, utc="%z" in layout, errors="coerce")
        except (ValueError, re.error) as error:
            raise InputError(f"time_format = {layout!r} is not valid: {error}") from None
    elif not mostly(text, _STAMP) and mostly(text, f"(?i){_EPOCH}"):
        times = _epoch(text, None)
    else:
        times = _calendar(text, dayfirst)
    if (bad := times.isna()).any():
        raise InputError(
            f"{first_of(original, bad)} is not a time that can be read. Mend that "
            "line, or set time_format to a pattern such as %d/%m/%Y, to s, ms, us or ns, or "
            "to excel"
        )
    return times
