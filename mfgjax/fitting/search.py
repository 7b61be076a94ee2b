"""The search for the highest likelihood of a regime diffusion."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from mfgjax.fitting import likelihood
from mfgjax.fitting.likelihood import Pieces, Series
from mfgjax.foundations import progress as bars
from mfgjax.foundations.arrays import Scalar, epsilon, floats
from mfgjax.foundations.errors import InputError, SolverError
from mfgjax.foundations.programs import compiled
from mfgjax.models import RegimeDrift, RegimeOU
from mfgjax.models.regime import RegimeDiffusion
from mfgjax.prices.timeline import Timeline

_MOST_ITERATIONS = 400
_STEPS_PER_PARAMETER = 5  # The fewest that are worth fitting.
_RANGE = 30.0  # Logarithms are squashed into this, so that a flat likelihood cannot overflow them.


class Shape(NamedTuple):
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
        self, x: Array, step: Any = 1.0, move: Any = 1.0, centre: Any = 0.0
    ) -> RegimeDiffusion:
        """`step`, `move` and `centre` are the units of time and price in which x is expressed."""
        size, positive = self.regimes, jnp.exp(_RANGE * jnp.tanh(x / _RANGE))
        off_diagonal = np.nonzero(1 - np.eye(size))
        rates = jnp.zeros((size, size)).at[off_diagonal].set(positive[size + 1 : size**2 + 1])
        # The stationary distribution, by elimination without subtraction (Grassmann's method).
        reduced, prior = rates, jnp.ones(1)
        for n in range(size - 1, 0, -1):
            reduced = reduced.at[:n, n].divide(jnp.sum(reduced[n, :n]))
            reduced = reduced.at[:n, :n].add(jnp.outer(reduced[:n, n], reduced[n, :n]))
        for n in range(1, size):
            prior = jnp.append(prior, prior @ reduced[:n, n])
        shared = {
            "price": jnp.asarray(centre, float),
            "generator": (rates - jnp.diag(jnp.sum(rates, axis=1))) / step,
            "prior": prior / jnp.sum(prior),
            "sigma": positive[0] * move / step**0.5,
        }
        drifts = x[self.drifts] * move
        if not self.reverting:
            return RegimeDrift(**shared, drifts=drifts / step)
        return RegimeOU(**shared, kappa=positive[-1] / step, levels=centre + drifts / positive[-1])


class Sample(NamedTuple):
    """The prices, and units in which a typical step lasts 1 and moves the price by 1."""

    raw: Series
    series: Pieces  # In those units.
    h: Float[np.ndarray, "S"]  # The lengths of the steps within sessions.
    opening: float
    step: float
    move: float
    centre: float
    spread: float  # The prices' standard deviation, in moves.

    @staticmethod
    def of(timeline: Timeline, price: Float[np.ndarray, "T"], shape: Shape) -> "Sample":
        raw = Series.of(timeline.time, price, timeline.longest_step)
        h, change = (x[~np.asarray(raw.is_break)] for x in (np.diff(timeline.time), np.diff(price)))
        if len(h) < (least := _STEPS_PER_PARAMETER * shape.size):
            raise InputError(
                f"{len(h)} steps within sessions are too few to fit: {least} are needed"
            )
        if not change.any():
            raise InputError("the price never changes within a session, so there is nothing to fit")
        step, centre = float(np.median(h)), float(price.mean())
        move = math.sqrt(np.mean(change**2 / h) * step)
        longest = None if timeline.longest_step is None else timeline.longest_step / step
        series = Series.of(
            (timeline.time - timeline.time[0]) / step, (price - centre) / move, longest
        )
        return Sample(
            raw, Pieces.of(series), h, price[0], step, move, centre, float(np.std(price)) / move
        )

    @property
    def rescale(self) -> float:
        """By how much a log-likelihood in these units exceeds that of the prices."""
        return len(self.h) * math.log(self.move)

    def model(
        self, shape: Shape, x: np.ndarray, order: np.ndarray
    ) -> tuple[RegimeDiffusion, RegimeDiffusion]:
        """In the prices' own units, with the regimes in this order; and its Jacobian in x."""
        units = floats([self.step, self.move, self.centre, self.opening])
        return _in_own_units(shape, floats(x), order, units)


@compiled("shape")
def _in_own_units(shape: Shape, x: Array, order: Any, units: Float[Array, "4"]) -> tuple:
    def model(x: Array) -> RegimeDiffusion:
        found = shape.model(x, *units[:3])
        rows = {name: getattr(found, name)[order] for name in (*found.per_regime, "prior")}
        return found.replace(**rows, generator=found.generator[order][:, order], price=units[3])

    return model(x), jax.jacfwd(model)(x)


class Peak(NamedTuple):
    x: Float[np.ndarray, "P"]
    log_likelihood: float


def search(sample: Sample, shape: Shape, starts: int, progress: bool | None) -> tuple[Peak, Peak]:
    """The best fit with every regime alike, and the best of all."""
    series, count = sample.series, len(sample.h)

    def best_of(points: list[np.ndarray], tie: np.ndarray) -> Peak:
        results = []
        for point in bars.each("fitting", points, progress):
            slope = _slope(floats(point), floats(tie), series, shape)
            found = _optimise(floats(point), slope, floats(tie), series, shape)
            results.append(jax.device_get(found))
        x, loss = min(results, key=lambda result: np.nan_to_num(result[1], nan=np.inf))
        if not np.isfinite(loss):
            raise SolverError("the likelihood is not finite from any start: use float64")
        return Peak(tie @ np.asarray(x, float), -float(loss) * int(series.total) - sample.rescale)

    free, tied = np.eye(shape.size), np.eye(shape.size)
    tied[shape.drifts, shape.drifts] = 1 / shape.regimes
    points = [_start(shape, sample.spread, count, n) for n in range(starts)]
    single = best_of([np.where(np.diag(tied) == 1, points[0], 0)], tied)
    return single, max(best_of(points, free), single, key=lambda peak: peak.log_likelihood)


def _start(shape: Shape, spread: float, count: int, number: int) -> np.ndarray:
    """Starts range from slow switching and weak reversion to fast and strong."""
    rng, size = np.random.default_rng(number), shape.regimes
    speeds = 0.3, 0.7, 0.1, 0.5, 0.9, 0.6, 0.2, 0.8
    speed = speeds[number] if number < len(speeds) else rng.random()
    rate = (4 / count) ** (1 - speed) * 0.2**speed
    kappa = min(max(1 / spread**2, 2 / count) * (1, 4, 16)[number % 3], 1.0)
    apart = kappa * spread if shape.reverting and number % 2 == 0 else 2 * math.sqrt(rate)
    drifts = apart * (np.linspace(-1, 1, size) + 0.2 * rng.standard_normal(size))
    rates = math.log(rate / max(size - 1, 1)) + 0.3 * rng.standard_normal(size * (size - 1))
    return np.concatenate([[0.0], drifts, rates, [math.log(kappa)] if shape.reverting else []])


def _loss(x: Array, tie: Array, series: Pieces, shape: Shape) -> Scalar:
    return -likelihood.of_pieces(shape.model(tie @ x), series) / series.total


@compiled("shape")
def _slope(x: Array, tie: Array, series: Pieces, shape: Shape) -> tuple[Scalar, Array]:
    return jax.value_and_grad(_loss)(x, tie, series, shape)


@compiled("shape")
def _optimise(
    x: Array, slope: tuple[Scalar, Array], tie: Array, series: Pieces, shape: Shape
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


def uncertainty(
    x: np.ndarray, series: Pieces, shape: Shape, slopes: RegimeDiffusion
) -> tuple[dict[str, np.ndarray], bool]:
    """Standard errors from the observed information, and whether x is a maximum."""
    basis, count = np.eye(len(x)), int(series.total)

    def gradient(x: np.ndarray) -> np.ndarray:
        return count * np.asarray(_slope(floats(x), floats(basis), series, shape)[1], float)

    delta = epsilon() ** (1 / 3)
    changes = [gradient(x + delta * e) - gradient(x - delta * e) for e in basis]
    hessian = np.array(changes) / (2 * delta)
    is_smooth = np.isfinite(hessian).all()  # A degenerate regime's probability may underflow.
    curvatures, axes = np.linalg.eigh(np.where(is_smooth, (hessian + hessian.T) / 2, 0.0))
    flat = curvatures < 1e-3
    covariance = (axes / np.maximum(curvatures, 1e-3)) @ axes.T
    errors = {}
    for name, slope in slopes.parameters().items():
        if name not in ("price", "prior"):
            slope = np.asarray(slope, float)
            loose = np.sum((slope @ axes[:, flat]) ** 2, -1) > 1e-4 * np.sum(slope**2, -1)
            errors[name] = np.where(loose, np.inf, np.sqrt(np.sum(slope @ covariance * slope, -1)))
    remaining = gradient(x) @ covariance @ gradient(x) / 2
    return errors, bool(is_smooth and remaining < 1e-2 and curvatures[0] > -1e-2)
