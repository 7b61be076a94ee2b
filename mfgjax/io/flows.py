"""Observed order flow: a table in the layout of the paths.csv that `mfgjax run` writes."""

import csv
import io
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike
from mfgjax.foundations.text import read_text
from mfgjax.prices import delimited


def read_flows(path: PathLike, names: Sequence[str]) -> dict:
    """The arguments of `calibrate` that describe order flow."""
    text = read_text(path, delimited.SIZE_LIMIT)
    try:
        separator = csv.Sniffer().sniff(text.lstrip().partition("\n")[0], ",;\t|").delimiter
        sheet = pd.read_csv(io.StringIO(text), sep=separator).dropna(how="all")
        rates = [f"rate[{name}]".replace("\r", "\n") for name in names]
        spelling = {name.casefold(): name for name in ("time", "price", "unimpacted_price", *rates)}
        sheet.columns = [
            x if x in rates else spelling.get(x.strip().casefold(), x) for x in sheet.columns
        ]
        impacted = "unimpacted_price" not in sheet
        wanted = ["time", "price" if impacted else "unimpacted_price", *rates]
        checks.known(wanted, sheet.columns, "the first row", "column")
        table = sheet[wanted].to_numpy(float)
        if len(gaps := sheet.index[sheet[wanted].isna().any(axis=1)]):
            raise InputError(f"row {gaps[0] + 2} lacks a value")
        paths = np.split(table, np.flatnonzero(np.diff(table[:, 0]) < 0) + 1)
        if any(not np.array_equal(rows[:, 0], paths[0][:, 0]) for rows in paths):
            raise InputError("its times must rise from 0, and each further path must repeat them")
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
    table = np.stack(paths)
    return {
        "time": table[0, :, 0],
        "price": table[..., 1],
        "order_flow": table[..., 2:],
        "impacted": impacted,
    }
