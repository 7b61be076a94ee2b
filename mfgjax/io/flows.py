"""Observed order flow: a table in the layout of the paths.csv that `mfgjax run` writes."""

from collections.abc import Sequence

import numpy as np

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike
from mfgjax.foundations.text import read_text
from mfgjax.prices import delimited, sheet as sheets


def read_flows(
    path: PathLike, names: Sequence[str], assets: Sequence[str] = (), factors: Sequence[str] = ()
) -> dict:
    """The arguments of `calibrate` that describe order flow. A basket's prices are its factors'."""
    text = read_text(path, sheets.SIZE_LIMIT)
    try:
        sheet = delimited.split(text, {})
        headers = {name.casefold() for names in sheet.headers for name in names}
        impacted = not assets and "unimpacted_price" not in headers
        prices = (
            [f"{x}.price" for x in factors]
            if assets
            else ["price" if impacted else "unimpacted_price"]
        )
        whose = [f"{name},{asset}" for name in names for asset in assets] or names
        wanted = ["time", *prices, *(f"rate[{name}]" for name in whose)]
        columns = [sheet.find(name, "the header") for name in wanted]
        mark = sheets.decimal_mark(sheet, columns, columns)
        table = np.column_stack([sheets.numbers(sheet, i, mark) for i in columns])
        if (gaps := np.isnan(table).any(axis=1)).any():
            raise InputError(f"line {sheet.cells.index[int(np.argmax(gaps))]} lacks a value")
        paths = np.split(table, np.flatnonzero(np.diff(table[:, 0]) < 0) + 1)
        if any(not np.array_equal(rows[:, 0], paths[0][:, 0]) for rows in paths):
            raise InputError("its times must rise from 0, and each further path must repeat them")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    time, price, flow = np.split(np.stack(paths), [1, 1 + len(prices)], axis=-1)
    if assets:
        price = dict(zip(factors, np.moveaxis(price, -1, 0), strict=True))
        flow = flow.reshape(*flow.shape[:2], len(names), len(assets))
    price = price if isinstance(price, dict) else price[..., 0]
    return {"time": time[0, :, 0], "price": price, "order_flow": flow, "impacted": impacted}
