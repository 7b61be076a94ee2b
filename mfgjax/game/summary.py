"""A game as it is printed and listed."""

from typing import Any

import jax
import numpy as np

from mfgjax.foundations.programs import on_host
from mfgjax.foundations.tables import Figure, Part, Table, cell, counted, long
from mfgjax.game import factors, leaves, rules, targets
from mfgjax.game.factored import diagonal_of, is_diagonal
from mfgjax.game.population import MATRICES, PREFERENCES

_PAPERS = {"crowd_impact": 0, "transient_impact": 0, "resilience": 0, "liquidity": 1}


def parts(game: Any) -> list[Part]:
    kind = "Finite" if game.players == rules.FINITE else "Mean-field"
    heading = (
        f"{kind} game of {', '.join(map(repr, game.names))} on {_market(game)}, "
        f"until time {cell(np.asarray(game.horizon))}"
    )
    if leaves.is_gradient(game):
        heading = f"Derivatives in the parameters of a {kind.lower()} game"
    return [heading, _market_table(game), _population_table(game)]


def _market(game: Any) -> str:
    if game.basket:
        return f"{counted(len(game.assets), 'asset')} and {counted(len(game._factors), 'factor')}"
    model = type(game.market).__name__
    return f"{'an' if model[0] in 'AEIO' else 'a'} {model} price"


def _shown(value: Any, is_matrix: bool = False) -> str:
    """A matrix with cross terms is too wide for a line, so its diagonal stands for it."""
    if not is_matrix:
        return cell(np.asarray(value))
    diagonal = cell(diagonal_of(value))
    return diagonal if is_diagonal(value) else f"{diagonal} and cross terms"


def _market_table(game: Any) -> Table:
    """The truth, and whatever widens the paper's game."""
    values, is_basket = {}, game.basket is not None
    if is_basket:
        values = {"assets": cell(game.assets), "price": _shown(game.price)}
        values["covariance"] = _shown(game.covariance, is_matrix=True)
    for prefix, view in factors.prefixed(game):
        if is_basket:
            values[f"{prefix}model"] = type(view.market).__name__
            values[f"{prefix}exposure"] = _shown(getattr(game, f"{prefix}exposure"))
        values |= {prefix + key: _shown(x) for key, x in view.market.parameters().items()}
    values["permanent_impact"] = _shown(game.true_permanent_impact, is_basket)
    for key, usual in _PAPERS.items():
        if any(np.any(np.asarray(x) != usual) for x in jax.tree.leaves(getattr(game, key))):
            values[key] = _shown(getattr(game, key), is_basket and key == "transient_impact")
    if leaves.is_gradient(game):  # One in the true impact leaves the beliefs as they are.
        values["true_permanent_impact"] = values.pop("permanent_impact")
        values["horizon"] = _shown(game.horizon)
    return {"market": list(values), "": list(values.values())}


def _population_table(game: Any) -> Table:
    """A column for each. Beliefs are listed where they are not simply the truth."""
    rows: dict[str, Any] = {key: on_host(getattr(game, key)) for key in PREFERENCES}
    if game._targets is not None:
        rows |= {name: getattr(game, name) for name in targets.NAMES}
    if leaves.is_gradient(game):
        rows["shares"] = game.shares

    def believed(label: str, own: Any, truth: Any, restated: Any) -> None:
        pairs = zip(jax.tree.leaves(own), jax.tree.leaves(truth), strict=False)
        if np.any(restated) or any(np.any(np.asarray(x) != np.asarray(y)) for x, y in pairs):
            rows[f"believed {label}"] = on_host(own)

    for prefix, view in factors.prefixed(game):
        for key, truth in view.market.parameters().items():
            if key not in view.market.common:
                believed(prefix + key, getattr(view, f"believed_{key}"), truth, view.restated[key])
    key = "permanent_impact"
    believed(key, game.permanent_impact, game.true_permanent_impact, game.restated[key])

    matrices = (*MATRICES, f"believed {key}") if game.basket else ()
    table: Table = {"": list(rows)}
    for k, name in enumerate(game.names):
        table[name] = [Figure(_shown(x[k], label in matrices)) for label, x in rows.items()]
    return table


def populations(game: Any) -> Table:
    """A row for each, and in a basket for each asset, with the matrices' diagonals."""
    if game.basket is None:
        columns = *PREFERENCES, "true_permanent_impact", "crowd_impact"
        table = {"population": list(game.names)} | {key: getattr(game, key) for key in columns}
    else:
        values = {key: getattr(game, key) for key in (*PREFERENCES, "permanent_impact")}
        values = {key: diagonal_of(x) if x.ndim == 3 else x for key, x in values.items()}
        table = long({"population": game.names, "asset": game.assets}, values)
    if game._targets is not None:
        by_asset = [np.asarray(x).reshape(len(x), -1).T for x in game._targets.knots]
        table["target"] = [knots for each in by_asset for knots in each.tolist()]
        table["final_target"] = np.ravel(game._targets.final)
    return table
