"""Ending the process at once on Ctrl-C or SIGTERM.

Python acts on a signal only between its own instructions, so not during a compilation, and an
orderly exit can crash while XLA's threads still run. So a thread waits for the signal, tidies up,
and ends the process.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator

_SIGNALS = signal.SIGINT, signal.SIGTERM
#: Whoever holds this cannot be interrupted.
shield = threading.RLock()
_tidying: list[Callable[[], object]] = []


@contextlib.contextmanager
def finally_(tidy: Callable[[], object]) -> Iterator[None]:
    """Call `tidy` when the block ends, even if the process ends with it."""
    _tidying.append(tidy)
    try:
        yield
    finally:
        with shield:
            _tidying.remove(tidy)
            tidy()


def watch() -> None:
    """For the rest of the process's life. A signal that is being ignored stays so."""
    ends = socket.socketpair()
    ends[1].setblocking(False)
    watched = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    signal.set_wakeup_fd(ends[1].fileno())
    for number in watched:
        signal.signal(number, lambda *_: None)

    def wait() -> None:
        while (number := ends[0].recv(1)[0]) not in watched:
            pass
        shield.acquire()
        try:
            for tidy in _tidying:
                tidy()
            os.write(2, b"\nmfgjax: interrupted\n")
        finally:
            os._exit(128 + number)

    threading.Thread(target=wait, daemon=True).start()
