"""Telling what kind of result a user has passed."""

from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import numpy as np

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import is_traced
from mfgjax.market.nash import NashGap
from mfgjax.market.players import Outcome
from mfgjax.market.policies import Score
from mfgjax.market.replay import Replay

T = TypeVar("T")


class Gaps(list[NashGap]):
    """Of one game, for several numbers of agents."""


class Scores(dict[str, Score]):
    """By policy."""


def _is_batch(result: Any) -> bool:
    if isinstance(result := getattr(result, "now", result), Replay):
        time = np.atleast_1d(result.time)
        return time.ndim > 1 or bool(np.any(np.diff(time) <= 0))
    if isinstance(result, Outcome):
        return np.ndim(result.cash) > 1
    one = next((getattr(result, x) for x in ("status", "horizon") if hasattr(result, x)), 0)
    return bool(np.ndim(one))


def single(result: Any, caller: str) -> Any:
    """One result with known values. Nash gaps become `Gaps`, and scores `Scores`."""
    result = {"policy": result} if isinstance(result, Score) else result
    result = [result] if isinstance(result, NashGap) else result
    each = result.values() if isinstance(result, Mapping) else result
    each = list(each) if isinstance(result, Mapping | list | tuple) else [result]
    trees = [x for x in each if isinstance(x, eqx.Module)]
    if is_traced(trees):
        raise InputError(f"{caller} needs values: call it outside jit, vmap and grad")
    if any(map(_is_batch, trees)):
        raise InputError(
            f"{caller} takes one result, not a batch: index it with jax.tree.map first"
        )
    if each and isinstance(result, Mapping) and all(isinstance(x, Score) for x in each):
        return Scores(result)
    if each and all(isinstance(x, NashGap) for x in each):
        if len({x.names for x in each}) > 1:
            raise InputError("Nash gaps can be joined only if their populations are the same")
        return Gaps(each)
    return result


def chosen(by_kind: Mapping[type, T], result: Any, caller: str) -> T:
    for kind, entry in by_kind.items():
        if isinstance(result, kind):
            return entry
    raise InputError(
        f"{caller} takes a result, such as that of solve, simulate or schedule, and not a "
        f"{type(result).__name__}"
    )
