"""Telling what kind of result a user has passed."""

from collections.abc import Mapping
from typing import Any

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tracing import is_traced
from mfgjax.market.nash import NashGap, gaps_table
from mfgjax.market.policies import Score, Scores


class Gaps(Printed, list[NashGap]):
    """Of one game, for several numbers of agents."""

    def _is_single(self) -> bool:
        return all(gap._is_single() for gap in self)

    def _tables(self) -> Tables:
        return {"gaps": lambda: gaps_table(self)}


def single(result: Any, caller: str) -> Printed:
    """One result with known values. Nash gaps become `Gaps`, and scores `Scores`."""
    result = _gathered(result)
    if not isinstance(result, Printed) or not result._tables():
        raise not_a_result(result, caller)
    if is_traced(list(result) if isinstance(result, Gaps) else result):
        raise InputError(f"{caller} needs values: call it outside jit, vmap and grad")
    if not result._is_single():
        raise InputError(
            f"{caller} takes one result, not a batch: index it with jax.tree.map first"
        )
    return result


def not_a_result(result: Any, caller: str) -> InputError:
    return InputError(
        f"{caller} takes a result, such as that of solve, simulate or schedule, and not a "
        f"{type(result).__name__}"
    )


def _gathered(result: Any) -> Any:
    if isinstance(result, Score):
        return Scores(policy=result)
    if isinstance(result, Mapping) and set(map(type, result.values())) == {Score}:
        return Scores(result)
    gaps: Any = result if isinstance(result, list | tuple) else [result]
    if set(map(type, gaps)) != {NashGap}:
        return result
    if len({gap.names for gap in gaps}) > 1:
        raise InputError("Nash gaps can be joined only if their populations are the same")
    return Gaps(gaps)
