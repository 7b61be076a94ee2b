"""A digest of the package's source. It imports nothing heavy, so that it can be taken first."""

import hashlib
import os
from pathlib import Path


def digest() -> str | None:
    """Of the files as they are now. None if there are none to read, as in a frozen application."""
    try:
        walked = os.walk(Path(__file__).parents[1])
        paths = (
            os.path.join(root, x) for root, _, names in walked for x in names if x[-3:] == ".py"
        )
        texts = [Path(path).read_bytes() for path in sorted(paths)]
    except OSError:
        return None
    return hashlib.sha256(b"\0".join(texts)).hexdigest() if texts else None


#: After an edit, this process runs a mixture of old and new code, which no digest stands for.
AT_IMPORT = digest()
