"""What the populations believe about one price: that of a single asset, or a basket's factor."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats, stack
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import Module
from mfgjax.models.base import Model


class Filters(NamedTuple):
    """Where the filters can go, as far as a game's values were ever known. It is static."""

    keeps_zeros: bool = False  # Whether a belief may rule a regime out for good.
    on_a_line: bool | None = False  # As in `filters.are_on_a_line`. None if traced values decide.
    is_long: bool = False  # Whether that line has over two regimes, or drifts that differ.


class Beliefs(Module):
    """A game of one asset has these fields itself."""

    beliefs: Model  # One model whose parameters all have a leading axis of length K.
    #: 1 where a belief has its own value, 0 where the truth's.
    restated: dict[str, Float[Array, "K"]]
    affine_in_price: bool = eqx.field(static=True)
    _filters: Filters = eqx.field(static=True)


def refuse_common(model: Model, key: str) -> None:
    if key in model.common:
        raise InputError(
            f"a belief cannot restate {key}: everyone sees the same price, and a belief in "
            f"another {key} is not an equivalent measure. Set {key} for the market alone"
        )


def stated(truth: Model, own: Mapping[str, Mapping[str, Any]]) -> tuple[Model, Beliefs]:
    """From the keys that each believer sees differently, by how to name it in a message. The truth
    comes back with arrays as large as any belief's."""
    models = [truth]
    for believer, changes in own.items():
        with checks.naming(believer):
            for key in changes:
                refuse_common(truth, key)
            models.append(truth.checked(**changes))
    truth, *each = (model.padded(models) for model in models)
    for key, value in truth.parameters().items():
        for believer, belief in zip(own, each, strict=True):
            checks.array(f"{believer}: {key}", getattr(belief, key), value.shape)
    restated = {key: floats([key in x for x in own.values()]) for key in truth.parameters()}
    shared = truth.affine_if_shared
    is_affine = shared is not None and all(x.keys().isdisjoint(shared) for x in own.values())
    return truth, Beliefs(stack(each), restated, is_affine, Filters())
