"""Unconstrained coordinates for chosen parameters, in which every point is an admissible game."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.errors import InputError
from mfgjax.game import Game, targets
from mfgjax.studies import parameters as named
from mfgjax.studies.parameters import SIMPLEX, Parameter

#: Parameters that take either sign. Others are kept positive, unless they start negative.
_SIGNED = ("inventory_mean", "price", "levels", "level", "drifts", "prior_mean")
_SIGNED += ("signal", "signal_mean", "loading", "exposure", *targets.NAMES)


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Zero is the start. A unit multiplies a positive parameter, or a prior's odds, by e."""

    parameters: tuple[Parameter, ...]
    start: tuple[float, ...]
    directions: tuple[tuple[float, ...], ...]
    units: tuple[float, ...]  # For one that takes either sign. Otherwise 0.

    @staticmethod
    def of(game: Game, chosen: list[Parameter]) -> "Coordinates":
        for parameter in list(chosen):  # One entry of each simplex is left to follow the rest.
            if parameter.key in SIMPLEX:
                row = [p for p in chosen if _same_row(p, parameter)]
                if len(row) == np.shape(getattr(game, parameter.name))[-1]:
                    chosen = [p for p in chosen if p != row[0]]
        for parameter in chosen:
            if not parameter.index and sum(p.name == parameter.name for p in chosen) > 1:
                raise InputError(f"{parameter.name} is given both tied and by entry: choose one")
            taken = sum(p.value(game) for p in chosen if _same_row(p, parameter))
            on_edge = parameter.value(game) == 0 and not _unit(game, parameter)
            if on_edge or (parameter.key in SIMPLEX and taken >= 1):
                raise InputError(
                    f"{parameter.label} starts at {parameter.value(game):g}, on the edge of its "
                    "range: start it strictly inside"
                )
        return Coordinates(
            tuple(chosen),
            tuple(p.value(game) for p in chosen),
            tuple(tuple(p.direction(game).ravel()) for p in chosen),
            tuple(_unit(game, p) for p in chosen),
        )

    def values(self, x: Float[Array, "P"]) -> Float[Array, "P"]:
        values = []
        for i, (parameter, start) in enumerate(zip(self.parameters, self.start, strict=True)):
            if parameter.key in SIMPLEX:
                row = np.array([_same_row(p, parameter) for p in self.parameters])
                total = 1 + jnp.sum(row * np.array(self.start) * jnp.expm1(row * x))
                values.append(start * jnp.exp(x[i]) / total)
            elif self.units[i]:
                values.append(start + self.units[i] * x[i])
            else:
                values.append(start * jnp.exp(x[i]))
        return jnp.stack(values)

    def game(self, game: Game, x: Float[Array, "P"]) -> Game:
        shifts: dict[str, Array] = {}
        for parameter, direction, value in zip(
            self.parameters, self.directions, self.values(x), strict=True
        ):
            base = parameter.whole(game)
            towards = jnp.reshape(jnp.asarray(direction), base.shape)
            if parameter.key in SIMPLEX:  # Only entries that are not chosen give up mass.
                for other in self.parameters:
                    if other != parameter and _same_row(other, parameter):
                        towards = towards.at[other.index].set(0)
                given_up = -jnp.sum(jnp.minimum(towards, 0))
                towards = jnp.where(towards < 0, towards / given_up, towards)
            shift = (
                towards * (value - base[parameter.index])
                if parameter.index
                else towards * value - base
            )
            shifts[parameter.name] = shifts.get(parameter.name, 0) + shift
        return named.moved(game, shifts)


def _same_row(one: Parameter, other: Parameter) -> bool:
    return one.name == other.name and one.index[:-1] == other.index[:-1]


def _unit(game: Game, parameter: Parameter) -> float:
    if parameter.is_cross_term(game):
        return parameter.scale(game) / 4  # A unit must not take a matrix far outside its range.
    start = parameter.value(game)
    is_signed = start < 0 or parameter.key.removeprefix("believed_") in _SIGNED
    return (abs(start) or 1.0) if is_signed else 0.0
