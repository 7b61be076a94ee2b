"""The likelihood of a price series, through a model's own filter."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, floats, joined, take, where
from mfgjax.foundations.blocks import split
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.programs import compiled, on_device, on_host
from mfgjax.models import recorded
from mfgjax.models.base import Memory, Model
from mfgjax.models.regime import RegimeModel, condition, propagate
from mfgjax.prices.series import column, elapsed, signal_at

BLOCK, _FEWEST_PIECES = 1024, 64


class Series(NamedTuple):
    """The steps of a price series. A break's change is ignored, and the filter restarts."""

    t: Float[Array, "*S"]
    h: Float[Array, "*S"]
    price: Float[Array, "*S"]
    change: Float[Array, "*S"]
    is_break: Bool[Array, "*S"]
    #: Any signals, at the start of each step and at its end.
    before: Float[Array, "*S N"] | None = None
    after: Float[Array, "*S N"] | None = None

    @staticmethod
    def of(time: Any, price: Any, longest_step: float | None, signal: Any = None) -> "Series":
        time, price = np.asarray(time, float), np.asarray(price, float)
        if time.ndim != 1 or len(time) < 2 or price.shape != time.shape:
            raise InputError(
                "time and price must be lists of equal length, with two entries or more"
            )
        checks.require("price", price, np.isfinite, "finite")
        h = np.diff(time)
        rises = np.isfinite(time).all() and h.min() > 0
        checks.require("time", time, lambda _: rises, "strictly rising")
        is_break = h > (np.inf if longest_step is None else longest_step)
        steps = time[:-1], np.where(is_break, h.min(), h), price[:-1], np.diff(price)
        plain = functools.partial(np.asarray, dtype=jnp.result_type(float))
        signals = (None, None) if signal is None else (signal[:-1], signal[1:])
        return Series._make([*map(plain, steps), is_break, *signals])


def _step(model: Model, memory: Memory, step: Series) -> tuple[Memory, Scalar]:
    seen = recorded.observation(model, step.change, step.before, step.after)
    later, log_likelihood = model.update(step.t, step.h, step.price, memory, seen)
    return where(
        step.is_break, (recorded.opening(model, step.after), jnp.zeros(())), (later, log_likelihood)
    )


@compiled()
def _filter(model: Model, memory: Memory, series: Series) -> tuple[Memory, tuple[Array, Array]]:
    def step(memory: Memory, step: Series) -> tuple[Memory, tuple[Memory, Scalar]]:
        memory, log_likelihood = _step(model, memory, step)
        return memory, (memory, log_likelihood)

    return jax.lax.scan(step, memory, series)


_opening = compiled()(recorded.opening)


def filtered(model: Model, series: Series) -> tuple[Float[Array, "T D"], Float[Array, "S"]]:
    """The filter's memory at each time, and the log-likelihood of each step."""
    first = on_host(_opening(model, take(on_host(series.before), 0)))
    memories, each = split(series, BLOCK).scan(functools.partial(_filter, model), first)[1].whole()
    return joined(first[None], memories), each


def of_series(model: Model, series: Series) -> Scalar:
    if isinstance(model, RegimeModel):
        return of_pieces(model, Pieces.of(series))
    return floats(filtered(model, series)[1].sum())


class Pieces(NamedTuple):
    """A series that is cut into equal pieces, which stand side by side. Its arrays have one of a
    few sizes, so that series of other lengths share a program. Breaks fill what is left."""

    steps: Series  # Of shape (rows, pieces).
    length: Int[Array, ""]  # How many of the rows are used.
    total: Int[Array, ""]  # Of the steps.

    @staticmethod
    def of(series: Series) -> "Pieces":
        count = len(series.h)
        size = max(2 ** math.ceil(math.log(count, 4)), _FEWEST_PIECES)
        length = math.ceil(count / size)
        index = np.arange(size)[:, None] + length * np.arange(size)
        steps = take(on_host(series), np.minimum(index, count - 1))
        steps = steps._replace(is_break=steps.is_break | (index >= count))
        return Pieces._make(on_device((steps, np.int32(length), np.int32(count))))


@compiled()
def of_pieces(model: RegimeModel, pieces: Pieces) -> Scalar:
    """The pieces are filtered at once from each regime, and then chained: a million steps take a
    thousand passes over a thousand pieces."""
    size = len(pieces.steps.h)

    def from_each(memories: Array, sums: Array, step: Series) -> tuple[Array, Array]:
        memories, each = jax.vmap(_step, (None, 0, None))(model, memories, step)
        return memories, sums + each

    @jax.checkpoint  # pyright: ignore
    def advance(carry: tuple[Array, Array], row: tuple[Array, Series]) -> tuple[tuple, None]:
        is_used, steps = row
        moved = functools.partial(jax.vmap(from_each, -1, -1), *carry, steps)
        return jax.lax.cond(is_used, moved, lambda: carry), None

    def chain(memory: Memory, piece: tuple[Array, Array]) -> tuple[Memory, Scalar]:
        posterior, log_likelihood = condition(memory, piece[1])
        return propagate(posterior, piece[0]), log_likelihood

    certain = jnp.repeat(jnp.eye(len(model.prior))[..., None], size, axis=-1)
    rows = jnp.arange(size) < pieces.length, pieces.steps
    (ends, sums), _ = jax.lax.scan(advance, (certain, jnp.zeros_like(certain[0])), rows)
    return jnp.sum(jax.lax.scan(chain, model.opening(), (jnp.moveaxis(ends, -1, 0), sums.T))[1])


def log_likelihood(
    model: Model,
    time: Any,
    price: Any,
    *,
    longest_step: float | None = None,
    time_unit: str | None = None,
    signal: Any = None,
) -> Scalar:
    """The log-likelihood of the prices after the first. It is differentiable in the model.

    Args:
        model: Any `Model`.
        time: The time of each price: rising numbers in the model's units, or time stamps.
        price: The price at each time.
        longest_step: A longer step is a break between sessions. The change in price across it is
            ignored, and the filter starts again from the model's opening.
        time_unit: The model's unit of time, such as "hour", which time stamps need.
        signal: For a model that observes signals, as in `replay`. The likelihood is then that of
            the prices and the signals together.

    Returns:
        One number, as a JAX array.

    Raises:
        InputError: The model is inadmissible, or the times do not rise, or a price is not finite.

    Example:
        >>> import mfgjax
        >>> model = mfgjax.load("market").market
        >>> round(float(mfgjax.log_likelihood(model, [0, 0.1, 0.2], [5.0, 5.02, 4.99])), 2)
        3.94
    """
    model = model.checked()
    signal = recorded.checked(model, signal_at(signal, time, price), *np.shape(time)[:1])
    recorded.require_changes(model)
    return of_series(
        model, Series.of(elapsed(time, time_unit), column(price), longest_step, signal)
    )
