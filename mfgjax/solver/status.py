"""How a solve or a simulation ended."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """The values of `Equilibrium.status`. From POLE on, the equilibrium evaluates to NaN."""

    SOLVED = 0
    INACCURATE = 1
    POLE = 2
    FAILED = 3


def stated(status: Any) -> str:
    return f"Status: {Status(int(status)).name}."
