"""A digest of the package's source. It imports nothing heavy, so that it can be taken first."""

import hashlib
from pathlib import Path


def digest() -> str | None:
    """Of the files as they are now. None if there are none to read, as in a frozen application."""
    try:
        texts = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"\0".join(texts)).hexdigest() if texts else None


#: After an edit, this process runs a mixture of old and new code, which no digest stands for.
AT_IMPORT = digest()
