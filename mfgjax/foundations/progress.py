"""Progress bars, on standard error."""

import contextlib
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

_REFRESH = 1.0  # Seconds.


@contextlib.contextmanager
def bar(name: str, total: int | None, shown: bool = True, done: int = 0) -> Iterator[tqdm]:
    """A bar that is cleared at the end. On a terminal its clock runs while JAX compiles."""
    ended = threading.Event()

    def keep_time() -> None:
        while not ended.wait(_REFRESH):
            drawn.refresh()

    with tqdm(desc=name, total=total, initial=done, disable=not shown, leave=False) as drawn:
        clock = threading.Thread(target=keep_time, daemon=True)
        if shown and sys.stderr.isatty():
            clock.start()
        try:
            yield drawn
        finally:
            ended.set()
            if clock.is_alive():
                clock.join()
