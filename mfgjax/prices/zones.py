"""From the readings of a clock to moments: time zones, and the hour that comes twice."""

import datetime
import functools
import re
import zoneinfo
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mfgjax.foundations.errors import InputError
from mfgjax.prices.sheet import first_of
from mfgjax.prices.times import Stated
from mfgjax.prices.vocabulary import ZONES

_OFFSET = r"(?:(?:gmt|utc) ?)?([-+])(\d{1,2})(?::?(\d\d))?"
#: What could name a zone. Two small letters must end the header, since "et" is also French.
_IN_HEADER = r"(?i:(?:etc/)?(?:gmt|utc) ?[-+]\d[\d:]*)|[A-Za-z][a-z]{2,}|[A-Z]{2,}"
_IN_HEADER += r"|(?<=_)[a-z]{2}$"
_REGIONS = {name: region for region, names in ZONES.items() for name in names}
_NO_TIME, _HOUR = np.timedelta64(0, "s"), np.timedelta64(1, "h")
_LEAST_BACK = np.timedelta64(10, "m")  # A shorter step back is a late report.
_EXAMPLE = "set timezone, such as America/New_York or UTC"


@functools.cache
def _places() -> dict[str, str]:
    """Names such as America/Port-au-Prince, by their small letters. The longest come first."""
    names = sorted(zoneinfo.available_timezones(), key=len, reverse=True)
    return {name.lower(): name for name in names if "/" in name}


def _named(name: str, literal: bool) -> datetime.tzinfo | None:
    """In a cell, EST is `literal`: five hours west of UTC. In a header it stands for New York."""
    name = name.strip("()[] ")
    if found := re.fullmatch(rf"(?i){_OFFSET}(?: ?[(\[a-z].*)?", name):
        minutes = (60 * int(found[2]) + int(found[3] or 0)) * int(f"{found[1]}1")
        return (
            datetime.timezone(datetime.timedelta(minutes=minutes)) if abs(minutes) < 900 else None
        )
    if region := _REGIONS.get(name.upper()):
        hours = ZONES[region][name.upper()]
        if hours is not None and (literal or region == "UTC"):
            return datetime.timezone(datetime.timedelta(hours=hours))
        name = region
    elif "/" in name:
        name = _places().get(name.lower(), name)
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return None


def given(timezone: str | None) -> datetime.tzinfo | None:
    zone = None if timezone is None else _named(str(timezone), literal=True)
    if timezone is not None and zone is None:
        raise InputError(f"timezone = {timezone!r} is not a known zone: {_EXAMPLE}")
    return zone


def in_headers(headers: list[str]) -> datetime.tzinfo | None:
    """As in "Gmt time", "timestamp_utc", "Time (UTC+8)" or "Date [Europe/Paris]"."""
    text, pattern = "\n".join(headers), _IN_HEADER
    if "/" in text:
        places = "|".join(map(re.escape, _places()))
        pattern = rf"(?i:(?<![a-z])(?:{places})(?![a-z\d]))|{pattern}"
    names = re.findall(pattern, text, re.MULTILINE)
    known = [name for name in names if not name.isalpha() or name.upper() in _REGIONS]
    return next(filter(None, (_named(name, literal=False) for name in known)), None)


def moments(
    stated: Stated,
    headed: datetime.tzinfo | None,
    option: datetime.tzinfo | None,
    notes: list[str],
) -> pd.Series:
    """Rows come oldest first. The result is in the zone of the `option`, or else in UTC; but daily
    prices keep the file's own dates, and times with no zone are given none."""
    wall, names = stated
    default = option or headed
    if default is None and (plain := ~names.astype(bool)).any():
        if not plain.all():
            raise InputError(
                f"line {plain.idxmax()} has no time zone, and line {plain.idxmin()} has one: "
                + _EXAMPLE
            )
        _refuse_repeated_hour(wall)
        return wall
    pieces, zones = [], set()
    is_one = (names.to_numpy() == names.iloc[0]).all()
    for name, rows in [(names.iloc[0], wall)] if is_one else wall.groupby(names, sort=False):
        zone = (_named(str(name), literal=True) or option) if name else default
        if zone is None:
            raise InputError(f"{first_of(names, names == name)} is no definite zone: {_EXAMPLE}")
        if not name and option is None:
            notes.append(f"the header gives the time zone {zone}")
        pieces.append(_localised(rows, zone, notes).dt.tz_convert("UTC"))
        zones.add(zone)
    times = pd.concat(pieces).reindex(wall.index) if len(pieces) > 1 else pieces[0]
    if option is not None:
        return times.dt.tz_convert(option)
    return _daily(times, wall, zones) if (wall - wall.dt.normalize()).nunique() == 1 else times


def shown_in(times: pd.Series, stated: Stated) -> str | None:
    """The name of a zone whose clock showed what the file shows, if the times have another."""
    if times.dt.tz is None or (times.dt.tz_localize(None) == stated.wall).all():
        return None
    named = (_named(str(name), literal=True) for name in stated.zone.unique()[:1] if name)
    zone = _showing(times, stated.wall, [*filter(None, named)])
    return zone and str(zone)


def _showing(times: pd.Series, wall: pd.Series, first: Iterable[datetime.tzinfo]) -> Any:
    """One of the `first` zones, or else a region, whose clock showed `wall` at these times."""
    for zone in (*first, *ZONES):
        if (times.dt.tz_convert(zone).dt.tz_localize(None) == wall).all():
            return zone
    return None


def _daily(times: pd.Series, wall: pd.Series, zones: set[datetime.tzinfo]) -> pd.Series:
    """In a zone whose clock showed what the file shows. Failing that, dates stay as they are."""
    if zone := _showing(times, wall, zones):
        return times.dt.tz_convert(zone)
    return wall if (wall == wall.dt.normalize()).all() else times


def _comes_twice(wall: pd.Series, zone: datetime.tzinfo | str) -> pd.Series:
    return wall.dt.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()


def _localised(wall: pd.Series, zone: datetime.tzinfo, notes: list[str]) -> pd.Series:
    """In the hour that comes twice, the order of the rows says which is which."""
    first_pass = pd.Series(True, wall.index)
    twice = _comes_twice(wall, zone)
    for _, hour in wall[twice].groupby((~twice).cumsum()[twice]):
        back = hour.diff() <= -_LEAST_BACK
        if back.any():
            first_pass[hour.index] = ~back.cummax()
        elif (hour.value_counts() == 2).all():
            first_pass[hour.index] = ~hour.duplicated()
        else:
            notes.append(f"the hour of {hour.iloc[0]} comes twice, and was taken as the first")
    times = wall.dt.tz_localize(zone, ambiguous=first_pass.to_numpy(), nonexistent="NaT")
    if (skipped := times.isna()).any():
        raise InputError(
            f"line {skipped.idxmax()}: clocks in {zone} skipped {wall[skipped].iloc[0]} for "
            "daylight saving. If the file keeps one offset all year, set timezone to that, such as "
            "UTC-05:00"
        )
    return times


def _refuse_repeated_hour(wall: pd.Series) -> None:
    """Sorting or merging such rows would shuffle or lose an hour's prices."""
    steps = np.diff(wall.to_numpy())
    if not (onward := steps > _NO_TIME).any():
        return
    back, still = (steps <= -_LEAST_BACK) & (steps >= -_HOUR), steps == _NO_TIME
    usual = np.sort(steps[onward])[onward.sum() // 2]
    if usual > _HOUR or back.sum() > onward.sum() / 2 or not (back | still).any():
        return
    suspects = np.flatnonzero(back | still if still.mean() < 0.5 else back)
    before, after = wall.iloc[suspects], wall.iloc[suspects + 1]
    for region in ZONES:
        twice = _comes_twice(before, region).to_numpy() & _comes_twice(after, region).to_numpy()
        # Repeated times are common, so they count only in hourly bars, or if no others repeat.
        if (found := twice & (back[suspects] | (usual == _HOUR) | twice.all())).any():
            raise InputError(
                f"the clock goes back an hour at line {after.index[found][0]}, as it did "
                f"for daylight saving in {region} and elsewhere: set timezone to the file's time "
                "zone"
            )
