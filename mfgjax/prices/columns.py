"""Which columns hold the time and the price."""

import itertools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.prices import times, vocabulary
from mfgjax.prices.sheet import NUMBER, Sheet, mostly, sample

_DEAD = r"0+(?:[.,]0*)?|-1(?:[.,]0*)?"
_SERIAL = r"[2-6]\d{4}"  # A spreadsheet's count of days.
_MOST_SHAPED = 8  # Of the numeric columns, how many are tried as open, high, low and close.
_NEARLY_ALL = 0.99


def headed(sheet: Sheet, among: Iterable[int], pattern: str) -> list[int]:
    """Those columns with a header whose `word` matches."""
    return [
        i
        for i in among
        if any(re.fullmatch(pattern, vocabulary.word(name)) for name in sheet.headers[i])
    ]


def beside(sheet: Sheet, pattern: str, price: list[int]) -> list[int]:
    """`headed`. Where instruments stand side by side, those that share a header with the price."""
    found = [i for i in headed(sheet, sheet.every, pattern) if i != price[0] or len(price) > 1]
    return [i for i in found if set(sheet.headers[i]) & set(sheet.headers[price[0]])] or found


def given(sheet: Sheet, wanted: Any, option: str) -> list[int]:
    """Those that an option names."""
    names = [wanted] if isinstance(wanted, str | int) else list(wanted or ())
    checks.count(f"the number of columns in {option}", len(names), int(wanted is not None), 2)
    return [sheet.find(name, option) for name in names]


def clocks(sheet: Sheet) -> list[list[int]]:
    """Each column, or pair of a date and a time of day, that could time the rows."""
    every = sheet.every
    named = headed(sheet, every, vocabulary.TIME)
    ranked = named + [i for i in every if i not in named]

    def holding(pattern: str, among: Iterable[int]) -> list[int]:
        return [i for i in among if mostly(sheet.cells[i], pattern)]

    stamps, epochs = holding(times.STAMP, ranked), holding(times.EPOCH, named or every)
    others = headed(sheet, stamps, vocabulary.OTHER_DATE)
    stamps = [i for i in stamps if i not in others] or ([] if epochs else stamps)
    dates = holding(times.DATE, stamps)
    of_day = holding(times.CLOCK, ranked) or holding(
        times.BARE_CLOCK, [i for i in named if i not in stamps + epochs + others]
    )
    if not named and not of_day:
        of_day = holding(r"[0-2]\d[0-5]\d[0-5]\d", [i + 1 for i in dates if i + 1 in every])
    if not stamps and holding(times.CLOCK, of_day):
        dates = holding(_SERIAL, named)
    found = [[i] for i in stamps if i not in dates]
    if of_day:
        found += [[i, i + 1] for i in dates if i + 1 in of_day] or [[i, of_day[0]] for i in dates]
    else:
        found += [[i] for i in (epochs if named or not stamps else []) + dates]
    if found := found or [[i] for i in epochs or of_day or named or _counting_seconds(sheet)][:1]:
        return found
    raise InputError("no column holds dates or epoch times: set time_column and time_format")


def _counting_seconds(sheet: Sheet) -> list[int]:
    first = pd.to_numeric(sample(sheet.cells[0]), errors="coerce")
    return [0] if first.is_monotonic_increasing and first.between(0, 1e8).all() else []


def time_of(sheet: Sheet, candidates: list[list[int]], price: list[int]) -> list[int]:
    """The candidate that times this price. An expiry is known by how seldom it changes."""
    if len(candidates) == 1:
        return candidates[0]
    variety = [len(sheet.cells[when].iloc[:20_000].drop_duplicates()) for when in candidates]
    best = next(c for c, n in zip(candidates, variety, strict=True) if 2 * n > max(variety))
    if price and (own := _block_of(sheet, candidates, price[0])):
        return own
    firsts = [when[0] for when in candidates]
    if headed(sheet, firsts, vocabulary.ONLY_TIME) and not headed(sheet, best, vocabulary.TIME):
        dated = all(mostly(sheet.cells[i], times.DATE) for i in best)
        if dated:
            raise InputError(
                f"it has several time columns: set time_column to one of {sheet.listed(firsts)}"
            )
    return best


def _block_of(sheet: Sheet, candidates: list[list[int]], price: int) -> list[int]:
    """Where tables stand side by side, each with its own times: those of the price's table."""
    first, *later = sorted(candidates)
    left = [when for when in [first, *later] if when[0] < price]
    if not left or not any(
        mostly(sheet.cells[i], NUMBER) for i in range(first[-1] + 1, later[0][0])
    ):
        return []
    names = [[vocabulary.word(n) for n in sheet.headers[c[0]][-1:]] for c in (first, later[0])]
    in_pairs = all(
        c[-1] + 1 < len(sheet.headers) and mostly(sheet.cells[c[-1] + 1], r".*\d[.,]\d+")
        for c in candidates
    )
    return left[-1] if names[0] == names[1] or in_pairs else []


def numeric(sheet: Sheet, besides: Iterable[int]) -> list[int]:
    """The columns of numbers, but for any that only ever says that there is no price."""
    found = [i for i in sheet.every if i not in set(besides)]
    found = [i for i in found if mostly(sheet.cells[i], NUMBER)]
    return [i for i in found if not sample(sheet.cells[i]).str.fullmatch(_DEAD).all()]


def price_by_header(sheet: Sheet, among: list[int], timed: list[int]) -> list[int]:
    """From the `numeric` columns. Empty if their names do not say."""
    for patterns in vocabulary.PREFERENCE:
        found = [headed(sheet, among, pattern) for pattern in patterns]
        if all(found):
            if len(found[0]) > 1:
                raise InputError(
                    "several columns hold prices: set price_column to one of "
                    + sheet.listed(found[0])
                )
            return [columns[0] for columns in found]
    rest = [i for i in sheet.every if i not in among + timed]
    if dead := headed(sheet, rest, "|".join(sum(vocabulary.PREFERENCE, ()))):
        raise InputError(
            f"{sheet.label(dead[0])} holds no prices, only text or markers such as 0. If another "
            "column holds them, set price_column"
        )
    if not among:
        raise InputError("no column beside the time holds prices: check separator and time_column")
    return among if len(among) == 1 else []


def worth_shaping(sheet: Sheet, among: list[int]) -> list[int]:
    return among[: _MOST_SHAPED if any(sheet.headers[i] for i in among) else 4]


def price_by_shape(
    sheet: Sheet, values: pd.DataFrame, among: list[int]
) -> tuple[list[int], list[int]]:
    """Without known names: the close and the open of four columns that behave as bars, or else a
    bid and an ask.

    `values` holds the columns that are `worth_shaping`, in order of time.
    """
    values = values.dropna().iloc[:20_000]
    values = values[(values != 0).sum(axis=1) > values.shape[1] / 2]
    x = {int(i): values[i].to_numpy() for i in values.columns}
    each = (_close_and_open({i: x[i] for i in four}) for four in itertools.combinations(x, 4))
    if len(opens := dict(filter(None, each))) == 1:
        return list(opens), list(opens.values())
    if 2 <= len(x) < 4 and len(values) and not any(sheet.headers[i] for i in x):
        bid, ask = list(x.values())[:2]
        if np.mean((bid <= ask) & (ask - bid < 0.01 * bid)) > _NEARLY_ALL:
            return list(x)[:2], []
    raise InputError(
        f"it is not clear which column is the price: set price_column to one of "
        f"{sheet.listed(among)}"
    )


def _close_and_open(four: dict[int, np.ndarray]) -> tuple[int, int] | None:
    if len(next(iter(four.values()))) < 2:
        return None
    lowest, one, other, highest = sorted(four, key=lambda i: np.mean(four[i]))
    low, a, b, high = (four[i] for i in (lowest, one, other, highest))
    within = (high >= np.maximum(a, b)) & (low <= np.minimum(a, b))
    alike = np.median(high - low) < 0.5 * np.median(np.abs(high))
    # A bar opens near the last one's close, which tells the two apart.
    onward, back = (np.abs(p[1:] - q[:-1]).sum() for p, q in ((a, b), (b, a)))
    if np.mean(within) <= _NEARLY_ALL or not alike or min(onward, back) >= 0.9 * max(onward, back):
        return None
    return (other, one) if onward < back else (one, other)
