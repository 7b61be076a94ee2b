"""Numbers that are not the price: markers, one-sided quotes, and changes of scale.

Each function takes prices in order of time, on an index of line numbers.
"""

import numpy as np
import pandas as pd

from mfgjax.foundations.errors import InputError
from mfgjax.prices.vocabulary import MARKERS

_NINES = [
    sign * (10.0**n - step) for n in range(1, 13) for step in (1, 0.1, 0.01) for sign in (1, -1)
]
_WINDOW = 51  # The moves that set what is usual nearby.
#: How many usual moves from its neighbours a marker lies. A series that truly goes negative may
#: well pass through 0 and -1, so more is asked there.
_MARKER_MOVES, _SIGNED_MARKER_MOVES = 4, 20
_JUMP = np.log(1.23)  # Just under the smallest common split, five for four.
_JUMP_MOVES, _SIGNED_JUMP_MOVES = 15, 25
_LOW = 1 / 3  # Jumps are measured against this quantile, so that they cannot hide each other.
_SPLIT = np.log(1.09)  # A change in close / adjusted close that is more than a dividend.
_STALE = pd.Timedelta(hours=12)  # A quote does not stand overnight.
_MOST_LISTED = 3


def _usual(moves: pd.Series, quantile: float = 0.5) -> pd.Series:
    """The size of the moves nearby."""
    moving = moves[moves.abs() > 0].abs()
    usual = moving.rolling(_WINDOW, 1, center=True).quantile(quantile, "lower")
    return usual.reindex(moves.index).ffill().bfill().fillna(0)


def carried(quotes: pd.DataFrame, moments: pd.Series, notes: list[str]) -> pd.DataFrame:
    """A row that updates one side of a quote leaves the other standing."""
    if not (one_sided := quotes.isna().any(axis=1)).any():
        return quotes
    filled = quotes.groupby((moments.diff() >= _STALE).cumsum()).ffill()
    if count := (one_sided & filled.notna().all(axis=1)).sum():
        notes.append(f"{count} one-sided quotes took the other side from the row before")
    return filled


def without_markers(price: pd.Series) -> pd.Series:
    """NaN in place of a value such as 0 or 9999 that stands far from the prices around it."""
    suspect, negative = price.isin(np.array([*MARKERS, *_NINES], float)), price[price < 0]
    if negative.nunique() == 1 and (len(negative) > 1 or negative.iloc[0] % 1 == 0):
        suspect |= price < 0  # A vendor's own marker.
    if not suspect.any():
        return price
    real = price.mask(suspect)
    if real.isna().all():
        return price.mask(price <= 0) if price.nunique() > 1 or price.max() <= 0 else price
    sizes = unsigned(real, []) if (real < 0).any() else real
    near = np.fmin((price - sizes.ffill()).abs(), (price - sizes.bfill()).abs())
    usual = _usual(sizes.dropna().diff()).reindex(price.index).ffill().bfill()
    moves = _SIGNED_MARKER_MOVES if (sizes < 0).any() else _MARKER_MOVES
    far = (near > moves * usual) & (near > price.abs() / 2)
    # A value is a marker everywhere or nowhere.
    share = far[suspect].groupby(price[suspect]).mean()
    return price.mask(price.isin(share.index[share > 0.5]))


def unsigned(price: pd.Series, notes: list[str], declared: bool = False) -> pd.Series:
    """CRSP marks a mid with a minus sign. Such a series is smooth only without its signs."""
    if not (negative := price < 0).any():
        return price
    known = price.dropna()
    flips = np.sign(known) * np.sign(known.shift()) < 0
    moves = known.abs().diff().abs()
    leap = known.diff().abs() > _JUMP_MOVES * _usual(moves)
    mirrored = leap & (moves < np.expm1(_JUMP) * known.abs())
    if not (declared or mirrored[flips].mean() >= 0.5):
        return price
    notes.append(f"{negative.sum()} prices lost a minus sign that marks the mid of bid and ask")
    return price.abs()


def jumps(price: pd.Series) -> pd.Series:
    """Whether each price is on another scale than the one before."""
    if (price > 0).all():
        moves = pd.Series(np.log(price)).diff().abs()
        is_large = moves > _JUMP
        return (
            is_large & (moves > _JUMP_MOVES * _usual(moves, _LOW)) if is_large.any() else is_large
        )
    moves = price.diff().abs()
    smaller = np.minimum(price.abs(), price.abs().shift())
    return (moves > np.expm1(_JUMP) * smaller) & (moves > _SIGNED_JUMP_MOVES * _usual(moves, _LOW))


def split_at(close: pd.Series, other: pd.Series, named: bool) -> int | None:
    """The line of a split that `close` shows and `other` is adjusted for. Unless it is `named` as
    adjusted, `other` must follow the close elsewhere, and equal it at one end."""
    both = pd.concat([close, other], axis=1).dropna()
    if len(both) < max(0.9 * close.count(), 2) or (both <= 0).any(axis=None):
        return None
    own, theirs = (pd.Series(np.log(both.iloc[:, i])) for i in (0, 1))
    gap = own - theirs
    split = (gap.diff().abs() > _SPLIT) & (own.diff().abs() > theirs.diff().abs())
    follows = gap.diff().abs().median() <= 0.2 * own.diff().abs().median()
    meets = gap.iloc[[0, -1]].abs().min() < 1e-3
    # One wrong close also parts from the adjusted one, but comes straight back.
    lasting = split & ~split.shift(1, fill_value=False) & ~split.shift(-1, fill_value=False)
    return int(lasting.idxmax()) if lasting.any() and (named or (follows and meets)) else None


def describe_jumps(price: pd.Series, times: pd.Series) -> str | None:
    places, found = np.flatnonzero(jumps(price)).tolist(), []
    p = price.to_numpy()
    while places and len(found) < _MOST_LISTED:
        i = places.pop(0)
        if places[:1] == [i + 1] and abs(p[i + 1] - p[i - 1]) < abs(p[i] - p[i - 1]) / 4:
            places.pop(0)
            against = "its neighbours"
        else:
            against = "the one before"
        when = str(times.iloc[i]).replace(" 00:00:00", " ").strip()
        size = f"{p[i]:g}, far from"
        if p[i] * p[i - 1] > 0:
            size = f"about {float(f'{p[i] / p[i - 1]:.2g}'):g} times"
        found.append(f"the price on {when} (line {price.index[i]}) is {size} {against}")
    if not found:
        return None
    return (
        "; ".join([*found, "and there are more"] if places else found)
        + ". For a split, use adjusted prices; for a slip, mend the line. A fit takes it for a move"
    )


def divisor(price: pd.Series, billionths: bool) -> tuple[float, str | None]:
    """What whole numbers that stand for decimals must be divided by, and any doubt about it."""
    size = price.abs().median()
    if size < 1e5 or (price % 1).any():
        return 1.0, None
    if billionths and size >= 1e6:
        return 1e9, None
    doubt = (
        f"prices such as {price.iloc[0]:.0f} (line {price.index[0]}) may be whole numbers of a "
        "small unit, such as 1e-9 or 1e-4: set price_divisor to 1e9 or 1e4, or to 1 to keep them"
    )
    if size >= 1e10 or (size >= 1e8 and not (price % 1e5).any()):
        raise InputError(doubt)
    return 1.0, doubt if size >= 1e7 or not (price % 100).any() else None
