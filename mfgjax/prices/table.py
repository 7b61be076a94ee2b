"""From a price file to its cells."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike
from mfgjax.foundations.text import decode, is_garbled, read_bytes
from mfgjax.prices import delimited, vocabulary
from mfgjax.prices.sheet import SIZE_LIMIT, Sheet

_UNKNOWN_ENCODING = (
    "its text is neither Unicode nor Windows-1252: set encoding, such as gbk, shift_jis or cp1251"
)
_FIRST_PAGE = b"PAR1\x15"  # How a Parquet file begins, even if it was cut short.
_HEAD_BYTES = 4096
#: Signs of Windows-1252 that no header holds, and that two-byte scripts turn into.
_STRAY = "[\u0192\u02c6\u02dc\u2018\u201a-\u2026\u2030\u2039\u203a\u2122]"


def source(path: PathLike) -> Sheet | bytes:
    """A Parquet table's cells, or any other file's bytes."""
    data = b"" if os.path.isdir(path) else read_bytes(path, SIZE_LIMIT)
    if os.path.isdir(path) or data.startswith(_FIRST_PAGE) or data[:4] == data[-4:] == b"PAR1":
        return _parquet(data or Path(path))
    return data


@contextlib.contextmanager
def opened(path: PathLike, options: Mapping[str, Any], notes: list[str]) -> Iterator[Sheet]:
    """The table. Text that could not be decoded is never shown, and takes the blame for errors."""
    if isinstance(data := source(path), Sheet):
        yield data
        return
    text = decode(data, options.get("encoding"))
    if (guessed := text.guessed) and (found := _legacy_encoding(data)):
        notes.append(f"the text is in the encoding {found}")
        text, guessed = decode(data, found), False
    sheet = delimited.split(text.content, options)
    del data, text
    headers = [
        [f"column {i + 1}"] if guessed and any(map(_is_unreadable, names)) else names
        for i, names in enumerate(sheet.headers)
    ]
    try:
        yield sheet._replace(headers=headers)
    except InputError as error:
        if guessed and (headers != sheet.headers or _is_unreadable(str(error))):
            raise InputError(_UNKNOWN_ENCODING) from None
        raise


def _is_unreadable(header: str) -> bool:
    return is_garbled(header) or re.search(_STRAY, header) is not None


def _legacy_encoding(data: bytes) -> str | None:
    """The encoding that gives more known words than Windows-1252. Statistical detectors need far
    more text than one row of headers."""
    known = "|".join((vocabulary.CLOSE, vocabulary.LAST, vocabulary.PRICE, vocabulary.TIME))

    def score(encoding: str) -> int:
        try:
            data.decode(encoding)
        except UnicodeError:
            return 0
        head = re.split(r"[\t\r\n,;|]", data[:_HEAD_BYTES].decode(encoding, "ignore"))
        head = [cell.strip('" ').casefold() for cell in head if not cell.isascii()]
        words = [word for word in map(vocabulary.word, head) if len(word) > 1]
        spelled = sum(cell in vocabulary.CLOSES.split() for cell in head)  # Even the accents.
        return spelled + sum(re.fullmatch(known, word) is not None for word in words)

    best = max(("cp1252", *vocabulary.ENCODINGS), key=score)
    return None if best == "cp1252" else best


def _parquet(source: bytes | Path) -> Sheet:
    try:
        import pyarrow.parquet  # noqa: F401
    except ImportError:
        raise InputError("reading Parquet needs pyarrow: pip install 'mfgjax[parquet]'") from None
    from mfgjax.prices import parquet

    return parquet.sheet(source)
