"""A Parquet file as text."""

import importlib
import io

from mfgjax.foundations.errors import InputError
from mfgjax.prices.delimited import SIZE_LIMIT

_PARQUET_BATCH = 8192


def as_text(data: bytes) -> str:
    """As text, so that it meets the same checks and the same limit as any other file."""
    try:
        arrow, parquet = map(importlib.import_module, ("pyarrow", "pyarrow.parquet"))
    except ImportError:
        raise InputError("it is a Parquet file: pip install 'mfgjax[parquet]'") from None
    too_large = InputError(f"it unpacks to more than the limit of {SIZE_LIMIT / 1e6:g} MB")
    text = io.StringIO()
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        if sum(max(g.total_byte_size, 2 * g.num_rows * g.num_columns) for g in groups) > SIZE_LIMIT:
            raise too_large
        for batch in file.iter_batches(_PARQUET_BATCH):
            table = batch.to_pandas(ignore_metadata=True, integer_object_nulls=True)
            table.to_csv(text, header=not text.tell(), index=False, lineterminator="\n")
            if text.tell() > SIZE_LIMIT:
                raise too_large
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"it is a Parquet file that cannot be read: {error}") from None
    return text.getvalue()
