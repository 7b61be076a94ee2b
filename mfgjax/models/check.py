"""Checks that the parts of a user's model agree with one another."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, epsilon, floats, take
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.seeds import random_key
from mfgjax.models import recorded
from mfgjax.models.base import Memory, Model

_DRAWS, _STATES, _STEPS = 8192, 8, 32
_SHORT_STEPS = 400  # In the horizon, or in eight of the model's time scales if that is less.


def check_model(model: Model, *, horizon: float = 1.0, key: Array | int | None = None) -> None:
    """Raise `InputError`, naming each fault, unless a model is consistent with itself.

    At states that the model reaches within the horizon, this checks that shapes are right and
    values finite; that the likelihood integrates to one; that `sample` draws from it; that
    `nodes` integrate it; that `drift` is the mean change in price per unit time; and that
    `scatter` leaves a memory alone at zero noise.

    Args:
        model: An instance of a subclass of `Model`.
        horizon: The length of time over which the model is run.
        key: Seeds the states at which it is checked.

    Returns:
        Nothing.

    Raises:
        InputError: The model is inconsistent, or a parameter is inadmissible.

    Example:
        >>> import mfgjax
        >>> mfgjax.check_model(mfgjax.load("market").market)
    """
    key = random_key(0 if key is None else key)
    checks.positive("horizon", checks.array("horizon", horizon, ()))
    model = model.checked()
    faults = list(_shape_faults(model))
    if not faults:
        scale = min(horizon, 8 / model.pace()) if model.pace() > 0 else horizon
        measured = jax.device_get(_measure(model, floats(horizon), floats(scale), key))
        faults = list(_value_faults(measured))
    if faults:
        raise InputError(f"{type(model).__name__} is inconsistent: " + "; ".join(faults))


def _shape_faults(model: Model) -> Iterator[str]:
    memory, t = model.opening(), floats(0.01)
    if jnp.ndim(memory) != 1:
        yield f"opening must return a vector, not shape {jnp.shape(memory)}"
        return
    given = t, t, model.price, memory
    seen = jax.eval_shape(model.sample, *given, jnp.zeros(model.noise_size))
    if seen.ndim != 1:
        yield f"sample must return a vector, not shape {seen.shape}"
        return
    later, log_likelihood = jax.eval_shape(model.update, *given, seen)
    shapes = {
        "the memory from update": (later.shape, memory.shape),
        "the log-likelihood from update": (log_likelihood.shape, ()),
        "drift": (jax.eval_shape(model.drift, *given[1:]).shape, ()),
        "move": (jax.eval_shape(model.move, seen).shape, ()),
    }
    if (nodes := jax.eval_shape(lambda: model.nodes(*given, 3))) is not None:
        shapes["the observations from nodes"] = nodes[0].shape, (nodes[1].size, *seen.shape)
    for name, (found, wanted) in shapes.items():
        if found != wanted:
            yield f"{name} has shape {found}, but must have shape {wanted}"
    if any(part.ndim != 1 for part in jax.eval_shape(model.features, memory)):
        yield "features must return two vectors"
    try:
        signals = jnp.zeros(recorded.signal_count(model))
    except InputError as error:
        yield str(error)
    else:
        if signals.size and jax.eval_shape(model.opening_from, signals).shape != memory.shape:
            yield f"opening_from must return a memory, of shape {memory.shape}"


@compiled()
def _measure(model: Model, horizon: Scalar, scale: Scalar, key: Array) -> dict[str, Array]:
    """`_examine`, at some states along one path."""
    path_key, draw_key = jax.random.split(key)
    half = jax.random.normal(draw_key, (_DRAWS // 2, model.noise_size))
    draws = jnp.concatenate([half, -half]) / jnp.sqrt(jnp.mean(half**2, axis=0))

    def walk(state: tuple, noise: Array) -> tuple[tuple, tuple]:
        t, price, memory = state
        h = horizon / _STEPS
        seen = model.sample(t, h, price, memory, noise)
        return (t + h, price + model.move(seen), model.update(t, h, price, memory, seen)[0]), state

    noise = jax.random.normal(path_key, (_STEPS, model.noise_size))
    _, states = jax.lax.scan(walk, (jnp.zeros(()), model.price, model.opening()), noise)
    examine = functools.partial(_examine, model, draws, scale / _SHORT_STEPS)
    return jax.vmap(examine)(*take(states, slice(None, None, _STEPS // _STATES)))


def _examine(
    model: Model, draws: Array, h: Scalar, t: Scalar, price: Scalar, memory: Memory
) -> dict[str, Array]:
    """The moments of a short step, as each part of the model has them."""
    given = t, h, price, memory
    density = jax.vmap(lambda y: jnp.exp(model.update(*given, y)[1]))
    seen = jax.vmap(functools.partial(model.sample, *given))(draws)
    moves = jax.vmap(model.move)(seen)
    pairs = moves.reshape(2, -1).mean(axis=0)
    values = jnp.concatenate([seen.ravel(), density(seen), *model.features(memory)])
    result = {
        "finite": jnp.isfinite(values).all(),
        "drift": model.drift(t, price, memory),
        "sampled drift": jnp.mean(moves) / h,
        "noise": (jnp.std(pairs) / len(pairs) ** 0.5 + 1e3 * epsilon() * jnp.std(moves)) / h,
        "sampled std": jnp.std(moves),
        "scatter": jnp.allclose(model.scatter(memory, jnp.zeros_like(memory)), memory, 1e-4, 1e-12),
    }
    rules = {}
    if (nodes := model.nodes(*given, 9)) is not None:
        rules["over the nodes"] = nodes[0], jnp.exp(nodes[1])
    if seen.shape[1] == 1 and not model.discrete:
        line = jnp.mean(seen) + jnp.std(seen) * jnp.linspace(-12, 12, 2001)
        rules["over a fine grid"] = line[:, None], line[1] - line[0]
    for name, (points, weights) in rules.items():
        mass = weights * density(points)
        moves = jax.vmap(model.move)(points)
        mean = jnp.average(moves, weights=mass)
        std = jnp.sqrt(jnp.average((moves - mean) ** 2, weights=mass))
        result[name] = jnp.stack([jnp.sum(mass), mean / h, std])
    return result


def _value_faults(measured: dict[str, np.ndarray]) -> Iterator[str]:
    drift, sampled = measured["drift"], measured["sampled drift"]
    if not (measured["finite"].all() and np.isfinite(drift).all()):
        yield "sample, update, drift or features gave NaN or infinity"
        return
    slack = 0.05 * np.max(np.abs(drift))
    allowed = slack + 5 * measured["noise"]
    if np.any(np.abs(sampled - drift) > allowed):
        worst = np.argmax(np.abs(sampled - drift))
        yield (
            f"drift gives {drift[worst]:.3g} where the steps of sample have mean "
            f"{sampled[worst]:.3g} per unit time"
        )
    for name in ("over the nodes", "over a fine grid"):
        if name not in measured:
            continue
        mass, mean, std = measured[name].T
        if not np.allclose(mass, 1, atol=2e-3):
            yield (
                "the likelihood from update integrates to "
                f"{mass[np.argmax(np.abs(mass - 1))]:.4g} {name}, not to 1"
            )
        elif not np.allclose(std, measured["sampled std"], rtol=0.15, atol=0) or np.any(
            np.abs(mean - sampled) > allowed
        ):
            yield f"sample does not draw from the likelihood of update, as integrated {name}"
        elif np.any(np.abs(mean - drift) > slack + measured["noise"]):
            yield f"drift is not the mean of the likelihood from update, as integrated {name}"
    if not measured["scatter"].all():
        yield "scatter changes a memory even at zero noise"
