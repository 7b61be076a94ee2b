"""What a calibration matches: order flow along recorded prices, or target statistics."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats, take
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import Module
from mfgjax.game import Game, factors
from mfgjax.market.built_in import KNOWN
from mfgjax.market.estimates import Estimate
from mfgjax.market.observed import rates_along
from mfgjax.market.replay import Seen, along, check_times
from mfgjax.market.request import NAMES, Request
from mfgjax.models import recorded
from mfgjax.solver import Equilibrium
from mfgjax.studies.study import Study

VAGUE = 100.0  # The standard deviation of a coordinate about which the data say nothing.
_EXACT = 1e-10  # A relative sum of squares below this counts as a perfect fit.


class Blocks(NamedTuple):
    """For each block of residuals r with Jacobian J: r'r, J'r and J'J."""

    squares: Any
    gradient: Any
    curvature: Any


class _Flows(Module):
    time: Float[Array, "T"]
    seen: Seen  # On each of N paths.
    values: Float[Array, "N T K"]
    impacted: bool = eqx.field(static=True)

    def predicted(self, eq: Equilibrium, study: Study, key: Array, steps: int) -> Array:
        return jax.vmap(lambda seen: along(eq, self.time, seen, self.impacted).rate)(self.seen)


class _BasketFlows(Module):
    time: Float[Array, "T"]
    seen: tuple[Seen, ...]  # Each factor, on each of N paths.
    values: Float[Array, "N T D K"]

    def predicted(self, eq: Equilibrium, study: Study, key: Array, steps: int) -> Array:
        return rates_along(eq._solution, self.time, self.seen).mT


class Targets(Module):
    places: Int[np.ndarray, "B"]  # Among the numbers of the request.
    values: Float[Array, "B"]

    def predicted(self, eq: Equilibrium, study: Study, key: Array, steps: int) -> Array:
        return Estimate.of(*study.sample(eq, key, steps)).value[self.places]


Observed = _Flows | _BasketFlows | Targets


class Data(NamedTuple):
    """What is to be matched, in B blocks: each population's order flow, or each target."""

    labels: list[str]
    request: Request  # The statistics that the predictions need.
    observed: Observed
    sizes: Float[np.ndarray, "B"]  # The sum of squares of each block's data.
    length: int  # Of a block.
    variances: Float[np.ndarray, "B"] | None  # None if they are to be estimated.

    def weigh(self, blocks: Blocks) -> tuple[float, np.ndarray]:
        """The negative log-likelihood, and each block's weight in it."""
        if self.variances is not None:
            return float(np.sum(blocks.squares / self.variances) / 2), 1 / self.variances
        squares = blocks.squares + _EXACT * self.sizes
        return float(self.length * np.sum(np.log(squares)) / 2), self.length / squares

    def quadratic(self, blocks: Blocks) -> tuple[float, np.ndarray, np.ndarray]:
        """That, its gradient and its curvature. A game with no equilibrium is infinitely bad."""
        identity = np.eye(blocks.gradient.shape[1])
        if not all(np.isfinite(part).all() for part in blocks):
            return np.inf, np.zeros(len(identity)), identity
        loss, weights = self.weigh(blocks)
        curvature = np.tensordot(weights, blocks.curvature, 1)
        floor = 1e-8 * np.trace(curvature) + 1 / VAGUE**2  # Some parameters change nothing.
        return loss, weights @ blocks.gradient, curvature + floor * identity


def of_flows(
    eq: Equilibrium, time: Any, price: Any, order_flow: Any, signal: Any, impacted: bool
) -> Data:
    game, read = eq.game, _basket_flows if eq.game.basket else _flows
    observed = read(eq, time, price, order_flow, signal, impacted)
    flow = np.asarray(observed.values).reshape(-1, game.size)
    sizes = np.maximum(np.sum(flow**2, axis=0), 1e-30)
    return Data(list(game.names), Request.of(game, NAMES), observed, sizes, len(flow), None)


def _flows(
    eq: Equilibrium, time: Any, price: Any, order_flow: Any, signal: Any, impacted: bool
) -> _Flows:
    time, price = checks.array("time", time), checks.array("price", price)
    if time.ndim != 1 or price.ndim not in (1, 2) or price.shape[-1] != len(time):
        raise InputError(f"price has shape {price.shape}, but needs one entry for each time")
    flow = checks.array("order_flow", order_flow, (*price.shape, eq.game.size))
    check_times(eq, time)
    flow = flow.reshape(-1, len(time), eq.game.size)
    recorded.require_changes(eq.game.market)
    seen = Seen.of(eq, price, signal, *price.shape)
    return _Flows(time, seen if price.ndim == 2 else take(seen, None), flow, impacted)


def _basket_flows(
    eq: Equilibrium, time: Any, price: Any, order_flow: Any, signal: Any, impacted: bool
) -> _BasketFlows:
    game, names, signal = eq.game, factors.names(eq.game), signal or {}
    if (
        impacted
        or not isinstance(signal, Mapping)
        or not isinstance(price, Mapping)
        or set(price) != set(names)
    ):
        raise InputError(
            "a basket's price and signal are dictionaries by factor, whose prices nobody's trades "
            f"move: give a price for each of {checks.show(names)}, and leave impacted out"
        )
    checks.known(signal, names, "signal", "factor")
    time = checks.array("time", time)
    flow = checks.rows("order_flow", order_flow, (time.size, game.size, *game.per_asset))
    if time.ndim != 1 or flow.ndim > 4:
        raise InputError(
            "time must be one list, and order_flow of shape (T, K, D) or (paths, T, K, D)"
        )
    check_times(eq, time)
    seen, shape = [], flow.shape[:-2]
    for name, view in zip(names, factors.views(game), strict=True):
        with checks.naming(f"factor {name!r}"):
            recorded.require_changes(view.market)
            signals = recorded.checked(view.market, signal.get(name), *shape)
            seen.append(Seen(checks.array("price", price[name], shape), signals))
    return _BasketFlows(time, *take((tuple(seen), flow.mT), None if flow.ndim == 3 else ...))


def of_targets(game: Game, targets: Mapping[str, Any]) -> Data:
    checks.known(targets, Request.of(game, KNOWN).labels(game), "targets", "statistic")
    request = Request.of(game, [label.split("[")[0] for label in targets])
    values, errors = [], []
    for label, target in targets.items():
        value, *error = np.atleast_1d(checks.array(label, target, (), (2,))).tolist()
        values.append(value)
        errors.append(error[0] if error else abs(value) / 100)
        if errors[-1] <= 0:
            raise InputError(f"the target {label} = {value:g} needs a positive standard error")
    places = np.array([request.labels(game).index(label) for label in targets])
    sizes = np.maximum(np.maximum(np.abs(values), errors) ** 2, 1e-30)
    observed = Targets(places, floats(values))
    return Data(list(targets), request, observed, sizes, 1, np.square(errors))
