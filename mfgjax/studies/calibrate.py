"""Parameters from order flow, or from target statistics."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks, progress as bars
from mfgjax.foundations.arrays import floats
from mfgjax.foundations.errors import AccuracyWarning, InputError, SolverError
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.seeds import random_key
from mfgjax.foundations.tables import LEGEND, Part, Table, with_errors
from mfgjax.game import Game
from mfgjax.game.editing import unlabelled
from mfgjax.market import stepping
from mfgjax.market.estimates import Estimate
from mfgjax.solver import Equilibrium, solve
from mfgjax.solver.driver import Choice
from mfgjax.studies import parameters as named
from mfgjax.studies.coordinates import Coordinates
from mfgjax.studies.observations import VAGUE, Blocks, Data, Observed, Targets, of_flows, of_targets
from mfgjax.studies.study import Study

_SOLVER_ERROR = 1e-3  # An effect on the predictions that is smaller than this identifies nothing.
_LONGEST_STEP = 1.5  # In the coordinates.
#: A fit has converged if Newton's step would gain less than the first in twice the log-likelihood,
#: or is shorter than the second.
_LEAST_GAIN, _LEAST_STEP = 1e-3, 1e-6
_MISSED = 5  # A target that is this many standard errors away has not been met.


@dataclasses.dataclass(frozen=True, repr=False)
class Calibration(Printed):
    """The result of `calibrate`.

    Attributes:
        game: The game at the estimates.
        value: The estimates, by the parameters' labels.
        standard_error: Each estimate's standard error, which is infinite if it is unidentified.
        unidentified: The parameters that the data leave free by more than a factor of e, alone
            or together with others.
        converged: Whether no further step would improve the fit.
        iterations: How many iterations were used.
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
            f"The data cannot identify: {', '.join(self.unidentified)}."
            if self.unidentified
            else "",
        ]

    def _tables(self) -> Tables:
        return {"estimates": self._estimates}

    def _estimates(self) -> Table:
        return {
            "parameter": list(self.value),
            "estimate": list(self.value.values()),
            "standard_error": list(self.standard_error.values()),
        }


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
    method: Choice = None,
    iterations: int = 60,
    progress: bool | None = None,
    signal: Any = None,
) -> Calibration:
    """Fit parameters by least squares, starting from their values in `game`.

    Give either `time`, `price` and `order_flow`, or `targets`. Order flow is taken to be the
    equilibrium's rate along the prices plus independent noise, of unknown size for each
    population. The search is in the coordinates of `unconstrained`.

    Args:
        game: The game, with starting values.
        parameters: The parameters to fit, named as in `sensitivity`. A name with no index frees
            each of its entries.
        key: Seeds the solver, and the paths for targets.
        time: (T,) times from 0, in the game's units.
        price: (T,) or (paths, T) prices. A basket takes a dictionary with each factor's.
        order_flow: (T, K) or (paths, T, K) mean trading rates. A basket's have a last axis of D.
        impacted: Whether the prices already hold the populations' impact, as in `replay`.
        targets: Labels such as "price_std" or "opening_rate[sellers]", each with a value or a
            (value, standard error) pair. The default error is 1% of the value.
        tied: Names whose entries are all to take one value, such as "permanent_impact".
        paths: Simulated paths, for targets.
        steps: Simulated steps in time, for targets.
        method: As in `solve`.
        iterations: The most iterations to use.
        progress: Whether to show a bar on standard error. By default it comes after 3 seconds.
        signal: (T, S) or (paths, T, S), with the prices, if the model observes S signals. A
            basket takes a dictionary by factor.

    Returns:
        A `Calibration`. If it has not converged, or misses a target, there is an `AccuracyWarning`.

    Raises:
        InputError: An argument cannot be used, or a parameter starts on the edge of its range.
        SolverError: The starting game has no equilibrium, or gives no finite prediction.

    Example:
        >>> import mfgjax
        >>> game = mfgjax.load("market")
        >>> targets = {"opening_rate[sellers]": (-1500, 1)}
        >>> found = mfgjax.calibrate(game, ["inventory_mean[sellers]"], key=0, targets=targets)
        >>> round(found.value["inventory_mean[sellers]"])
        127
    """
    key = random_key(key)
    steps = None if steps is None else checks.count("steps", steps)
    iterations = checks.count("iterations", iterations, 1, 100_000)
    chosen = named.expand(game, parameters) if parameters or not tied else []
    chosen += [named.one(game, name) for name in ([tied] if isinstance(tied, str) else tied)]
    flows = time, price, order_flow
    if any((x is None) == (targets is None) for x in flows):
        raise InputError("give either time, price and order_flow, or targets")
    coordinates = Coordinates.of(game, named.continuous(game, chosen))
    coordinates.require_inside(game)
    game = named.freed(game, chosen)
    eq = solve(game, key=key, method=method)
    data = of_flows(eq, *flows, signal, impacted) if targets is None else of_targets(game, targets)
    is_simulated = targets is not None and data.request.built_in.names != ("opening_rate",)

    x, used = np.zeros(len(coordinates.parameters)), 0
    with bars.bar("calibration", None, progress) as bar:
        for last_round in (False, True):
            study = Study.of(eq, data.request, paths)
            used_steps = steps or (_simulated(eq, key, study, None)[1] if is_simulated else 1)
            start = with_fields(game, pace=eq.game.pace)
            fixed = unlabelled(start), key, data.observed, coordinates, study, used_steps
            x, blocks, converged, taken = _minimise(fixed, data, x, iterations - used, bar.update)
            used += taken
            # Far from its start, the game may need other sizes: if so, go on with those.
            eq = solve(coordinates.game(start, floats(x)), key=key, method=method)
            if last_round or eq._methods == study.methods:
                break

    if is_simulated and isinstance(data.observed, Targets) and data.variances is not None:
        chance, _ = _simulated(eq, key, study, used_steps)
        data = data._replace(variances=data.variances + chance[data.observed.places] ** 2)
    _warn(data, blocks, converged, used)
    misfit = dict(zip(data.labels, np.sqrt(blocks.squares / data.sizes).tolist(), strict=True))
    return Calibration(
        eq.game, *_estimates(game, coordinates, x, data, blocks), converged, used, misfit
    )


def _simulated(
    eq: Equilibrium, key: Array, study: Study, steps: int | None
) -> tuple[Float[np.ndarray, "S"], int]:
    """The statistics' errors, and the steps that they took. It warns if those were too long."""

    def run(steps: int) -> tuple[tuple[np.ndarray, int], dict[str, Array]]:
        found = Estimate.of(*study.sample(eq, key, steps))
        errors = np.hypot(found.standard_error, found.step_error)
        return (errors, steps), study.request.split(found.excess)

    return stepping.judged(eq, steps, study.request.usual_steps(eq.game), run)[0]


def _estimates(
    game: Game, coordinates: Coordinates, x: np.ndarray, data: Data, blocks: Blocks
) -> tuple[dict[str, float], dict[str, float], list[str]]:
    """The values, their standard errors, and those that the data do not identify."""
    vague = np.eye(len(x)) / VAGUE**2
    covariance = np.linalg.inv(np.tensordot(data.weigh(blocks)[1], blocks.curvature, 1) + vague)
    resolved = np.tensordot(1 / data.sizes, blocks.curvature, 1) / _SOLVER_ERROR**2
    free = np.maximum(np.diag(covariance), np.diag(np.linalg.inv(resolved + vague))) > 1
    values, slopes = jax.device_get(_with_slopes(coordinates, unlabelled(game), floats(x)))
    errors = np.where(free, np.inf, np.sqrt(np.diag(slopes @ covariance @ slopes.T)))

    def labelled(values: Any) -> dict[str, float]:
        return {p.label: float(v) for p, v in zip(coordinates.parameters, values, strict=True)}

    unidentified = [label for label, flag in labelled(free).items() if flag]
    return labelled(values), labelled(errors), unidentified


@compiled("coordinates")
def _with_slopes(
    coordinates: Coordinates, game: Game, x: Float[Array, "P"]
) -> tuple[Float[Array, "P"], Float[Array, "P P"]]:
    slopes, values = jax.jacfwd(lambda x: (coordinates.values(game, x),) * 2, has_aux=True)(x)
    return values, slopes


def _warn(data: Data, blocks: Blocks, converged: bool, used: int) -> None:
    if not converged:
        message = f"calibration did not converge in {used} iterations: allow more, or start closer"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    elif data.variances is not None and np.any(blocks.squares > _MISSED**2 * data.variances):
        message = "no values of these parameters meet the targets: see misfit, and free others"
        warnings.warn(message, AccuracyWarning, stacklevel=3)


@compiled("coordinates", "study", "steps")
def _blocks(
    x: Float[Array, "P"],
    game: Game,
    key: Array,
    observed: Observed,
    coordinates: Coordinates,
    study: Study,
    steps: int,
) -> Blocks:
    def residuals(x: Array) -> tuple[Float[Array, "N B"], Float[Array, "N B"]]:
        eq = study.solve(coordinates.game(game, x), key)
        missed = observed.predicted(eq, study, key, steps) - observed.values
        missed = missed.reshape(-1, missed.shape[-1])
        return missed, missed

    jacobian, r = jax.jacfwd(residuals, has_aux=True)(x)
    curvature = jnp.einsum("nbp,nbq->bpq", jacobian, jacobian)
    return Blocks(jnp.sum(r**2, axis=0), jnp.einsum("nbp,nb->bp", jacobian, r), curvature)


def _minimise(
    fixed: tuple, data: Data, x: np.ndarray, iterations: int, done: Callable[[], object]
) -> tuple[np.ndarray, Blocks, bool, int]:
    """Gauss-Newton steps within a trust region. `fixed` holds the other arguments of `_blocks`."""
    from scipy.optimize import minimize  # Any figure imports this file, and need not wait.

    @functools.cache
    def blocks_at(*x: float) -> Blocks:
        done()
        return Blocks._make(np.asarray(part, float) for part in _blocks(floats(x), *fixed))

    def has_converged(x: np.ndarray) -> bool:
        _, gradient, curvature = data.quadratic(blocks_at(*x))
        newton = np.linalg.solve(curvature, gradient)
        return bool(gradient @ newton < _LEAST_GAIN or np.max(np.abs(newton)) < _LEAST_STEP)

    def stop_if_converged(x: np.ndarray) -> None:
        if has_converged(x):
            raise StopIteration

    if np.isinf(data.quadratic(blocks_at(*x))[0]):
        raise SolverError("the starting game gives no finite prediction for these data")
    if has_converged(x) or not iterations:
        return x, blocks_at(*x), has_converged(x), 0
    found = minimize(
        lambda x: data.quadratic(blocks_at(*x))[:2],
        x,
        method="trust-exact",
        jac=True,
        hess=lambda x: data.quadratic(blocks_at(*x))[2],
        callback=stop_if_converged,
        options={"maxiter": iterations, "gtol": 0, "max_trust_radius": _LONGEST_STEP},
    )
    return found.x, blocks_at(*found.x), has_converged(found.x), found.nit
