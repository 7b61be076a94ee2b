"""From recorded prices and signals to a model's observations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.tables import counted
from mfgjax.foundations.tracing import by_shape, concrete
from mfgjax.models.base import Memory, Model, Observation, Signal

#: Over these two lengths of step, a change differs in size by a factor of a hundred or more.
_SHORT, _SHORTER = 1e-8, 1e-12
_FIRST_STEP = 1e-2  # It takes a signal that starts at zero away from there.


@by_shape
def signal_count(model: Model) -> int:
    """How many signals a model needs beside the price. It raises if `observe` cannot be right."""

    def shapes(model: Model) -> tuple[Observation, Observation, Observation]:
        t = model.price
        drawn = model.sample(t, t, model.price, model.opening(), jnp.zeros(model.noise_size))
        return drawn, model.observe(t), model.observe_signal(t, drawn[1:], drawn[1:])

    drawn, of_price, of_signals = (x.shape for x in jax.eval_shape(shapes, model))
    if of_price == drawn:
        return 0
    has_own = type(model).observe is not Model.observe
    name, found = ("observe", of_price) if has_own else ("observe_signal", of_signals)
    if found != drawn:
        raise InputError(f"{name} has shape {found}, but must have shape {drawn}, as sample has")
    return drawn[0] - 1


def checked(model: Model, signal: Any, *times: int) -> Float[Array, "*T S"] | None:
    """A user's `signal`, at one moment or at so many times. A single signal needs no axis."""
    name = type(model).__name__
    with checks.naming(name):
        count = signal_count(model)
    if not count:
        if signal is not None:
            raise InputError(
                f"{name} observes only the price, so it has no use for a signal: leave that out, "
                "or use ObservedSignal"
            )
        return None
    wanted = counted(count, "signal")
    if signal is None:
        raise InputError(
            f"{name} observes {wanted} beside the price, and none was given: pass signal=, or give "
            "a command --signal COLUMN, once for each signal"
        )
    values = checks.on_host("signal", signal)
    if values.shape != (*times, count) and (count > 1 or values.shape != times):
        raise InputError(
            f"signal has shape {values.shape}, but {name} observes {wanted}, so it must be of "
            f"shape {(*times, count)}"
        )
    return values.reshape(*times, count)


def require_changes(model: Model) -> None:
    """The usual `observe_signal` gives the change in price, and then that in each signal. Refuse a
    model that would take them for something else."""
    if type(model).observe_signal is not Model.observe_signal or not signal_count(model):
        return
    if (is_usual := concrete(_observes_changes(model))) is not None and not is_usual:
        raise InputError(
            f"{type(model).__name__}'s observation is not the change in price followed by the "
            "change in each signal: say what it is in observe_signal(change, before, after)"
        )


@compiled()
def _observes_changes(model: Model) -> Bool[Array, ""]:
    """A change vanishes with the length of the step, and a level does not."""
    noise, t = jnp.ones(model.noise_size), jnp.zeros(())
    given = t, t + _FIRST_STEP, model.price, model.opening()
    first = model.sample(*given, noise)
    memory, _ = model.update(*given, first)
    short, shorter = (
        model.sample(t, t + h, model.price, memory, noise) for h in (_SHORT, _SHORTER)
    )
    vanishes = jnp.all(jnp.abs(shorter[1:]) <= jnp.abs(short[1:]) / 2)
    return vanishes & (model.move(first.at[1:].add(1.0)) == first[0])


def neutral(model: Model) -> np.ndarray:
    """The signal that foretells nothing."""
    return np.asarray(getattr(model, "signal_mean", 0.0))


def opening(model: Model, signal: Signal | None) -> Memory:
    return model.opening() if signal is None else model.opening_from(signal)


def observation(
    model: Model, change: Scalar, before: Signal | None, after: Signal | None
) -> Observation:
    if before is None or after is None:
        return model.observe(change)
    return model.observe_signal(change, before, after)
