"""Progress bars, on standard error."""

import contextlib
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
_REFRESH = 1.0  # Seconds.


@contextlib.contextmanager
def bar(
    name: str, total: int | None, shown: bool = True, done: int = 0, form: str | None = None
) -> Iterator[tqdm]:
    """A bar that is cleared at the end. On a terminal its clock runs while JAX compiles.
    `form` is tqdm's `bar_format`."""
    ended = threading.Event()

    def keep_time() -> None:
        while not ended.wait(_REFRESH):
            drawn.refresh()

    with tqdm(
        desc=name, total=total, initial=done, disable=not shown, leave=False, bar_format=form
    ) as drawn:
        clock = threading.Thread(target=keep_time, daemon=True)
        if shown and sys.stderr.isatty():
            clock.start()
        try:
            yield drawn
        finally:
            ended.set()
            if clock.is_alive():
                clock.join()


def each(name: str, items: Sequence[T], shown: bool = True) -> Iterator[T]:
    """The items in turn, with a bar."""
    with bar(name, len(items), shown) as drawn:
        for item in items:
            yield item
            drawn.update()
