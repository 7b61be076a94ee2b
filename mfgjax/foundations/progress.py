"""Progress bars, on standard error."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")
CLOCK = "{desc} ... {elapsed}"  # The form of a bar that counts nothing.
_PATIENCE = 3.0  # Seconds before a bar that nobody asked for.
_REFRESH, _REFRESH_IN_A_LOG = 1.0, 10.0
_is_within = contextvars.ContextVar("within a bar", default=False)


def _is_traced() -> bool:
    from mfgjax.foundations.tracing import is_eager  # The commands' help must not wait for JAX.

    return not is_eager()


def _is_watched() -> bool:
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


@contextlib.contextmanager
def bar(
    name: str, total: int | None, shown: bool | None = True, done: int = 0, form: str | None = None
) -> Iterator[tqdm]:
    """A bar that is cleared at the end, and whose clock runs while JAX works. With None it is
    `shown` after a few seconds, unless it is within another. `form` is tqdm's `bar_format`."""
    is_hidden = shown is False or (shown is None and (_is_within.get() or _is_traced()))
    options: dict[str, Any] = {"disable": True} if is_hidden or sys.stderr is None else {}
    options |= {"delay": 0 if shown else _PATIENCE, "miniters": 0, "leave": False}
    ended = threading.Event()

    def keep_time() -> None:
        wait = _PATIENCE if shown is None else _REFRESH
        while not ended.wait(wait):
            drawn.update(0)
            wait = _REFRESH if _is_watched() else _REFRESH_IN_A_LOG

    with tqdm(desc=name, total=total, initial=done, bar_format=form, **options) as drawn:
        timer, outer = threading.Thread(target=keep_time, daemon=True), _is_within.set(True)
        if not drawn.disable:
            timer.start()
        try:
            yield drawn
        finally:
            _is_within.reset(outer)
            ended.set()
            if timer.is_alive():
                timer.join()


def restart(drawn: tqdm, total: int) -> None:
    """As tqdm's `reset`, which would show a bar before its time."""
    drawn.total = total
    drawn.n = drawn.last_print_n = 0


def clock(name: str) -> contextlib.AbstractContextManager:
    """For work that has nothing to count: a terminal or a notebook shows its time so far."""
    return bar(name, None, None, form=CLOCK) if _is_watched() else contextlib.nullcontext()


def each(name: str, items: Sequence[T], shown: bool | None = True) -> Iterator[T]:
    """The items in turn, with a bar."""
    with bar(name, len(items), shown) as drawn:
        for item in items:
            yield item
            drawn.update()
