"""A game, as tables and in words."""

from typing import TYPE_CHECKING

import numpy as np

from mfgjax.foundations.tables import Figure, Part, Table, cell
from mfgjax.game import leaves, rules
from mfgjax.game.population import PREFERENCES

if TYPE_CHECKING:
    from mfgjax.game.parameters import Game


def heading(game: "Game") -> str:
    kind = "Finite" if game.players == rules.FINITE else "Mean-field"
    if leaves.is_gradient(game):
        return f"Derivatives in the parameters of a {kind.lower()} game"
    return (
        f"{kind} game of {', '.join(map(repr, game.names))} on a {type(game.market).__name__} "
        f"price, until time {cell(np.asarray(game.horizon))}"
    )


def populations(game: "Game") -> Table:
    """A row for each, with the effect of its trading on the price."""
    columns = *PREFERENCES, "true_permanent_impact", "crowd_impact"
    return {"population": list(game.names)} | {key: getattr(game, key) for key in columns}


def game(game: "Game") -> list[Part]:
    """Beliefs are listed where they are not simply the truth."""
    game = leaves.settled(game)
    truth = game.market.parameters() | {"permanent_impact": game.true_permanent_impact}
    market = truth | {key: getattr(game, key) for key in ("crowd_impact", *rules.LISTS)}
    usual = {"crowd_impact": 0, "transient_impact": 0, "resilience": 0, "liquidity": 1}
    shown = (k for k, x in market.items() if k in truth or np.any(np.asarray(x) != usual[k]))
    market = {key: cell(np.asarray(market[key])) for key in shown}
    rows = {key: getattr(game, key) for key in PREFERENCES}
    if leaves.is_gradient(game):  # One in the true impact leaves the beliefs as they are.
        market["true_permanent_impact"] = market.pop("permanent_impact")
        market["horizon"], rows["shares"] = cell(np.asarray(game.horizon)), game.shares
    for key, true in truth.items():
        believed = np.asarray(
            getattr(game, key if key == "permanent_impact" else f"believed_{key}")
        )
        differs = np.any(game.restated[key]) or np.any(believed != np.asarray(true))
        if differs and key not in game.market.common:
            rows[f"believed {key}"] = believed
    each = {
        name: [Figure(cell(np.asarray(x)[k])) for x in rows.values()]
        for k, name in enumerate(game.names)
    }
    return [
        heading(game),
        {"market": list(market), "": list(market.values())},
        {"": list(rows)} | each,
    ]
