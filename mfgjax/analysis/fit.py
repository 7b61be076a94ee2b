"""Maximum likelihood for the regime diffusions."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jaxtyping import Array, Float
from tqdm import tqdm

from mfgjax.analysis import likelihood
from mfgjax.analysis.clock import Clock
from mfgjax.analysis.likelihood import Series
from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, epsilon, floats
from mfgjax.foundations.errors import AccuracyWarning, InputError, SolverError
from mfgjax.foundations.tracing import compiled
from mfgjax.models import RegimeDrift, RegimeOU
from mfgjax.models.regime import RegimeDiffusion

MODELS = ("regime-ou", "regime-drift")
_MOST_ITERATIONS = 400
_RANGE = 30.0  # Logarithms are squashed into this, so that a flat likelihood cannot overflow them.


@dataclasses.dataclass(frozen=True)
class Fit:
    """The result of `fit`. Rates are per `time_unit`.

    Attributes:
        model: The fitted model, with its regimes in rising order, its stationary distribution as
            the prior and the first price as the opening one.
        standard_error: Of each fitted parameter; infinite where the likelihood is flat.
        log_likelihood: Of `model`.
        converged: Whether the optimiser stopped at a maximum.
        comparison: For "random walk", "one regime" and "regimes": log_likelihood, parameters, bic.
        has_regimes: Whether "regimes" has the lowest BIC.
        preferred: The model with the lowest BIC.
        verdict: The finding, in words.
        time_unit: None if times were given as numbers.
        session_length: The median time between breaks.
        beliefs: The filtered probability of each regime, at each price.
    """

    model: RegimeDiffusion
    standard_error: dict[str, np.ndarray]
    log_likelihood: float
    converged: bool
    comparison: dict[str, dict[str, float]]
    has_regimes: bool
    preferred: RegimeDiffusion
    verdict: str
    time_unit: str | None
    session_length: float
    beliefs: Float[np.ndarray, "T J"]


class _Shape(NamedTuple):
    """The layout of the coordinates: log sigma, the drifts, the log rates, then log kappa."""

    reverting: bool
    regimes: int

    def model(
        self, x: Array, tick: Any = 1.0, move: Any = 1.0, centre: Any = 0.0
    ) -> RegimeDiffusion:
        """`tick`, `move` and `centre` are the units of time and price in which x is expressed."""
        size, positive = self.regimes, jnp.exp(_RANGE * jnp.tanh(x / _RANGE))
        rates = (
            jnp.zeros((size, size))
            .at[np.nonzero(1 - np.eye(size))]
            .set(positive[size + 1 : size**2 + 1])
        )
        # The stationary distribution, by elimination without subtraction (Grassmann's method).
        reduced, prior = rates, jnp.ones(1)
        for n in range(size - 1, 0, -1):
            reduced = reduced.at[:n, n].divide(jnp.sum(reduced[n, :n]))
            reduced = reduced.at[:n, :n].add(jnp.outer(reduced[:n, n], reduced[n, :n]))
        for n in range(1, size):
            prior = jnp.append(prior, prior @ reduced[:n, n])
        shared = {
            "price": jnp.asarray(centre, float),
            "generator": (rates - jnp.diag(jnp.sum(rates, axis=1))) / tick,
            "prior": prior / jnp.sum(prior),
            "sigma": positive[0] * move / tick**0.5,
        }
        drifts = x[1 : size + 1] * move
        if not self.reverting:
            return RegimeDrift(**shared, drifts=drifts / tick)
        return RegimeOU(**shared, kappa=positive[-1] / tick, levels=centre + drifts / positive[-1])


def fit(
    prices: Any,
    *,
    time: Any = None,
    model: str = "regime-ou",
    regimes: int = 2,
    time_unit: str = "hour",
    longest_step: float | None = None,
    starts: int = 8,
    progress: bool = False,
) -> Fit:
    """Fit a regime model to prices, and say whether they show regimes at all.

    Args:
        prices: A Series on a time index, as from `read_prices`; or numbers, with `time`.
        time: The time of each price, as numbers in a unit of your choice.
        model: "regime-ou" or "regime-drift".
        regimes: J.
        time_unit: For a time index: "second", "minute", "hour" or "day".
        longest_step: A longer step is a break between sessions: its change in price is ignored,
            and the filter restarts. For a time index the default is ten median steps, and at
            least 30 minutes.
        starts: How many starting points to try.
        progress: Show a bar on standard error.
    """
    checks.known([model], MODELS, "fit", "model")
    shape = _Shape(model == "regime-ou", checks.count("regimes", regimes, 1, 8))
    starts = checks.count("starts", starts, 1, 1000)
    if (
        time is None
        and isinstance(prices, pd.Series)
        and not isinstance(prices.index, pd.DatetimeIndex)
    ):
        time = prices.index
    clock = Clock.of(prices, time, time_unit, longest_step)
    price = np.asarray(prices, float)
    raw = Series.of(clock.time, price, clock.longest_step)
    h, change = (x[~np.asarray(raw.is_break)] for x in (np.diff(clock.time), np.diff(price)))
    count, size = len(h), regimes**2 + 1 + shape.reverting
    if count < 5 * size:
        raise InputError(f"{count} steps within sessions are too few to fit: {5 * size} are needed")
    if not change.any():
        raise InputError("the price never changes within a session, so there is nothing to fit")

    # Work in units in which a typical step lasts 1 and moves the price by 1.
    tick, centre = float(np.median(h)), float(price.mean())
    move = math.sqrt(np.mean(change**2 / h) * tick)
    longest = None if clock.longest_step is None else clock.longest_step / tick
    series = Series.of((clock.time - clock.time[0]) / tick, (price - centre) / move, longest)
    rescale = count * math.log(move)

    def best_of(points: list[np.ndarray], tie: np.ndarray) -> tuple[np.ndarray, float]:
        results = []
        for point in tqdm(points, "fitting", disable=not progress, leave=False):
            slope = _slope(floats(point), floats(tie), series, shape)
            results.append(
                jax.device_get(_optimise(floats(point), slope, floats(tie), series, shape))
            )
        x, loss = min(results, key=lambda result: np.nan_to_num(result[1], nan=np.inf))
        if not np.isfinite(loss):
            raise SolverError("the likelihood is not finite from any start: use float64")
        return tie @ np.asarray(x, float), -float(loss) * len(series.h) - rescale

    free, drifts = np.eye(size), slice(1, regimes + 1)
    tied = free.copy()
    tied[drifts, drifts] = 1 / regimes
    spread = float(np.std(price)) / move
    single, single_fit = best_of([_start(shape, spread, count, 0) * (np.diag(tied) == 1)], tied)
    points = [_start(shape, spread, count, n) for n in range(starts)]
    x, own_fit = max(best_of(points, free), (single, single_fit), key=lambda result: result[1])

    order = np.argsort(x[drifts])

    def in_own_units(x: Array, order: np.ndarray = order) -> RegimeDiffusion:
        found = shape.model(x, tick, move, centre)
        rows = {name: getattr(found, name)[order] for name in (*found.per_regime, "prior")}
        generator = found.generator[order][:, order]
        return found.replace(**rows, generator=generator, price=floats(price[0]))

    found = jax.jit(in_own_units)(floats(x))
    errors, converged = _uncertainty(x, series, shape, jax.jit(jax.jacfwd(in_own_units))(floats(x)))
    walk_fit = -(count * (1 + math.log(2 * math.pi)) + np.sum(np.log(h / tick))) / 2 - rescale
    fits = {"random walk": (walk_fit, 1), "one regime": (single_fit, 2 + shape.reverting)}
    fits |= {"regimes": (own_fit, size)} if regimes > 1 else {}
    comparison = {
        name: {
            "log_likelihood": float(value),
            "parameters": n,
            "bic": float(n * math.log(count) - 2 * value),
        }
        for name, (value, n) in fits.items()
    }
    winner = min(comparison, key=lambda name: comparison[name]["bic"])

    preferred = found
    if winner != "regimes":
        one = jax.jit(in_own_units)(floats(single))
        level = {name: getattr(one, name)[:1] for name in one.per_regime}
        preferred = one.replace(**level, prior=floats([1.0]), generator=floats([[0.0]]))
    if winner == "random walk":
        still = (
            {"kappa": floats(0), "levels": floats(price[:1])}
            if shape.reverting
            else {"drifts": floats([0])}
        )
        preferred = preferred.replace(**still, sigma=floats(move / tick**0.5))
    if winner == "regimes" and not converged:
        warnings.warn(
            "the fit did not converge: try more starts, or fewer regimes",
            AccuracyWarning,
            stacklevel=2,
        )
    return Fit(
        found,
        errors,
        own_fit,
        converged,
        comparison,
        winner == "regimes",
        preferred,
        _verdict(winner, comparison, preferred, float(h.mean())),
        clock.unit,
        clock.session_length(),
        np.asarray(likelihood.filtered(found, raw)[0]),
    )


def _start(shape: _Shape, spread: float, count: int, number: int) -> np.ndarray:
    """Starts range from slow switching and weak reversion to fast and strong."""
    rng, size = np.random.default_rng(number), shape.regimes
    speeds = 0.3, 0.7, 0.1, 0.5, 0.9, 0.6, 0.2, 0.8
    speed = speeds[number] if number < len(speeds) else rng.random()
    rate = (4 / count) ** (1 - speed) * 0.2**speed
    kappa = min(max(1 / spread**2, 2 / count) * (1, 4, 16)[number % 3], 1.0)
    apart = kappa * spread if shape.reverting and number % 2 == 0 else 2 * math.sqrt(rate)
    drifts = apart * (np.linspace(-1, 1, size) + 0.2 * rng.standard_normal(size))
    rates = math.log(rate / max(size - 1, 1)) + 0.3 * rng.standard_normal(size * (size - 1))
    return np.concatenate([[0.0], drifts, rates, [math.log(kappa)] * shape.reverting])


def _loss(x: Array, tie: Array, series: Series, shape: _Shape) -> Scalar:
    return -likelihood.of_series(shape.model(tie @ x), series) / len(series.h)


@compiled("shape")
def _slope(x: Array, tie: Array, series: Series, shape: _Shape) -> tuple[Scalar, Array]:
    return jax.value_and_grad(_loss)(x, tie, series, shape)


@compiled("shape")
def _optimise(
    x: Array, slope: tuple[Scalar, Array], tie: Array, series: Series, shape: _Shape
) -> tuple:
    optimiser = optax.lbfgs(memory_size=20)

    def loss(x: Array) -> Scalar:
        return _loss(x, tie, series, shape)

    def step(carry: tuple) -> tuple:
        x, value, gradient, state, stalls, taken = carry
        change, state = optimiser.update(
            gradient, state, x, value=value, grad=gradient, value_fn=loss
        )
        lower = optax.tree.get(state, "value")
        stalls = jnp.where(value - lower > 50 * epsilon(), 0, stalls + 1)
        moved = optax.apply_updates(x, change), lower, optax.tree.get(state, "grad")
        kept = jax.tree.map(lambda new, old: jnp.where(lower <= value, new, old), moved, carry[:3])
        return *kept, state, stalls, taken + 1

    carry = x, *slope, optimiser.init(x), jnp.asarray(0), jnp.asarray(0)
    return jax.lax.while_loop(lambda c: (c[4] < 3) & (c[5] < _MOST_ITERATIONS), step, carry)[:2]


def _uncertainty(
    x: np.ndarray, series: Series, shape: _Shape, slopes: RegimeDiffusion
) -> tuple[dict[str, np.ndarray], bool]:
    """Standard errors from the observed information, and whether x is a maximum."""
    basis, count = np.eye(len(x)), len(series.h)

    def gradient(x: np.ndarray) -> np.ndarray:
        return count * np.asarray(_slope(floats(x), floats(basis), series, shape)[1], float)

    delta = epsilon() ** (1 / 3)
    hessian = np.array([gradient(x + delta * e) - gradient(x - delta * e) for e in basis]) / (
        2 * delta
    )
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    flat = curvatures < 1e-3
    covariance = (axes / np.maximum(curvatures, 1e-3)) @ axes.T
    errors = {}
    for name, slope in slopes.parameters().items():
        if name not in ("price", "prior"):
            slope = np.asarray(slope, float)
            loose = np.sum((slope @ axes[:, flat]) ** 2, -1) > 1e-4 * np.sum(slope**2, -1)
            errors[name] = np.where(loose, np.inf, np.sqrt(np.sum(slope @ covariance * slope, -1)))
    remaining = gradient(x) @ covariance @ gradient(x) / 2
    return errors, bool(remaining < 1e-2 and curvatures[0] > -1e-2)


def _verdict(
    winner: str, comparison: dict[str, dict[str, float]], model: RegimeDiffusion, step: float
) -> str:
    if winner == "regimes":
        margin = sorted(row["bic"] for row in comparison.values())[1] - comparison[winner]["bic"]
        verdict = f"The prices favour regimes, by {margin:.1f} in BIC over the best simpler model."
    else:
        simpler = "a random walk" if winner == "random walk" else "one regime"
        verdict = f"There is no evidence of regimes: by BIC, {simpler} explains these prices best."
    if np.max(np.abs(model.generator)) * step > 1 / 3:
        verdict += (
            " But a regime lasts under three observations, so it is more likely standing in for "
            "jumps or changing volatility than for a drift that can be traded."
        )
    if getattr(model, "kappa", 0) * step > 1 / 3:
        verdict += (
            " The price reverts within three observations, which is more likely noise in the "
            "quotes than a drift that can be traded: try prices at longer intervals."
        )
    return verdict
