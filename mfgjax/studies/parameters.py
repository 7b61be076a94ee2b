"""Parameters by name, such as "kappa" or "priors[bulls,1]", and the directions in which they move.

A prior stays on the simplex. Raising the probability of regime j takes the same mass from the
other regimes in proportion to theirs, or equally if they hold none. Raising a population's share
does the same to the other shares. Raising a rate in a generator lowers the diagonal of its row.
Populations differ in their numbers of knots, so `target` is here one array of them all, end to end.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Either, library
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import with_fields
from mfgjax.game import Game, leaves, rules, targets
from mfgjax.game.population import MAY_BE_INFINITE, PREFERENCES

SIMPLEX = ("prior", "priors", "shares")
COUNTS = ("agents", "shares")
_PER_POPULATION = (*PREFERENCES, "shares", "true_permanent_impact", "crowd_impact")


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One number of a game. With no index, all entries of an array, tied to one value."""

    name: str
    index: tuple[int, ...]
    label: str = dataclasses.field(compare=False)

    def _base(self, game: Game) -> np.ndarray:
        if self.name == "priors":  # In NumPy, so that the host does not wait for a device.
            priors = np.asarray(leaves.beliefs(game).parameters()["prior"])
            return priors / priors.sum(axis=1, keepdims=True)
        tied_impact = self.name == "permanent_impact" and not self.index
        return np.asarray(array(game, "true_permanent_impact" if tied_impact else self.name))

    def value(self, game: Game) -> float:
        return float(np.mean(self._base(game)[self.index]))

    def scale(self, game: Game) -> float:
        """The size of a large change, or 0 if nothing tells it."""
        if self.name in SIMPLEX:
            return 1.0
        if self.name in targets.NAMES:  # A knot's own value tells little: it is often zero.
            return float(np.abs([*np.hstack(_knots(game)), *game.inventory_mean]).max())
        least = 1 / float(game.horizon) if self.name.endswith("generator") else 0.0
        return max(abs(self.value(game)), least)

    def direction(self, game: Game) -> np.ndarray:
        base = self._base(game)
        direction = np.zeros(base.shape)
        if self.name in SIMPLEX:
            others = np.arange(base.shape[-1]) != self.index[-1]
            rest = np.where(others, base[self.index[:-1]], 0)
            rest = rest if rest.sum() > 0 else others.astype(float)
            direction[self.index[:-1]] = -rest / rest.sum()
        elif self.name.endswith("generator"):
            direction[(*self.index[:-1], self.index[-2])] = -1
        direction[self.index] = 1
        return direction

    def shift(self, game: Game, value: np.ndarray) -> np.ndarray:
        """The change to the whole array that sets this parameter to `value`."""
        direction = self.direction(game)
        return direction * np.where(direction, value - self._base(game)[self.index], 0)

    def obstacle(self, game: Game) -> str | None:
        """Why it has no derivative, if it has none."""
        if self.name in COUNTS and game.players == rules.FINITE:
            return "a finite game has whole agents"
        return "it is infinite" if np.isinf(self.value(game)) else None


def _knots(game: Game) -> tuple[Either, ...]:
    return game._targets.knots if game._targets else (np.zeros(1),) * game.size


def array(game: Game, name: str) -> Any:
    """A parameter's values. In a game without targets, those are zero."""
    if name in targets.NAMES and game._targets is None:
        return np.zeros(game.size)
    return library(game).concatenate(_knots(game)) if name == "target" else getattr(game, name)


def _axis_labels(game: Game, name: str, shape: tuple[int, ...]) -> list[list[str]]:
    if name == "target":
        each = zip(game.names, _knots(game), strict=True)
        return [[f"{who},{j}" for who, knots in each for j in range(len(knots))]]
    believed = name == "priors" or name.startswith("believed_")
    by_population = believed or name in (*_PER_POPULATION, *targets.NAMES)
    named = 2 if name == "permanent_impact" else int(by_population)
    return [
        list(game.names) if i < named else list(map(str, range(n))) for i, n in enumerate(shape)
    ]


def entries(game: Game, name: str) -> list[Parameter]:
    """Each number of an array that can move on its own."""
    shape = np.shape(array(game, name))
    labels, found = _axis_labels(game, name, shape), []
    for index in np.ndindex(shape):
        is_diagonal = name.endswith("generator") and index[-1] == index[-2]
        fixed = is_diagonal or (name in SIMPLEX and shape[-1] == 1)
        if not fixed:
            inside = ",".join(axis[i] for axis, i in zip(labels, index, strict=True))
            found.append(Parameter(name, index, f"{name}[{inside}]" if index else name))
    return found


def _split(game: Game, text: str) -> tuple[str, str | None]:
    match = re.fullmatch(r"\s*(\w+)\s*(?:\[(.*)\])?\s*", text) if isinstance(text, str) else None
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
    every = entries(game, name)
    if inside is None and name not in SIMPLEX and not name.endswith("generator"):
        return Parameter(name, (), name)
    wanted = ",".join(part.strip() for part in (inside or "").split(","))
    for entry in every:
        if entry.label == f"{name}[{inside}]" or entry.label == f"{name}[{wanted}]":
            return entry
    for entry in every:
        if entry.index and ",".join(map(str, _position(game, entry))) == wanted:
            return entry
    choices = ", ".join(entry.label for entry in every[:8]) or "none"
    raise InputError(f"{text!r} is not one adjustable number of this game; such are: {choices}")


def _position(game: Game, entry: Parameter) -> tuple[int, ...]:
    """Its index as a user counts."""
    if entry.name != "target":
        return entry.index
    places = [(k, j) for k, knots in enumerate(_knots(game)) for j in range(len(knots))]
    return places[entry.index[0]]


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
            pair = name in SIMPLEX and np.shape(getattr(game, name))[-1] == 2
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
    names = ["permanent_impact", "priors"] if "prior" in game.restated else ["permanent_impact"]
    names += [name for name in PREFERENCES if name != "agents"] + ["shares"]
    names += ["transient_impact", "resilience"] if len(game.resilience) else []
    names += ["liquidity"] if len(game.liquidity) > 1 else []
    names += [] if game._targets is None else ["final_target"]
    for key in game.market.parameters():
        if key != "price":
            restated = key != "prior" and np.any(game.restated[key])
            names += [key, f"believed_{key}"] if restated else [key]
    return [parameter for parameter in expand(game, names) if not parameter.obstacle(game)]


def freed(game: Game, chosen: Sequence[Parameter]) -> Game:
    """The same game, with a basis that will still do once these parameters have moved."""
    shifted = moved(game, {p.name: 0 * p.direction(game) for p in chosen})
    return with_fields(game, affine_in_price=shifted.affine_in_price)


def shiftable(game: Game, chosen: Sequence[Parameter]) -> Game:
    """The game with a finite value for any of these that is infinite, from which to shift it."""
    penalty = np.array(game.terminal_penalty)
    for parameter in chosen:
        if parameter.name == MAY_BE_INFINITE:
            penalty[(parameter.direction(game) != 0) & np.isinf(penalty)] = 0
    return game.replace(terminal_penalty=penalty)


def moved(game: Game, shifts: Mapping[str, Any]) -> Game:
    """The game with these added to its arrays. A shift of K numbers moves every lambda."""
    changes = {n: array(game, n) + shifts[n] for n in shifts if not _may_follow(n)}
    if "target" in changes:
        ends = np.cumsum([len(knots) for knots in _knots(game)])
        changes["target"] = library(changes).split(changes["target"], ends[:-1])
    result = game.replace(**changes)
    followers = {n: array(result, n) + shifts[n] for n in shifts if _may_follow(n)}
    if jnp.ndim(shifts.get("permanent_impact", 0)) == 1:
        truth = result.true_permanent_impact + shifts["permanent_impact"]
        result = result.replace(permanent_impact=truth)
        del followers["permanent_impact"]
    result = result.replace(**followers)
    is_off = game._filters.on_a_line is False  # A study that may reach a line says so beforehand.
    return with_fields(result, _filters=game._filters) if is_off else result


def _may_follow(name: str) -> bool:
    """Whether another parameter may move it."""
    return name in ("priors", "permanent_impact", "final_target") or name.startswith("believed_")
