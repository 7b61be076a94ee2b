"""A game, one factor at a time. A single asset's price is its own only factor.

The game is linear, so whatever knows only the price model works on each factor apart. It is given
a *view*: the game, with that factor's truth as its `market` and the beliefs about that factor.
"""

from collections.abc import Callable, Sequence
from typing import Any

from mfgjax.foundations.modules import made, with_fields
from mfgjax.game.beliefs import Beliefs
from mfgjax.game.parameters import Fields, P, Parameters


def views(game: P) -> tuple[P, ...]:
    if (basket := game.basket) is None:
        return (game,)
    found = []
    for factor, beliefs in zip(basket.factors, game._factors, strict=True):
        fields: dict[str, Any] = vars(beliefs) | {"market": factor.model, "_factors": ()}
        restated = fields.pop("restated")
        if isinstance(game, Fields):
            fields["restated"] = game.restated | restated
        found.append(with_fields(game, **fields))
    return tuple(found)


def with_views(game: P, changed: Sequence[P]) -> P:
    """The reverse. Of a basket's views, only the models and the beliefs count."""
    if (basket := game.basket) is None:
        return changed[0]
    for index, view in enumerate(changed):
        basket = basket.with_factor(index, model=view.market)
    return with_fields(game, market=basket, _factors=tuple(map(_beliefs, changed)))


def _beliefs(view: Parameters) -> Beliefs:
    own = view.market.parameters()
    fields = {name: vars(view)[name] for name in ("beliefs", "affine_in_price", "_filters")}
    restated = {key: x for key, x in vars(view).get("restated", {}).items() if key in own}
    return made(Beliefs, fields | {"restated": restated})


def mapped(change: Callable[[P], P], game: P) -> P:
    return with_views(game, [change(view) for view in views(game)])


def names(game: Parameters) -> list[str]:
    """A basket's factors'."""
    return [factor.name for factor in game.basket.factors] if game.basket else []


def prefixed(game: P) -> list[tuple[str, P]]:
    """The views, each after what stands before their parameters' names: "index." or nothing."""
    prefixes = [f"{name}." for name in names(game)] if game.basket else [""]
    return list(zip(prefixes, views(game), strict=True))


def split(name: str) -> tuple[str, str]:
    """A parameter's name, as such a prefix and the rest."""
    factor, dot, key = name.rpartition(".")
    return factor + dot, key


def by_name(game: Parameters, each: Sequence) -> Any:
    """What each factor has, as users get it: a dictionary, or for a single asset the thing."""
    return dict(zip(names(game), each, strict=True)) if game.basket else each[0]


def in_order(game: Parameters, given: Any) -> tuple:
    """The reverse."""
    return tuple(given[name] for name in names(game)) if game.basket else (given,)


def with_forms(game: P, other: Parameters, *names: str) -> P:
    """With these static fields of each factor's `Beliefs` as the other game has them."""
    pairs = zip(views(game), views(other), strict=True)
    return with_views(game, [with_fields(x, **{n: vars(y)[n] for n in names}) for x, y in pairs])
