"""Standard output and error, where a narrow encoding or a closed pipe fails no command."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

_CLOSED = errno.EPIPE, errno.EINVAL  # A pipe, as after `| head`. Windows gives the second.


class Forgiving:
    """A stream that escapes what its encoding lacks, and falls silent once its reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def write(self, text: str) -> int:
        encoding = getattr(self.stream, "encoding", None) or "utf-8"
        try:
            self.stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            self.stream.flush()
        except OSError as error:
            if error.errno not in _CLOSED:
                raise
            # Python tries again as it exits, and would complain.
            with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self.stream.fileno())
        return len(text)

    def flush(self) -> None:
        """Each write has done so."""


@contextlib.contextmanager
def forgiving() -> Iterator[None]:
    out: Any = Forgiving(sys.stdout)
    err: Any = Forgiving(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        yield
