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
_STEPS_PER_PARAMETER = 5  # The fewest that are worth fitting.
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

    @property
    def size(self) -> int:
        return self.regimes**2 + 1 + self.reverting

    @property
    def drifts(self) -> slice:
        return slice(1, self.regimes + 1)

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
        drifts = x[self.drifts] * move
        if not self.reverting:
            return RegimeDrift(**shared, drifts=drifts / tick)
        return RegimeOU(**shared, kappa=positive[-1] / tick, levels=centre + drifts / positive[-1])


class _Sample(NamedTuple):
    """The prices, and units in which a typical step lasts 1 and moves the price by 1."""

    raw: Series
    series: Series  # In those units.
    h: Float[np.ndarray, "S"]  # The lengths of the steps within sessions.
    opening: float
    tick: float
    move: float
    centre: float
    spread: float  # The prices' standard deviation, in moves.

    @staticmethod
    def of(clock: Clock, price: Float[np.ndarray, "T"], shape: _Shape) -> "_Sample":
        raw = Series.of(clock.time, price, clock.longest_step)
        h, change = (x[~np.asarray(raw.is_break)] for x in (np.diff(clock.time), np.diff(price)))
        if len(h) < (least := _STEPS_PER_PARAMETER * shape.size):
            raise InputError(
                f"{len(h)} steps within sessions are too few to fit: {least} are needed"
            )
        if not change.any():
            raise InputError("the price never changes within a session, so there is nothing to fit")
        tick, centre = float(np.median(h)), float(price.mean())
        move = math.sqrt(np.mean(change**2 / h) * tick)
        longest = None if clock.longest_step is None else clock.longest_step / tick
        series = Series.of((clock.time - clock.time[0]) / tick, (price - centre) / move, longest)
        return _Sample(raw, series, h, price[0], tick, move, centre, float(np.std(price)) / move)

    @property
    def rescale(self) -> float:
        """By how much a log-likelihood in these units exceeds that of the prices."""
        return len(self.h) * math.log(self.move)

    def model(self, shape: _Shape, x: Array, order: np.ndarray) -> RegimeDiffusion:
        """In the prices' own units, with the regimes in this order."""
        found = shape.model(x, self.tick, self.move, self.centre)
        rows = {name: getattr(found, name)[order] for name in (*found.per_regime, "prior")}
        generator = found.generator[order][:, order]
        return found.replace(**rows, generator=generator, price=floats(self.opening))


class _Peak(NamedTuple):
    x: Float[np.ndarray, "P"]
    log_likelihood: float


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
    sample = _Sample.of(clock, np.asarray(prices, float), shape)
    single, best = _search(sample, shape, starts, progress)

    def in_own_units(x: Array) -> RegimeDiffusion:
        return sample.model(shape, x, np.argsort(best.x[shape.drifts]))

    found, slopes = (jax.jit(f)(floats(best.x)) for f in (in_own_units, jax.jacfwd(in_own_units)))
    errors, converged = _uncertainty(best.x, sample.series, shape, slopes)
    comparison = _comparison(sample, shape, single, best)
    winner = min(comparison, key=lambda name: comparison[name]["bic"])
    preferred = found
    if winner != "regimes":
        preferred = _simpler(winner, jax.jit(in_own_units)(floats(single.x)), sample)
    elif not converged:
        message = "the fit did not converge: try more starts, or fewer regimes"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return Fit(
        found,
        errors,
        best.log_likelihood,
        converged,
        comparison,
        winner == "regimes",
        preferred,
        _verdict(winner, comparison, preferred, float(sample.h.mean())),
        clock.unit,
        clock.session_length(),
        np.asarray(likelihood.filtered(found, sample.raw)[0]),
    )


def _search(sample: _Sample, shape: _Shape, starts: int, progress: bool) -> tuple[_Peak, _Peak]:
    """The best fit with every regime alike, and the best of all."""
    series, count = sample.series, len(sample.h)

    def best_of(points: list[np.ndarray], tie: np.ndarray) -> _Peak:
        results = []
        for point in tqdm(points, "fitting", disable=not progress, leave=False):
            slope = _slope(floats(point), floats(tie), series, shape)
            results.append(
                jax.device_get(_optimise(floats(point), slope, floats(tie), series, shape))
            )
        x, loss = min(results, key=lambda result: np.nan_to_num(result[1], nan=np.inf))
        if not np.isfinite(loss):
            raise SolverError("the likelihood is not finite from any start: use float64")
        return _Peak(tie @ np.asarray(x, float), -float(loss) * len(series.h) - sample.rescale)

    free, tied = np.eye(shape.size), np.eye(shape.size)
    tied[shape.drifts, shape.drifts] = 1 / shape.regimes
    points = [_start(shape, sample.spread, count, n) for n in range(starts)]
    single = best_of([points[0] * (np.diag(tied) == 1)], tied)
    return single, max(best_of(points, free), single, key=lambda peak: peak.log_likelihood)


def _comparison(
    sample: _Sample, shape: _Shape, single: _Peak, best: _Peak
) -> dict[str, dict[str, float]]:
    count = len(sample.h)
    walk = -(count * (1 + math.log(2 * math.pi)) + np.sum(np.log(sample.h / sample.tick))) / 2
    fits = {
        "random walk": (walk - sample.rescale, 1),
        "one regime": (single.log_likelihood, 2 + shape.reverting),
    }
    fits |= {"regimes": (best.log_likelihood, shape.size)} if shape.regimes > 1 else {}
    return {
        name: {
            "log_likelihood": float(value),
            "parameters": n,
            "bic": float(n * math.log(count) - 2 * value),
        }
        for name, (value, n) in fits.items()
    }


def _simpler(winner: str, alike: RegimeDiffusion, sample: _Sample) -> RegimeDiffusion:
    """The one-regime model or the random walk, from the fit in which every regime is alike."""
    level = {name: getattr(alike, name)[:1] for name in alike.per_regime}
    one = alike.replace(**level, prior=floats([1.0]), generator=floats([[0.0]]))
    if winner == "one regime":
        return one
    one = one.replace(sigma=floats(sample.move / sample.tick**0.5))
    if isinstance(one, RegimeOU):
        return one.replace(kappa=floats(0), levels=floats([sample.opening]))
    return one.replace(drifts=floats([0]))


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
