"""A Parquet file, or a folder of parts, read by its types.

A few bytes of Parquet can stand for gigabytes, so its size is found before it is unpacked.
"""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as arrow
from pyarrow import compute, parquet, types

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.text import read_bytes
from mfgjax.prices import zones
from mfgjax.prices.sheet import SIZE_LIMIT, Sheet, composed

_CELLS = 2**16  # That are unpacked at a time.
_SHORTEST_CELL = 8  # In bytes.
_TEXT, _IN_UTC = "BYTE_ARRAY", "INT96"
_DAMAGE = arrow.ArrowException, OSError, ValueError, LookupError, OverflowError


def sheet(source: bytes | Path) -> Sheet:
    try:
        parts, size = [], 0
        for data, keys in [(source, [])] if isinstance(source, bytes) else _parts(source):
            file = parquet.ParquetFile(arrow.BufferReader(data), page_checksum_verification=True)
            size = _size(file, data, size)
            parts.append(_table(file, keys))
        table = arrow.concat_tables(parts, promote_options="permissive")
        cells = pd.DataFrame(dict(enumerate(map(_cells, table.columns))))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"it is a Parquet file that cannot be read: {error}") from None
    if all(types.is_null(kind) for kind in table.schema.types) or not len(table):
        raise InputError("it holds no numbers")
    names = [composed(name).strip() for name in table.column_names]
    return Sheet(cells.set_axis(cells.index + 1), [[name] if name else [] for name in names])


def _parts(folder: Path) -> Iterable[tuple[bytes, list[list[str]]]]:
    """Each one's bytes, and the keys and values in the names of its folders."""
    each = [path.relative_to(folder).parts for path in sorted(folder.rglob("*")) if path.is_file()]
    each = [names for names in each if not any(name[0] in "._" for name in names)]
    if not (each := [x for x in each if Path(x[-1]).suffix in (".parquet", ".parq", ".pq", "")]):
        raise InputError("it is a folder that holds no parts of a Parquet table")
    for names in each:
        keys = [unquote(name).split("=", 1) for name in names[:-1] if "=" in name]
        yield read_bytes(folder.joinpath(*names), SIZE_LIMIT), keys


def _table(file: Any, keys: list[list[str]]) -> Any:
    """A column that is passed over keeps its place, since columns can be given by position."""
    flat = {column.name: column.physical_type for column in _flat_columns(file)}
    table, count, columns = file.read(list(flat)), file.metadata.num_rows, {}
    for name in file.schema_arrow.names:
        cells = table[name] if name in flat else arrow.nulls(count)
        if flat.get(name) == _IN_UTC and not cells.type.tz:
            cells = cells.cast(arrow.timestamp(cells.type.unit, "UTC"))
        is_index = name.startswith("__index_level") and types.is_integer(cells.type)
        columns[name] = arrow.nulls(count) if is_index and cells[-1].as_py() < 1e8 else cells
    return arrow.table({key: arrow.repeat(value, count) for key, value in keys} | columns)


def _cells(column: Any) -> pd.Series:
    kind = column.type
    if types.is_integer(kind):
        return column.to_pandas(types_mapper={kind: pd.Int64Dtype()}.get)
    if types.is_timestamp(kind) and (kind.tz or "").startswith(("+", "-")):
        return column.to_pandas().dt.tz_convert(zones.given(kind.tz))  # One that a clock can name.
    if types.is_timestamp(kind) or types.is_float64(kind):
        return column.to_pandas()
    text = arrow.nulls(len(column), arrow.string()) if "binary" in str(kind) else column
    text = text.cast(arrow.large_string())
    if types.is_floating(kind) or types.is_decimal(kind):  # As it is written, not as it is rounded.
        return text.cast(arrow.float64()).to_pandas()
    coded = text.fill_null("").dictionary_encode()
    coded = coded.combine_chunks() if isinstance(coded, arrow.ChunkedArray) else coded
    words = np.array([composed(word).strip() for word in coded.dictionary.to_pylist()], object)
    return pd.Series(words[coded.indices.to_numpy()], dtype=object)


def _require(size: float) -> None:
    if size > SIZE_LIMIT:
        raise InputError(f"it unpacks to more than the limit of {SIZE_LIMIT / 1e6:g} MB")


def _flat_columns(file: Any) -> list[Any]:
    """Lists and records hold no prices, and are never read."""
    return [x for x in file.schema if x.path == x.name and not x.max_repetition_level]


def _size(file: Any, data: bytes, size: int) -> int:
    """`size`, with what this part unpacks to. The headers of single columns are left alone: Arrow
    aborts the process on a damaged one."""
    groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
    row = sum(max(column.length, _SHORTEST_CELL) for column in file.schema)
    stated = size + sum(max(group.total_byte_size, group.num_rows * row) for group in groups)
    _require(stated)

    # The headers count a repeated text once. Read as a dictionary, it is also unpacked only once.
    texts = [column.name for column in _flat_columns(file) if column.physical_type == _TEXT]
    coded = parquet.ParquetFile(arrow.BufferReader(data), read_dictionary=texts)
    for name, (i, group) in itertools.product(texts, enumerate(groups)):
        try:
            size = _counted(coded.iter_batches(_CELLS, [i], [name]), size)
        except OSError:  # Some encodings give no dictionary. No cell is longer than its group.
            rows = min(SIZE_LIMIT // max(group.total_byte_size, 1), _CELLS)
            size = _counted(file.iter_batches(rows, [i], [name]), size)
    return max(size, stated)


def _counted(batches: Iterable[Any], size: int) -> int:
    """`size`, with the bytes of their text."""
    for batch in batches:
        size += sum(map(_bytes_in, batch.columns))
        _require(size)
    return size


def _bytes_in(cells: Any) -> int:
    if not types.is_dictionary(cells.type):
        return cells.nbytes
    lengths = compute.call_function("binary_length", [cells.dictionary])
    return lengths.take(cells.indices).sum().as_py() or 0
