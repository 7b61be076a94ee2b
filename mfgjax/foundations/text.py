"""Reading text, however it was packed and saved."""

import bz2
import gzip
import io
import json
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike

_SPREADSHEET = "it is a spreadsheet: export it as text"
_TABLES = ".csv", ".tsv", ".parquet"
#: What other scripts look like in Windows-1252: runs of accents, or signs within a word.
_GARBLED = re.compile(
    r"\ufffd|[^\0-\x7f\xa0\xab\xbb\u20ac\u2013\u2014\u201c-\u201e]{3}"
    r"|[^\W\d_][\xa1-\xa9\xac\xaf\xb1\xb3\xb6\xb8\xb9\xbc-\xbf\u0192\u2020\u2021][^\W\d_]"
)


class Text(NamedTuple):
    content: str  # With newlines as \n.
    guessed: bool  # Whether it was taken for Windows-1252 only because it is not Unicode.


def read_text(path: PathLike, limit: int, used: Callable[[str], str] = str) -> str:
    """A file's text. It is refused if the part that `used` returns is in an unknown encoding."""
    with checks.naming(str(path)):
        text = decode(read_bytes(path, limit))
        if text.guessed and is_garbled(used(text.content)):
            raise InputError("its encoding is neither Unicode nor Windows-1252: save it as UTF-8")
        return text.content


def read_bytes(path: PathLike, limit: int) -> bytes:
    """A file's content, unpacked. No more than `limit` bytes are ever read or unpacked."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"it is larger than the limit of {limit / 1e6:g} MB")
    if len(data := _unpacked(data, limit + 1)) > limit:
        raise InputError(f"it unpacks to more than the limit of {limit / 1e6:g} MB")
    if data.startswith((b"\xd0\xcf\x11\xe0", b"PK\x03\x04")):
        raise InputError(_SPREADSHEET if data[0] == 0xD0 else "it is packed twice: unpack it")
    if data[257:263] in (b"ustar\0", b"ustar "):
        raise InputError("it is a tar archive: unpack it")
    return data


def _unpacked(data: bytes, most: int) -> bytes:
    openers: dict[bytes, Callable[[io.BytesIO], Any]] = {
        rb"\x1f\x8b": gzip.open,
        rb"BZh\d1AY": bz2.open,
        rb"\xfd7zXZ": lzma.open,
        rb"PK\x03\x04": _only_member,
    }
    damage = OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
    for signature, opener in openers.items():
        if re.match(signature, data):
            try:
                with opener(io.BytesIO(data)) as file:
                    return file.read(most)
            except damage as error:
                raise InputError(f"it is an archive that cannot be unpacked: {error}") from None
    return data


def _only_member(file: io.BytesIO) -> Any:
    archive = zipfile.ZipFile(file)
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise InputError(_SPREADSHEET)
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    members = [member for member in members if member.filename.lower().endswith(_TABLES)] or members
    if len(members) != 1:
        names = checks.show([member.filename for member in members])
        raise InputError(f"it holds {len(members)} files, {names}: unpack the one that you want")
    if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile unpacks the other kinds without a bound.
        raise InputError("it is a zip file with an unusual compression: unpack it")
    return archive.open(members[0])


def decode(data: bytes, encoding: str | None = None) -> Text:
    try:
        text, guessed = data.decode(encoding or json.detect_encoding(data)), False
    except LookupError:
        raise InputError(f"encoding = {encoding!r} is not a known encoding") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"it is not text in the encoding {encoding!r}") from None
        text, guessed = data.decode("cp1252", "replace"), True
    if "\0" in text:
        raise InputError("it is not text in a known encoding: save it as UTF-8")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return Text(text, guessed)


def is_garbled(text: str) -> bool:
    """Whether text that was read as Windows-1252 is plainly in some other encoding."""
    return _GARBLED.search(text) is not None
