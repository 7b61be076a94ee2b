"""Results as tidy DataFrames."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from mfgjax.foundations import checks
from mfgjax.foundations.tables import Labels
from mfgjax.io import results


def to_frame(result: Any, table: str | None = None) -> pd.DataFrame:
    """A tidy DataFrame of any result: a row for each observation, with populations by name.

    Args:
        result: Anything that the library returns, a game, or a list of Nash gaps.
        table: For a result that has several: "trades" or "costs" of a schedule; "days" or
            "differences" of a back-test; "estimates", "comparison" or "beliefs" of a fit; "paths"
            or "outcomes" of players. The default is the first.

    Returns:
        A DataFrame.

    Raises:
        InputError: It is no result, or is traced or a batch, or has no such table.

    Example:
        >>> import mfgjax
        >>> mfgjax.to_frame(mfgjax.load("market"))["agents"].tolist()
        [20.0, 10.0]
    """
    result = results.single(result, "to_frame")
    tables = result._tables()
    name = next(iter(tables)) if table is None else table
    checks.known([name], tables, f"this {type(result).__name__}", "table")
    return pd.DataFrame({key: _column(values) for key, values in tables[name]().items()})


def _column(values: Any) -> Any:
    if isinstance(values, Labels):
        return pd.Categorical.from_codes(values.codes, pd.Index(values.names))
    return np.asarray(values) if isinstance(values, jax.Array) else values
