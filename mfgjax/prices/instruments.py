"""Files that hold more than one series: several instruments, or the levels of an order book."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.prices import columns, values, vocabulary
from mfgjax.prices.sheet import NUMBER, Sheet, as_text, composed, mostly, sample

_MOST = 0.8  # The share of times that must follow a pattern.
_SHARED = 0.2  # The share of rows at a repeated time that asks for an explanation.
_FEWEST = 8  # Fewer such rows could follow a pattern by chance.
_APART = 3  # Series are apart if they lie this many of their own moves, and ticks, from each other,
_FAR_APART, _WIDE = 10, 0.002  # and either this many moves, or more than this share of the price.
_WIDEST_SPREAD = 0.05  # Of the price.
_ENOUGH, _STRETCH = 50_000, 5_000  # Of more rows, some stretches of so many are looked at.
_LAG = 16  # Over this many rows a traded price wanders, and the levels of a book do not.
_SCATTER = 1.4  # Levels lie over so many ticks apart, and wander by less than this factor.
_BOOK = "its rows are the levels of an order book, not one price: export trades or best quotes"


class Rows(NamedTuple):
    """In order of time."""

    sheet: Sheet
    time: Int[np.ndarray, "T"]  # Equal for equal times.
    price: Float[np.ndarray, "T"]

    def where(self, kept: np.ndarray) -> "Rows":
        return Rows(self.sheet.rows(kept), self.time[kept], self.price[kept])

    @property
    def tick(self) -> float:
        gaps = np.diff(np.unique(self.price))
        return float(np.min(gaps[gaps > 1e-12 * np.abs(self.price).max()], initial=np.inf))


def selected(
    sheet: Sheet, wanted: str | int | Sequence[str | int] | None
) -> tuple[Sheet, set[int]]:
    """The rows that `instrument` asks for, and the columns that it names."""
    allowed: dict[int, list[str]] = {}
    for entry in map(composed, [wanted] if isinstance(wanted, str | int) else wanted or []):
        holding = [i for i in sheet.every if _holds(sheet.cells[i], [entry]).any()]
        if not holding and "=" in entry:
            name, entry = entry.split("=", 1)
            holding = [sheet.find(name, "the column of instrument")]
        holding = columns.headed(sheet, holding, vocabulary.SYMBOL) or holding
        if len(holding) != 1:
            found = "several columns: write it as COLUMN=VALUE" if holding else "no column"
            raise InputError(f"instrument = {entry!r} is in {found}")
        allowed.setdefault(holding[0], []).append(entry.strip())
    for i, entries in allowed.items():
        present = _entries(sheet.cells[i])
        checks.known(
            entries,
            present[:20] + [e for e in entries if e in present],
            sheet.label(i),
            "instrument",
        )
        sheet = sheet.rows(_holds(sheet.cells[i], entries))
    return sheet, set(allowed)


def _holds(column: pd.Series, entries: list[str]) -> pd.Series:
    if column.dtype == object:
        return column.isin(entries)
    if column.dtype.kind == "M":
        return column.isin(pd.to_datetime(entries, errors="coerce", format="ISO8601").dropna())
    return column.isin(pd.to_numeric(pd.Series(entries), errors="coerce").dropna())


def _entries(column: pd.Series) -> list[str]:
    return [entry for entry in as_text(column.drop_duplicates()) if entry]


def require_one_symbol(sheet: Sheet, settled: set[int]) -> None:
    """For a file with no prices, by its headers alone."""
    for i in set(columns.headed(sheet, sheet.every, vocabulary.SYMBOL)) - settled:
        if len(found := _entries(sheet.cells[i])) > 1:
            raise InputError(
                f"{sheet.label(i)} lists several instruments, such as {found[0]!r} and "
                f"{found[1]!r}: choose one by setting instrument"
            )


def require_one(
    sheet: Sheet, moments: pd.Series, price: pd.Series, settled: set[int], priced: list[int]
) -> None:
    """Refuse rows that are not one series. Any column but the `settled` and `priced` ones could be
    what tells them apart."""
    among = [i for i in sheet.every if i not in {*settled, *priced}]
    if all(
        (sheet.cells[i].to_numpy() == sheet.cells[i].iloc[0]).all() for i in _symbols(sheet, among)
    ):
        price = price[np.arange(len(price)) // _STRETCH % (len(price) // _ENOUGH + 1) == 0]
    time = moments[price.index].astype("int64").to_numpy()
    rows = Rows(sheet._replace(cells=sheet.cells.loc[price.index]), time, price.to_numpy())
    if rows.time[0] == rows.time[-1]:
        raise InputError(
            "it has fewer than two distinct times, so its rows may be the levels of an order book "
            "or several instruments. If it has a better time column, set time_column"
        )
    choices, rest = [], rows
    while (column := _identifier(rest, among)) is not None:
        cells = as_text(rest.sheet.cells[column])
        choices.append((column, cells.value_counts(sort=False).idxmax()))
        rest = rest.where((cells == choices[-1][1]).to_numpy())
    if len(priced) == 1 and _is_book(rest):
        raise InputError(_BOOK)
    if _is_layered(rest) or _alternates(rest):
        raise InputError(
            "its prices fall into layers: they are several instruments or the levels of an order "
            "book, and no column tells them apart"
        )
    if choices:
        sheet, column = rows.sheet, choices[0][0]
        one, other = as_text(sheet.cells[column]).unique()[:2]
        remedy = " and ".join(f"'{_handle(sheet, i)}={value}'" for i, value in choices)
        raise InputError(
            f"{sheet.label(column)} lists several instruments or levels of an order book, such as "
            f"{one!r} and {other!r}: choose one by setting instrument, such as to {remedy}"
        )


def _handle(sheet: Sheet, column: int) -> str:
    """Its header if that names it alone, or else its number."""
    label = sheet.label(column)
    alone = sum(label.casefold() in map(str.casefold, names) for names in sheet.headers) == 1
    return label if alone and "=" not in label else str(column + 1)


def _symbols(sheet: Sheet, among: list[int]) -> list[int]:
    unnamed = [i for i in among if i == 0 and not sheet.headers[0] and not _is_numeric(sheet, 0)]
    return columns.headed(sheet, among, vocabulary.SYMBOL) + unnamed


def _identifier(rows: Rows, among: list[int]) -> int | None:
    sheet = rows.sheet
    for i in _symbols(sheet, among):
        if len(_entries(sheet.cells[i])) > 1:
            return i
    for i in sorted(among, key=lambda i: _is_numeric(sheet, i)):
        group, labels = pd.factorize(sheet.cells[i], use_na_sentinel=False)
        if not 2 <= len(labels) <= len(group) / 2 or _follows_price(rows, i):
            continue
        if _is_panel(rows, group) or _are_apart(rows, group, _is_side(sheet, i)):
            return i
        if not _is_numeric(sheet, i) and (_overlap(rows, group) or _changes_at_jumps(rows, group)):
            return i
    return None


def _is_numeric(sheet: Sheet, column: int) -> bool:
    return mostly(sheet.cells[column], NUMBER)


def _follows_price(rows: Rows, column: int) -> bool:
    """Whether it is another price of the same instrument, such as the open."""
    head = as_text(rows.sheet.cells[column].iloc[:1000]).str.replace(",", ".")
    number, price = pd.to_numeric(head, errors="coerce").to_numpy(float), rows.price[:1000]
    return bool(np.mean(np.abs(number - price) <= 0.1 * np.abs(price)) > _MOST)


def _is_side(sheet: Sheet, column: int) -> bool:
    """Buys and sells lie a spread apart, and are still one instrument's trades."""
    entries = set(sample(sheet.cells[column]).str.lower())
    one_sort = entries <= vocabulary.SIDES and entries not in ({"a", "b"}, {"1"})
    return one_sort or bool(columns.headed(sheet, [column], vocabulary.SIDE_HEADER))


def _is_panel(rows: Rows, group: Int[np.ndarray, "T"]) -> bool:
    """Whether each group has as many rows at nearly every time, and at its own prices."""
    stamp, groups = np.cumsum(np.diff(rows.time, prepend=rows.time[0]) != 0), group.max() + 1
    cells = (stamp.max() + 1) * groups
    if len(group) < _MOST * cells:
        return False
    counts = np.bincount(stamp * groups + group)
    differ = np.diff(rows.price)[np.diff(stamp) == 0] != 0
    return np.bincount(counts)[1:].max() >= _MOST * cells and differ.sum() > stamp.max() / 2


def _overlap(rows: Rows, group: Int[np.ndarray, "T"]) -> bool:
    """Whether many times repeat, always in another group and mostly at another price."""
    again = np.diff(rows.time) == 0
    if again.mean() < _SHARED or np.mean(np.diff(rows.price)[again] != 0) < _MOST:
        return False
    repeats = pd.DataFrame({"time": rows.time, "group": group}).duplicated().sum()
    return repeats <= 0.01 * again.sum() and again.sum() >= _FEWEST


def _are_apart(rows: Rows, group: Int[np.ndarray, "T"], sides: bool) -> bool:
    """Whether, on coming back to a group, the price is where that group left it."""
    own = pd.Series(rows.price).groupby(group).diff().abs().to_numpy()
    back = (np.diff(group, prepend=group[0]) != 0) & ~np.isnan(own)
    if len(np.unique(group[back])) < 2 or not np.nansum(own):
        return False
    across = np.abs(np.diff(rows.price, prepend=0))[back]
    cap = np.quantile(across, 0.9)
    gap, move = (np.minimum(x, cap).mean() for x in (across, own[back]))
    size = np.median(np.abs(rows.price))
    if (sides or back.sum() < _FEWEST) and gap < _WIDEST_SPREAD * size:
        return False
    return gap > _APART * max(move, rows.tick) and (gap > _WIDE * size or gap > _FAR_APART * move)


def _changes_at_jumps(rows: Rows, group: Int[np.ndarray, "T"]) -> bool:
    """Whether one group follows another, each on its own scale."""
    changes = np.diff(group, prepend=group[0]) != 0
    if changes.sum() != group.max() or np.bincount(group).min() < 2:
        return False
    return values.jumps(pd.Series(rows.price))[changes].mean() > _MOST


def _is_book(rows: Rows) -> bool:
    """Whether rows with a side are orders at many levels, and not trades."""
    sheet, every = rows.sheet, rows.sheet.every
    sides = [i for i in every if len(sample(sheet.cells[i])) and _is_side(sheet, i)]
    levels = [
        i for i in columns.headed(sheet, every, vocabulary.LEVEL) if sheet.cells[i].nunique() > 1
    ]
    if sides and (levels or columns.headed(sheet, every, vocabulary.BOOK)):
        return True
    for i in sides:
        cells = as_text(sheet.cells[i])
        first = (cells == cells.iloc[0]).to_numpy()
        own, other = rows.price[first], rows.price[~first]
        if len(other) and set(map(str.lower, cells.unique())) <= vocabulary.BOOK_SIDES:
            parted = own.max() < other.min() or other.max() < own.min()
            if parted and max(np.ptp(own), np.ptp(other)) > 0:
                return True
        if len(own) >= 2 * _LAG and (
            len(other) or columns.headed(sheet, [i], vocabulary.SIDE_HEADER)
        ):
            near, far = (np.abs(own[lag:] - own[:-lag]).mean() for lag in (1, _LAG))
            if near > _SCATTER * rows.tick and far < _SCATTER * near:
                return True
    return False


def _alternates(rows: Rows) -> bool:
    """Whether every other row belongs to another series."""
    return len(rows.price) > _FEWEST and _are_apart(rows, np.arange(len(rows.price)) % 2, True)


def _is_layered(rows: Rows) -> bool:
    """Whether each time has the same number of rows, spread far wider than they move."""
    if np.mean(np.diff(rows.time) == 0) < _SHARED:
        return False
    stamps = pd.Series(rows.price).groupby(rows.time).agg(["size", "min", "max", "mean"])
    regular = stamps["size"].value_counts(normalize=True).iloc[0] >= _MOST
    width, move = (stamps["max"] - stamps["min"]).median(), stamps["mean"].diff().abs().mean()
    return bool(regular and width > _APART * max(move, rows.tick / 2))
