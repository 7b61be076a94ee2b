"""A Parquet file as text, so that it meets the same checks and the same limit as any other.

A few bytes of Parquet can stand for gigabytes, so its size is found before it is unpacked.
"""

import csv
import io
import itertools
from collections.abc import Iterable
from typing import Any

import pyarrow as arrow
from pyarrow import compute, parquet

from mfgjax.foundations.errors import InputError
from mfgjax.prices import delimited
from mfgjax.prices.delimited import SIZE_LIMIT, Sheet

_CELLS = 2**16  # That are unpacked at a time.
_SHORTEST_CELL = 2  # A digit and a comma.
_TEXT = "BYTE_ARRAY"
_DAMAGE = arrow.ArrowException, OSError, ValueError, LookupError, OverflowError


def sheet(data: bytes) -> Sheet:
    """The table, with the zones of its times."""
    try:
        file = parquet.ParquetFile(arrow.BufferReader(data), page_checksum_verification=True)
        _check_size(file, data)
        text = _as_text(file)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"it is a Parquet file that cannot be read: {error}") from None
    zones = [getattr(field.type, "tz", None) for field in file.schema_arrow]
    return delimited.split(text, ",")._replace(zones=zones)


def _require(size: float) -> None:
    if size > SIZE_LIMIT:
        raise InputError(f"it unpacks to more than the limit of {SIZE_LIMIT / 1e6:g} MB")


def _flat_columns(file: Any) -> list[Any]:
    """Lists and records hold no prices, and are never read."""
    return [x for x in file.schema if x.path == x.name and not x.max_repetition_level]


def _check_size(file: Any, data: bytes) -> None:
    """The headers of single columns are left alone: Arrow aborts the process on a damaged one."""
    groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
    row = sum(max(column.length, _SHORTEST_CELL) for column in file.schema)
    _require(sum(max(group.total_byte_size, group.num_rows * row) for group in groups))

    # The headers count a repeated text once. Read as a dictionary, it is also unpacked only once.
    texts = [column.name for column in _flat_columns(file) if column.physical_type == _TEXT]
    coded = parquet.ParquetFile(arrow.BufferReader(data), read_dictionary=texts)
    size = 0
    for name, (i, group) in itertools.product(texts, enumerate(groups)):
        try:
            size = _counted(coded.iter_batches(_CELLS, [i], [name]), size)
        except OSError:  # Some encodings give no dictionary. No cell is longer than its group.
            rows = min(SIZE_LIMIT // max(group.total_byte_size, 1), _CELLS)
            size = _counted(file.iter_batches(rows, [i], [name]), size)


def _counted(batches: Iterable[Any], size: int) -> int:
    """`size`, with the bytes of their text."""
    for batch in batches:
        size += sum(map(_bytes_in, batch.columns))
        _require(size)
    return size


def _bytes_in(cells: Any) -> int:
    if not arrow.types.is_dictionary(cells.type):
        return cells.nbytes
    lengths = compute.call_function("binary_length", [cells.dictionary])
    return lengths.take(cells.indices).sum().as_py() or 0


def _as_text(file: Any) -> str:
    names = file.schema_arrow.names
    flat = list(dict.fromkeys(column.name for column in _flat_columns(file)))
    text, rows, letters = io.StringIO(), 0, 0
    csv.writer(text, lineterminator="\n").writerow(names)
    for batch in file.iter_batches(max(_CELLS // max(len(names), 1), 1), columns=flat):
        table = batch.to_pandas(ignore_metadata=True, integer_object_nulls=True)
        for i, name in enumerate(names):
            if name not in flat:  # It keeps its place, since columns can be given by position.
                table.insert(i, name, "", allow_duplicates=True)
        letters += text.write(table.to_csv(header=False, index=False, lineterminator="\n"))
        rows += len(table)
        _require(letters / max(rows, 1) * file.metadata.num_rows)  # If the rest are like these.
    return text.getvalue()
