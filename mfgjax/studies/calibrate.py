"""Parameters from order flow, or from target statistics."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations import progress as bars
from mfgjax.foundations.arrays import floats, with_fields
from mfgjax.foundations.errors import AccuracyWarning, InputError, SolverError
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import LEGEND, Part, Table, with_errors
from mfgjax.foundations.tracing import compiled
from mfgjax.game import Game
from mfgjax.market import stepping
from mfgjax.market.built_in import KNOWN
from mfgjax.market.estimates import Estimate
from mfgjax.market.replay import along, check_times
from mfgjax.market.statistics import NAMES, Request
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.methods import Method
from mfgjax.solver.solve import solve
from mfgjax.studies import parameters as named
from mfgjax.studies.coordinates import Coordinates
from mfgjax.studies.study import Study

_SOLVER_ERROR = 1e-3  # An effect on the predictions that is smaller than this identifies nothing.
_VAGUE = 100.0  # The standard deviation of a coordinate about which the data say nothing.
_EXACT = 1e-10  # A relative sum of squares below this counts as a perfect fit.
_MISSED = 5  # A target that is this many standard errors away has not been met.


@dataclasses.dataclass(frozen=True, repr=False)
class Calibration(Printed):
    """The result of `calibrate`.

    Attributes:
        game: The game at the estimates.
        value: The estimates, by label.
        standard_error: Of each estimate; infinite if it is unidentified.
        unidentified: The parameters that the data leave free by more than a factor of e, alone
            or together with others.
        converged: Whether no further step would improve the fit.
        iterations: How many were used.
        misfit: The root mean square residual over that of the data, for each population's order
            flow or each target.
    """

    game: Game
    value: dict[str, float]
    standard_error: dict[str, float]
    unidentified: list[str]
    converged: bool
    iterations: int
    misfit: dict[str, float]

    def _summary(self) -> list[Part]:
        misfits = [float(f"{x:.1e}") for x in self.misfit.values()]
        return [
            f"{'Converged' if self.converged else 'Did not converge'} in {self.iterations} "
            "iterations.",
            with_errors(self._estimates(), {"estimate": "standard_error"}),
            LEGEND,
            {"data": list(self.misfit), "relative_misfit": misfits},
            f"The data cannot identify: {', '.join(self.unidentified)}." * bool(self.unidentified),
        ]

    def _tables(self) -> Tables:
        return {"estimates": self._estimates}

    def _estimates(self) -> Table:
        return {
            "parameter": list(self.value),
            "estimate": list(self.value.values()),
            "standard_error": list(self.standard_error.values()),
        }


class _Blocks(NamedTuple):
    """For each block of residuals r with Jacobian J: r'r, J'r and J'J."""

    squares: Any
    gradient: Any
    curvature: Any


class _Data(NamedTuple):
    """What is to be matched, in B blocks: each population's order flow, or each target."""

    labels: list[str]
    statistics: Sequence[str]  # Those that the predictions need.
    arrays: tuple[Any, ...]  # As `_blocks` takes them.
    sizes: Float[np.ndarray, "B"]  # The sum of squares of each block's data.
    length: int  # Of a block.
    variances: Float[np.ndarray, "B"] | None  # None if they are to be estimated.

    def weigh(self, blocks: _Blocks) -> tuple[float, np.ndarray]:
        """The negative log-likelihood, and each block's weight in it."""
        if self.variances is not None:
            return float(np.sum(blocks.squares / self.variances) / 2), 1 / self.variances
        squares = blocks.squares + _EXACT * self.sizes
        return float(self.length * np.sum(np.log(squares)) / 2), self.length / squares


def calibrate(
    game: Game,
    parameters: Sequence[str],
    *,
    key: Array | int,
    time: Any = None,
    price: Any = None,
    order_flow: Any = None,
    impacted: bool = False,
    targets: Mapping[str, Any] | None = None,
    tied: Sequence[str] = (),
    paths: int = 1000,
    steps: int | None = None,
    method: Method | None = None,
    iterations: int = 60,
    progress: bool = False,
) -> Calibration:
    """Fit parameters by least squares, starting from their values in `game`.

    Give either `time`, `price` and `order_flow`, or `targets`. Order flow is taken to be the
    equilibrium's rate along the prices plus independent noise, of unknown size for each
    population. Priors stay on the simplex, and positive parameters stay positive.

    Args:
        game: The game, with starting values.
        parameters: Names as in `sensitivity`: a bare name frees each of its entries.
        key: Seeds the solver, and the paths for targets.
        time: (T,) times from 0, in the game's units.
        price: (T,) or (paths, T) prices.
        order_flow: (T, K) or (paths, T, K) mean trading rates.
        impacted: As in `replay`.
        targets: Labels such as "price_std" or "opening_rate[sellers]", each with a value or a
            (value, standard error) pair. The default error is 1% of the value.
        tied: Names whose entries are all to take one value, such as "permanent_impact".
        paths: Simulated paths, for targets.
        steps: Simulated steps in time, for targets.
        method: As in `solve`.
        iterations: The most to use.
        progress: Show a bar on standard error.
    """
    key, tied = checks.random_key(key), [tied] if isinstance(tied, str) else tied
    steps = None if steps is None else checks.count("steps", steps)
    iterations = checks.count("iterations", iterations, 1, 100_000)
    chosen = named.expand(game, parameters) if parameters or not tied else []
    chosen += [named.one(game, name) for name in tied]
    flows_given = [x is not None for x in (time, price, order_flow)]
    if any(flows_given) if targets is not None else not all(flows_given):
        raise InputError("give either time, price and order_flow, or targets")
    coordinates = Coordinates.of(game, named.continuous(game, chosen))
    game = named.freed(game, chosen)
    eq = solve(game, key=key, method=method)

    if targets is None:
        data = _flows(eq, time, price, order_flow)
    else:
        data = _targets(game, targets, paths)

    request = Request.of(game, data.statistics)
    is_simulated = targets is not None and request.names != ("opening_rate",)
    x, used = np.zeros(len(coordinates.parameters)), 0
    with bars.bar("calibration", None, progress) as bar:
        for last_round in (False, True):
            used_steps = steps or 1
            if is_simulated and steps is None:
                used_steps = _simulated(eq, key, request, paths, None)[1]
            study, start = Study.of(eq, request, paths), with_fields(game, pace=eq.game.pace)
            fixed = start, key, data.arrays, coordinates, study, used_steps, impacted

            def evaluate(x: np.ndarray, fixed: tuple = fixed) -> _Blocks:
                bar.update()
                return _Blocks(*(np.asarray(part, float) for part in _blocks(floats(x), *fixed)))

            x, blocks, converged, taken = _minimise(evaluate, data.weigh, x, iterations - used)
            used += taken
            # Far from its start, the game may need other sizes: if so, go on with those.
            eq = solve(coordinates.game(start, floats(x)), key=key, method=method)
            if last_round or eq.method == study.method:
                break

    if is_simulated and data.variances is not None:
        chance = _simulated(eq, key, request, paths, used_steps)[0][data.arrays[0]]
        data = data._replace(variances=data.variances + chance**2)
    _warn(data, blocks, converged, used)
    misfit = dict(zip(data.labels, np.sqrt(blocks.squares / data.sizes).tolist(), strict=True))
    return Calibration(eq.game, *_estimates(coordinates, x, data, blocks), converged, used, misfit)


def _simulated(
    eq: Equilibrium, key: Array, request: Request, paths: int, steps: int | None
) -> tuple[Float[np.ndarray, "S"], int]:
    """The statistics' errors, and the steps that they took. It warns if those were too long."""

    def run(steps: int) -> tuple[tuple[np.ndarray, int], dict[str, Array]]:
        found = Estimate.of(*Study.of(eq, request, paths).sample(eq, key, steps))
        errors = np.hypot(found.standard_error, found.step_error)
        return (errors, steps), request.split(found.excess)

    return stepping.judged(eq, steps, request.usual_steps(eq.game), run)[0]


def _estimates(
    coordinates: Coordinates, x: np.ndarray, data: _Data, blocks: _Blocks
) -> tuple[dict[str, float], dict[str, float], list[str]]:
    """The values, their standard errors, and those that the data do not identify."""
    vague = np.eye(len(x)) / _VAGUE**2
    covariance = np.linalg.inv(np.tensordot(data.weigh(blocks)[1], blocks.curvature, 1) + vague)
    resolved = np.tensordot(1 / data.sizes, blocks.curvature, 1) / _SOLVER_ERROR**2
    free = np.maximum(np.diag(covariance), np.diag(np.linalg.inv(resolved + vague))) > 1
    slopes = np.asarray(jax.jacfwd(coordinates.values)(floats(x)))
    errors = np.where(free, np.inf, np.sqrt(np.diag(slopes @ covariance @ slopes.T)))

    def labelled(values: Any) -> dict[str, float]:
        return {p.label: float(v) for p, v in zip(coordinates.parameters, values, strict=True)}

    unidentified = [label for label, flag in labelled(free).items() if flag]
    return labelled(coordinates.values(floats(x))), labelled(errors), unidentified


def _warn(data: _Data, blocks: _Blocks, converged: bool, used: int) -> None:
    if not converged:
        message = f"calibration did not converge in {used} iterations: allow more, or start closer"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    elif data.variances is not None and np.any(blocks.squares > _MISSED**2 * data.variances):
        message = "no values of these parameters meet the targets: see misfit, and free others"
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def _flows(eq: Equilibrium, time: Any, price: Any, order_flow: Any) -> _Data:
    game, time, price = eq.game, checks.array("time", time), checks.array("price", price)
    if time.ndim != 1 or price.ndim not in (1, 2) or price.shape[-1] != len(time):
        raise InputError(f"price has shape {price.shape}, but needs one entry for each time")
    flow = checks.array("order_flow", order_flow, (*price.shape, game.size))
    check_times(eq, time)
    arrays = time, price.reshape(-1, len(time)), flow.reshape(-1, len(time), game.size)
    sizes = np.maximum(np.sum(np.asarray(arrays[2]) ** 2, axis=(0, 1)), 1e-30)
    return _Data(list(game.names), NAMES, arrays, sizes, price.size, None)


def _targets(game: Game, targets: Mapping[str, Any], paths: int) -> _Data:
    checks.known(targets, Request.of(game, KNOWN).labels(game), "targets", "statistic")
    names = list(dict.fromkeys(label.split("[")[0] for label in targets))
    labels = Request.of(game, names).labels(game)
    values, errors = [], []
    for label, target in targets.items():
        value, *error = np.atleast_1d(checks.array(label, target, (), (2,))).tolist()
        values.append(value)
        errors.append(error[0] if error else abs(value) / 100)
        if errors[-1] <= 0:
            raise InputError(f"the target {label} = {value:g} needs a positive standard error")
    arrays = np.array([labels.index(x) for x in targets]), floats(values)
    sizes = np.maximum(np.maximum(np.abs(values), errors) ** 2, 1e-30)
    return _Data(list(targets), names, arrays, sizes, 1, np.square(errors))


@compiled("coordinates", "study", "steps", "impacted")
def _blocks(
    x: Float[Array, "P"],
    game: Game,
    key: Array,
    data: tuple[Array, ...],
    coordinates: Coordinates,
    study: Study,
    steps: int,
    impacted: bool,
) -> _Blocks:
    def residuals(x: Array) -> tuple[Float[Array, "N B"], Float[Array, "N B"]]:
        eq = study.solve(coordinates.game(game, x), key)
        if len(data) == 2:
            predicted = Estimate.of(*study.sample(eq, key, steps)).value[data[0]]
        else:
            predicted = jax.vmap(lambda price: along(eq, data[0], price, impacted).rate)(data[1])
        missed = (predicted - data[-1]).reshape(-1, data[-1].shape[-1])
        return missed, missed

    jacobian, r = jax.jacfwd(residuals, has_aux=True)(x)
    curvature = jnp.einsum("nbp,nbq->bpq", jacobian, jacobian)
    return _Blocks(jnp.sum(r**2, axis=0), jnp.einsum("nbp,nb->bp", jacobian, r), curvature)


def _scale_by_curvature() -> optax.GradientTransformationExtraArgs:
    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> tuple[Any, Any]:
        return np.linalg.solve(extra_args["curvature"], updates), state

    return optax.GradientTransformationExtraArgs(optax.identity().init, update)


def _minimise(
    evaluate: Callable[[np.ndarray], _Blocks],
    weigh: Callable[[_Blocks], tuple[float, np.ndarray]],
    x: np.ndarray,
    iterations: int,
) -> tuple[np.ndarray, _Blocks, bool, int]:
    """Levenberg-Marquardt. A step to a game with no equilibrium is rejected like any bad one."""
    optimiser = optax.chain(_scale_by_curvature(), optax.clip_by_global_norm(1.5), optax.scale(-1))
    state, blocks, damping = optimiser.init(x), evaluate(x), 1e-3
    if not all(np.isfinite(part).all() for part in blocks):
        raise SolverError("the starting game gives no finite prediction for these data")
    for taken in range(iterations + 1):
        loss, weights = weigh(blocks)
        gradient, curvature = weights @ blocks.gradient, np.tensordot(weights, blocks.curvature, 1)
        floor = (1e-8 * np.trace(curvature) + 1e-4) * np.eye(len(x))
        newton = np.linalg.solve(curvature + floor, gradient)
        if gradient @ newton < 1e-3 or np.max(np.abs(newton)) < 1e-6:
            return x, blocks, True, taken
        if taken == iterations or damping > 1e8:
            return x, blocks, False, taken
        damped = curvature + damping * np.diag(np.diag(curvature)) + floor * (1 + 1e3 * damping)
        step, state = optimiser.update(gradient, state, curvature=damped)
        proposal = np.asarray(optax.apply_updates(x, step), float)
        trial = evaluate(proposal)
        if weigh(trial)[0] < loss and np.isfinite(trial.curvature).all():
            x, blocks, damping = proposal, trial, damping / 5
        else:
            damping = max(damping * 10, 1e-3)
    raise AssertionError("unreachable")
