"""NumPy archives, whose sizes and contents are not trusted when they are read."""

import io
import math
import os
import tokenize
import zipfile
import zlib

import numpy as np

from mfgjax.foundations import memory
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike, atomically

#: Bytes that unpacking may add. Our own archives are not packed, so they open at any size.
GROWTH_LIMIT = 100_000_000
_COPIES = 3  # Of its arrays, that loading holds at once.
#: What zipfile, and NumPy's reader of headers, raise on damage.
_DAMAGE = EOFError, OSError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error
_BAD_HEADER = SyntaxError, TypeError, tokenize.TokenError


class Damaged(Exception):
    """The file is not what it should be."""


def write_arrays(path: PathLike, arrays: dict[str, np.ndarray]) -> None:
    with atomically(path) as file:
        np.savez(file, checksum=_checksum(arrays), **arrays, allow_pickle=False)


def read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    """Every array, by name. Sizes are checked before anything is unpacked."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = archive.infolist()
                _check_sizes(members, os.fstat(file.fileno()).st_size)
                arrays = {m.filename.removesuffix(".npy"): _array(archive, m) for m in members}
        except InputError:
            raise
        except (*_DAMAGE, *_BAD_HEADER) as error:
            raise Damaged from error
    stated = arrays.pop("checksum", None)  # Earlier formats have none.
    if stated is not None and stated.tolist() != _checksum(arrays):
        raise Damaged
    return arrays


def _checksum(arrays: dict[str, np.ndarray]) -> int:
    """A zip file's own say that each entry is whole. This says that they belong together."""
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(name.encode(), total)
        total = zlib.crc32(arrays[name].tobytes(), total)
    return total


def _check_sizes(members: list[zipfile.ZipInfo], packed: int) -> None:
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise Damaged  # NumPy writes no other kind, and zipfile unpacks those without a bound.
    size = sum(member.file_size for member in members)
    if size > packed + GROWTH_LIMIT:
        raise InputError(
            f"it would unpack to {size / 1e6:,.0f} MB, and the limit is {GROWTH_LIMIT / 1e6:g} MB "
            "more than its own size. Unless it is damaged, store it without compression"
        )
    memory.must_fit_host("reading it", _COPIES * size, "allow more memory")


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """NumPy makes room for whatever shape an entry claims, so that is checked first."""
    with archive.open(member) as file:
        entry = io.BytesIO(file.read(member.file_size))  # To its end, where zipfile checks it.
    if np.lib.format.read_magic(entry) != (1, 0):
        raise Damaged
    shape, _, dtype = np.lib.format.read_array_header_1_0(entry)
    if entry.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
        raise Damaged
    entry.seek(0)
    return np.lib.format.read_array(entry, allow_pickle=False)
