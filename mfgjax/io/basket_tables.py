"""The tables beside a desk's scenario for a basket: its orders, exposures and volume curves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.foundations import checks, units
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike
from mfgjax.prices import vocabulary
from mfgjax.prices.hours import Hours
from mfgjax.prices.lists import Listed
from mfgjax.prices.sheet import as_text

PerName = Float[np.ndarray, "D"]
_POSITIVE, _NOT_NEGATIVE = (lambda x: x > 0, "positive"), (lambda x: x >= 0, "zero or positive")
#: An order's optional columns: other words for each, and what a value must be.
COLUMNS = {
    "price": ("px|last|lastprice|arrivalprice", _POSITIVE),
    "daily_volume": ("adv", _POSITIVE),
    "spread_bp": ("spreadbps", _NOT_NEGATIVE),
    "temporary_bp": ("temporarybps", _POSITIVE),
    "permanent_bp": ("permanentbps", _NOT_NEGATIVE),
    "decaying_bp": ("decayingbps", _NOT_NEGATIVE),
    "alpha_bp": ("alphabps", (np.isfinite, "a number")),
    "max_share_of_volume": ("maxshare", (lambda x: (x > 0) & (x <= 1), "a fraction: 0.1 is 10%")),
    "lot": ("lotsize", _POSITIVE),
}
_SHARES = "(?:order|signed|net)?(?:shares|quantity|qty|size)"
_SIDE = "side|direction|action|buysell|bs"
_SIDES: dict[str, int] = dict.fromkeys(
    ("sell", "s", "short", "sellshort", "shortsell", "ss", "selllong"), 1
)
_SIDES |= dict.fromkeys(("buy", "b", "cover", "buytocover", "buycover"), -1)
_SPECIFIC = "(?:specific|idiosyncratic|residual)(?:volatility|vol|risk)"
_MOST_VOLATILITY = 0.5  # Anything higher was surely meant as a percentage.


class Orders(NamedTuple):
    symbols: list[str]
    shares: PerName  # Positive for a sale.
    columns: dict[str, PerName]  # Those of `COLUMNS` that it has. An empty cell is NaN.


class Exposures(NamedTuple):
    """Of a day's returns. The factors have unit variance, and are independent."""

    factors: list[str]
    loadings: Float[np.ndarray, "D F"]
    specific: PerName


def read_orders(path: PathLike) -> Orders:
    """A name with no shares to trade is left out."""
    with checks.naming(str(path)):
        listed = Listed.read(path)
        listed = listed.of(listed.symbols)
        checks.count("the number of names", len(listed.symbols), 1, checks.LIMITS["assets"])
        if (quantity := listed.column(_SHARES)) is None:
            raise InputError(
                f"no column is headed shares: it has {listed.sheet.listed(listed.others)}"
            )
        places = {n: listed.column(f"{vocabulary.word(n)}|{x}") for n, (x, _) in COLUMNS.items()}
        places = {name: place for name, place in places.items() if place is not None}
        _refuse_near_misses(listed, [*places.values(), quantity])
        whole = [quantity, *(places[name] for name in ("daily_volume", "lot") if name in places)]
        shares, *others = listed.numbers([quantity, *places.values()], whole).T
        listed.require(quantity, shares, np.isfinite(shares), "a number")
        columns = dict(zip(places, others, strict=True))
        for name, values in columns.items():
            test, wanted = COLUMNS[name][1]
            listed.require(places[name], values, test(values) | np.isnan(values), wanted)
        shares, used = _to_sell(listed, quantity, shares), shares != 0
        if not used.any():
            raise InputError("no name has shares to trade")
    symbols = [symbol for symbol, is_used in zip(listed.symbols, used, strict=True) if is_used]
    return Orders(symbols, shares[used], {name: x[used] for name, x in columns.items()})


def _refuse_near_misses(listed: Listed, used: list[int]) -> None:
    """Other columns are the user's own, but one that lacks only its unit must not be dropped."""
    for i in set(listed.others) - set(used):
        label = listed.sheet.label(i)
        if (name := f"{vocabulary.word(label)}_bp") in COLUMNS:
            raise InputError(f"if the column {label!r} is in basis points, call it {name}")


def _to_sell(listed: Listed, quantity: int, shares: PerName) -> PerName:
    """With no side, a sale is negative, as it is in a schedule."""
    if (column := listed.column(_SIDE)) is None:
        has_sign = as_text(listed.sheet.cells[quantity]).str.startswith("+").any()
        if not (has_sign or np.any(shares < 0)):
            raise InputError("it has no column headed side, and no quantity has a sign: add either")
        return -shares
    cells = as_text(listed.sheet.cells[column]).tolist()
    sides = np.array([_SIDES.get(vocabulary.word(cell), 0) for cell in cells])
    for row in np.flatnonzero((sides == 0) & (shares != 0))[:1]:
        raise InputError(f"the side of {listed.symbols[row]!r} is {cells[row]!r}, not buy or sell")
    listed.require(quantity, shares, (shares >= 0) | (sides > 0), "positive, as it is a purchase")
    return sides * np.abs(shares)


def read_exposures(path: PathLike, symbols: Sequence[str]) -> Exposures:
    with checks.naming(str(path)):
        listed = Listed.read(path).of(symbols)
        if (specific := listed.column(_SPECIFIC)) is None:
            raise InputError("it has no column headed specific_volatility")
        factors = [i for i in listed.others if i != specific]
        checks.count("the number of factors", len(factors), 0, checks.LIMITS["risk factors"])
        values = listed.numbers([specific, *factors])
        listed.require(specific, values[:, 0], values[:, 0] >= 0, "zero or positive")
        for place, column in zip([specific, *factors], values.T, strict=True):
            wanted = f"a day's return of at most {_MOST_VOLATILITY}: 0.01 is 1%"
            listed.require(place, column, np.abs(column) <= _MOST_VOLATILITY, wanted)
    return Exposures([listed.sheet.label(i) for i in factors], values[:, 1:], values[:, 0])


def read_curves(path: PathLike, symbols: Sequence[str], day: Hours) -> Float[np.ndarray, "L D"]:
    with checks.naming(str(path)):
        listed = Listed.read(path).of(symbols)
        checks.count("the number of slices", len(listed.others), 1, checks.LIMITS["slices"])
        slices = _in_order(listed, day)
        values = listed.numbers(slices).T
        for place, column in zip(slices, values, strict=True):
            listed.require(place, column, column >= 0, "zero or positive")
        for row in np.flatnonzero(values.sum(axis=0) == 0)[:1]:
            raise InputError(f"{symbols[row]!r} has no volume in any slice")
    return values


def _in_order(listed: Listed, day: Hours) -> list[int]:
    """The slices' columns. If they are headed by times, those must be their starts or ends."""
    try:
        times = np.array([units.since_midnight("", listed.sheet.label(i)) for i in listed.others])
    except InputError:
        return listed.others
    times = day.start + (times - day.start) % units.SECONDS["day"]
    order, even = np.argsort(times), np.linspace(0, 1, len(times) + 1)
    of_trading, of_all = (
        day.elapsed(times) / day.length,
        (times - day.start) / (day.end - day.start),
    )
    for parts in (of_trading[order], of_all[order]):
        if any(np.allclose(parts, x, atol=60 / day.length) for x in (even[:-1], even[1:])):
            return [listed.others[i] for i in order]
    hours = " to ".join(map(units.short_time, (day.start, day.end)))
    raise InputError(f"its {len(times)} times do not cut the day, {hours}, into equal slices")
