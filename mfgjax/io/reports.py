"""Paths as the commands write them: a row for each time, and a column for each population."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mfgjax.foundations.tables import Table, by_entry
from mfgjax.game import factors
from mfgjax.market.paths import BY_PATH, Paths
from mfgjax.market.players import Players
from mfgjax.market.replay import POSITION, Replay
from mfgjax.studies.experiments import MethodErrors

Names = Sequence[str]


def _by_label(label: str, names: Names, values: Any) -> Table:
    """A column for each name, from an array that has them on its last axis."""
    return {f"{label}[{name}]": np.asarray(values)[..., k] for k, name in enumerate(names)}


def _beliefs(names: Names, beliefs: Any) -> Table:
    beliefs = np.asarray(beliefs)
    indices = np.ndindex(beliefs.shape[1:])
    return {f"belief[{names[k]},{j}]": beliefs[:, k, j] for k, j in indices}


def first_path(paths: Paths) -> Table:
    """A row for each time."""
    if paths.game.basket:
        return _of_a_basket(paths)
    names, columns = paths.game.names, {"time": paths.time}
    for name in ("price", "unimpacted_price", "regime"):
        if getattr(paths, name) is not None:
            columns[name] = np.asarray(getattr(paths, name))[0]
    for name in ("inventory", "rate", "likelihood_ratio"):
        columns |= _by_label(name, names, np.asarray(getattr(paths, name))[0])
    columns |= _beliefs(names, np.asarray(paths.beliefs)[0])
    return columns | by_entry("displacement", np.asarray(paths.displacement)[0])


def _of_a_basket(paths: Paths) -> Table:
    game, columns = paths.game, {"time": paths.time}
    first = {
        name: jax.tree.map(lambda x: np.asarray(x)[0], getattr(paths, name)) for name in BY_PATH
    }
    for factor in factors.names(game):
        own = {"price": first["factors"][factor], "regime": first["regime"][factor]}
        own |= _beliefs(game.names, first["beliefs"][factor])
        columns |= {f"{factor}.{name}": x for name, x in own.items() if x is not None}
    for name in ("price", "unimpacted_price"):
        columns |= _by_label(name, game.assets, first[name])
    decays = [str(m) for m in range(len(game.resilience))]
    for name, rows in (("inventory", game.names), ("rate", game.names), ("displacement", decays)):
        labels = [f"{row},{asset}" for row in rows for asset in game.assets]
        columns |= _by_label(name, labels, first[name].reshape(len(paths.time), len(labels)))
    return columns | _by_label("likelihood_ratio", game.names, first["likelihood_ratio"])


def agents_path(paths: Paths, players: Players) -> Table:
    """`first_path`, with the finite market's price and a column for each agent's inventory."""
    names, held = paths.game.names, np.asarray(players.inventory)[0]
    agents = {f"agent {i} ({names[k]})": held[:, i] for i, k in enumerate(players.population)}
    return first_path(paths) | {"price": players.price[0]} | agents


def trades(stamps: Any, replay: Replay) -> Table:
    """A row for each of the prices, whose time stamps are given."""
    names = replay.names
    columns: Table = {"timestamp": [stamp.isoformat() for stamp in stamps]}
    for name in ("time", "price", "unimpacted_price", "unfamiliar"):
        columns[name] = getattr(replay, name)
    for name in ("rate", *POSITION, *([] if replay.target is None else ["target"])):
        columns |= _by_label(name, names, getattr(replay, name))
    return columns | _beliefs(names, replay.beliefs) | by_entry("displacement", replay.displacement)


def errors_in_time(errors: MethodErrors) -> Table:
    names = errors.names
    columns: Table = {"time": errors.time}
    for method in errors.std:
        columns |= _by_label(f"{method} error std", names, errors.std[method])
        columns |= _by_label(f"{method} relative error", names, errors.relative[method])
    return columns
