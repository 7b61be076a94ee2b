"""Parameters by name, such as "kappa" or "priors[bulls,1]", and the directions in which they move.

A prior stays on the simplex. Raising the probability of regime j takes the same mass from the
other regimes in proportion to theirs, or equally if they hold none. Raising a population's share
does the same to the other shares. Raising a rate in a generator lowers the diagonal of its row.
Populations differ in their numbers of knots, so `target` is here one array of them all, end to end.

In a basket, "index.priors[fund,1]" is a factor's, and "permanent_impact[bank,miner]" moves both of
those entries of a matrix, which stays symmetric.
"""

import dataclasses
import functools
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Either, library
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.tables import without
from mfgjax.game import Game, editing, factors, leaves, rules, targets
from mfgjax.game.population import MATRICES, MAY_BE_INFINITE, PREFERENCES

SIMPLEX = ("prior", "priors", "shares")
COUNTS = ("agents", "shares")
_PER_POPULATION = (*PREFERENCES, "shares", "true_permanent_impact", "crowd_impact")
_IMPACTS = "permanent_impact", "true_permanent_impact", "transient_impact"
_MATRICES = *MATRICES, *_IMPACTS, "believed_permanent_impact", "covariance"
_MOST_USUAL = 12  # A basket's longer arrays are not varied unless they are named.


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One number of a game. With no index, all entries of an array, tied to one value."""

    name: str
    index: tuple[int, ...]
    label: str = dataclasses.field(compare=False)

    @property
    def key(self) -> str:
        """Its name, without a factor's."""
        return factors.split(self.name)[1]

    def _base(self, game: Game) -> np.ndarray:
        if self.key == "priors":  # In NumPy, so that the host does not wait for a device.
            view = dict(factors.prefixed(game))[factors.split(self.name)[0]]
            priors = np.asarray(leaves.beliefs(view).parameters()["prior"])
            return priors / priors.sum(axis=1, keepdims=True)
        return np.asarray(self.whole(game))

    def whole(self, game: Game) -> Any:
        """The array that it is a part of."""
        tied_impact = self.name == "permanent_impact" and not self.index
        return array(game, "true_permanent_impact" if tied_impact else self.name)

    def is_cross_term(self, game: Game) -> bool:
        return is_matrix(game, self.name) and bool(self.index) and self.index[-1] != self.index[-2]

    def value(self, game: Game) -> float:
        base = self._base(game)
        is_tied_matrix = is_matrix(game, self.name) and not self.index
        return float(np.mean(np.diagonal(base, 0, -2, -1) if is_tied_matrix else base[self.index]))

    def scale(self, game: Game) -> float:
        """The size of a large change, or 0 if nothing tells it."""
        if self.key in SIMPLEX:
            return 1.0
        if self.name in targets.NAMES:  # A knot's own value tells little: it is often zero.
            return float(np.abs(np.concatenate([*_knots(game), game.inventory_mean])).max())
        if self.is_cross_term(game):  # It is the largest that the diagonal allows.
            return float(
                np.diag(self._base(game)[self.index[:-2]])[list(self.index[-2:])].prod() ** 0.5
            )
        least = 1 / float(game.horizon) if self.name.endswith("generator") else 0.0
        return max(abs(self.value(game)), least)

    def direction(self, game: Game) -> np.ndarray:
        base = self._base(game)
        direction = np.zeros(base.shape)
        if self.key in SIMPLEX:
            others = np.arange(base.shape[-1]) != self.index[-1]
            rest = np.where(others, base[self.index[:-1]], 0)
            rest = rest if rest.sum() > 0 else others.astype(float)
            direction[self.index[:-1]] = -rest / rest.sum()
        elif self.name.endswith("generator"):
            direction[(*self.index[:-1], self.index[-2])] = -1
        direction[self.index] = 1
        if not is_matrix(game, self.name):
            return direction
        return (
            np.maximum(direction, direction.mT)
            if self.index
            else direction * np.eye(base.shape[-1])
        )

    def shift(self, game: Game, value: np.ndarray) -> np.ndarray:
        """The change to the whole array that sets this parameter to `value`."""
        direction, base = self.direction(game), self._base(game)
        if is_matrix(game, self.name) and not self.index:  # It becomes a multiple of the identity.
            return direction * value - base
        return direction * np.where(direction, value - base[self.index], 0)

    def obstacle(self, game: Game) -> str | None:
        """Why it has no derivative, if it has none."""
        if self.name in COUNTS and game.players == rules.FINITE:
            return "a finite game has whole agents"
        return "it is infinite" if np.isinf(self.value(game)) else None


def is_matrix(game: Game, name: str) -> bool:
    return game.basket is not None and name in _MATRICES


def _knots(game: Game) -> tuple[Either, ...]:
    return game._targets.knots if game._targets else (np.zeros((1, *game.per_asset)),) * game.size


def array(game: Game, name: str) -> Any:
    """A parameter's values. In a game without targets, those are zero."""
    if name in targets.NAMES and game._targets is None:
        return np.zeros((game.size, *game.per_asset))
    if name == "permanent_impact" and game.basket:
        return game.true_permanent_impact
    return library(game).concatenate(_knots(game)) if name == "target" else getattr(game, name)


def _axis_labels(game: Game, name: str, shape: tuple[int, ...]) -> list[Sequence[str]]:
    labels: list[Sequence[str]] = [list(map(str, range(n))) for n in shape]
    if name == "target":
        each = zip(game.names, _knots(game), strict=True)
        labels[0] = [f"{who},{j}" for who, knots in each for j in range(len(knots))]
    elif game.basket and name in _IMPACTS:
        pass
    elif name == "permanent_impact":
        labels = [game.names] * 2
    elif editing.is_of_beliefs(name) or name in (*_PER_POPULATION, *targets.NAMES):
        labels[0] = game.names
    prefix, key = factors.split(name)
    by_asset = key == "exposure" if prefix else name not in ("horizon", "resilience", *COUNTS)
    if game.basket and by_asset:
        count = 1 + is_matrix(game, name)
        labels[-count:] = [game.assets] * count
    return labels


def entries(game: Game, name: str) -> list[Parameter]:
    """Each number of an array that can move on its own."""
    shape, is_square = np.shape(array(game, name)), is_matrix(game, name)
    labels, found = _axis_labels(game, name, shape), []
    is_certain = factors.split(name)[1] in SIMPLEX and shape[-1] == 1
    for index in np.ndindex(shape):
        is_diagonal = name.endswith("generator") and index[-1] == index[-2]
        if not (is_diagonal or is_certain or (is_square and index[-1] < index[-2])):
            inside = ",".join(axis[int(i)] for axis, i in zip(labels, index, strict=True))
            found.append(Parameter(name, index, f"{name}[{inside}]" if index else name))
    return found


def _split(game: Game, text: str) -> tuple[str, str | None]:
    match = re.fullmatch(r"\s*([^[]*?)\s*(?:\[(.*)\])?\s*", text) if isinstance(text, str) else None
    if match is None:
        raise InputError(f"parameter {text!r} must be a name, or a name with an index in brackets")
    names = dict.fromkeys([*game.parameter_names(), *targets.NAMES])
    checks.known([match[1]], names, "this game", "parameter")
    if not np.size(array(game, match[1])):
        raise InputError(
            f"this game has no {match[1]}: give it a transient_impact and a resilience"
        )
    return match[1], match[2]


def one(game: Game, text: str) -> Parameter:
    """The parameter that `text` names. A bare name ties all the entries of an array together."""
    name, inside = _split(game, text)
    if inside is None and factors.split(name)[1] not in SIMPLEX and not name.endswith("generator"):
        return Parameter(name, (), name)
    every, parts = entries(game, name), [part.strip() for part in (inside or "").split(",")]
    mirrored = [*parts[:-2], *parts[:-3:-1]] if is_matrix(game, name) else parts
    wanted = inside, ",".join(parts), ",".join(mirrored)
    labels = {f"{name}[{each}]" for each in wanted}
    for entry in every:
        if entry.label in labels:
            return entry
    for entry in every:
        if entry.index and ",".join(map(str, _position(game, entry))) in wanted:
            return entry
    axes = _axis_labels(game, name, np.shape(array(game, name)))
    for part, axis in zip(parts[::-1], axes[::-1], strict=False):
        if axis is game.assets and not part.isdigit():
            checks.known([part], axis, repr(text), "asset")
    choices = ", ".join(entry.label for entry in every[:8]) or "none"
    raise InputError(f"{text!r} is not one adjustable number of this game; such are: {choices}")


def _position(game: Game, entry: Parameter) -> tuple[int, ...]:
    """Its index as a user counts."""
    if entry.name != "target":
        return entry.index
    places = [(k, j) for k, knots in enumerate(_knots(game)) for j in range(len(knots))]
    return *places[entry.index[0]], *entry.index[1:]


def expand(game: Game, texts: Sequence[str]) -> list[Parameter]:
    """Each parameter named, where a bare name stands for each of its entries in turn.

    Of the entries of a two-point simplex, only the second is listed: the first is its negative.
    """
    found: list[Parameter] = []
    for text in [texts] if isinstance(texts, str) else texts:
        name, inside = _split(game, text)
        if inside is not None:
            found.append(one(game, text))
        else:
            pair = factors.split(name)[1] in SIMPLEX and np.shape(getattr(game, name))[-1] == 2
            found += [p for p in entries(game, name) if not (pair and p.index[-1] == 0)]
    if not found:
        raise InputError("there is no parameter to vary: name at least one")
    return list(dict.fromkeys(found))


def continuous(game: Game, chosen: list[Parameter]) -> list[Parameter]:
    """These parameters, if each has a derivative."""
    for parameter in chosen:
        if obstacle := parameter.obstacle(game):
            raise InputError(f"{parameter.label} cannot vary smoothly, as {obstacle}: use sweep")
    return chosen


def usual(game: Game) -> list[Parameter]:
    """Every continuous parameter but the knots, which may be many. Beliefs other than priors count
    only where they are restated."""
    views = factors.prefixed(game)
    names = ["permanent_impact", *(f"{x}priors" for x, view in views if "prior" in view.restated)]
    names += [name for name in PREFERENCES if name != "agents"] + ["shares"]
    names += ["transient_impact", "resilience"] if len(game.resilience) else []
    names += ["liquidity"] if len(game.liquidity) > 1 else []
    names += [] if game._targets is None else ["final_target"]
    if game.basket:
        names = [x for x in names if "." in x or np.size(array(game, x)) <= _MOST_USUAL]
    for prefix, view in views:
        for key in view.market.parameters():
            if key != "price":
                restated = key != "prior" and np.any(view.restated[key])
                names += [prefix + key, f"{prefix}believed_{key}"] if restated else [prefix + key]
    return [parameter for parameter in expand(game, names) if not parameter.obstacle(game)]


def freed(game: Game, chosen: Sequence[Parameter]) -> Game:
    """The same game, with a basis that will still do once these parameters have moved."""
    shifted = moved(game, {p.name: 0 * p.direction(game) for p in chosen})
    return factors.with_forms(game, shifted, "affine_in_price")


def shiftable(game: Game, chosen: Sequence[Parameter]) -> Game:
    """The game with a finite value for any of these that is infinite, from which to shift it."""
    penalty = np.array(game.terminal_penalty)
    for parameter in chosen:
        if parameter.name == MAY_BE_INFINITE:
            penalty[(parameter.direction(game) != 0) & np.isinf(penalty)] = 0
    return game.replace(terminal_penalty=penalty)


def moved(game: Game, shifts: Mapping[str, Any]) -> Game:
    """The game with these added to its arrays. A shift in the true shape moves every lambda."""
    is_true = jnp.ndim(shifts.get("permanent_impact", 0)) == game.true_permanent_impact.ndim
    changes = {name: functools.partial(operator.add, x) for name, x in shifts.items()}
    return changed(game, changes, is_true)


def changed(game: Game, changes: Mapping[str, Callable[[Any], Any]], is_true: bool) -> Game:
    """The game with each of these applied to its array. If `is_true`, that of `permanent_impact`
    is the truth, and otherwise the beliefs."""
    values = {n: change(array(game, n)) for n, change in changes.items() if not _may_follow(n)}
    if "target" in values:
        ends = np.cumsum([len(knots) for knots in _knots(game)])
        values["target"] = library(values).split(values["target"], ends[:-1])
    result = game.replace(**values)
    if is_true and "permanent_impact" in changes:
        truth = changes["permanent_impact"](result.true_permanent_impact)
        result, changes = (
            result.replace(permanent_impact=truth),
            without(changes, "permanent_impact"),
        )
    followers = {n: change(array(result, n)) for n, change in changes.items() if _may_follow(n)}
    result = result.replace(**followers)
    views = [  # A study that may reach a line says so beforehand.
        with_fields(new, _filters=old._filters) if old._filters.on_a_line is False else new
        for new, old in zip(factors.views(result), factors.views(game), strict=True)
    ]
    return factors.with_views(result, views)


def _may_follow(name: str) -> bool:
    """Whether another parameter may move it."""
    return name in ("permanent_impact", "final_target") or editing.is_of_beliefs(name)
