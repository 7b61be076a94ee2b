"""The one loop over time that every simulation uses. Every array in it has the paths last."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import Scalar, T, floats, joined, row, take, where
from mfgjax.foundations.loops import scan_paths
from mfgjax.game import Parameters, State, factors
from mfgjax.linear import Mesh, Transition
from mfgjax.market.crowd import Crowd, Discretisation, G1Rows
from mfgjax.market.ledger import Ends
from mfgjax.models.base import Model
from mfgjax.solver import dynamics

#: For each factor, its regimes' probabilities if they are prescribed. It may be empty if none are.
Regimes = tuple[Float[Array, "*S J"] | None, ...]
_TOGETHER = 5  # Steps that share their kernels on a GPU.


class Measure(NamedTuple):
    """The models that draw each factor's paths, and the permanent impact that holds under them."""

    models: tuple[Model, ...]
    impact: Float[Array, "*K_or_DD"]

    @staticmethod
    def of(game: Parameters, k: int | None) -> "Measure":
        """A population's belief, or with None the truth."""
        views = factors.views(game)
        if k is None:
            return Measure(tuple(view.market for view in views), game.true_permanent_impact)
        return row(Measure(tuple(view.beliefs for view in views), game.permanent_impact), k)

    @staticmethod
    def every(game: Parameters) -> "Measure":
        """Every belief and then the truth, stacked."""
        impacts = jnp.concatenate([game.permanent_impact, game.true_permanent_impact[None]])
        models = (dynamics.with_observer(view, view.market).beliefs for view in factors.views(game))
        return Measure(tuple(models), impacts)


class Filtered(NamedTuple):
    """One factor on N paths."""

    price: Float[Array, "*V N"]
    memories: Float[Array, "*V K+1 J N"]  # Each population's filter, then the drawing model's.
    drift: Float[Array, "*V N"]  # As the drawing model filters it, or in a prescribed regime.
    observation: Float[Array, "*V O N"]  # Over the next step.


class Moment(NamedTuple):
    """N paths at one time, or at each of a mesh's visits."""

    price: Float[Array, "*V D N"]  # F, but for the part of a basket's that no factor explains.
    drift: Float[Array, "*V D N"]
    factors: tuple[Filtered, ...]
    crowd: Crowd
    log_likelihoods: Float[Array, "*V K N"]  # Of the path so far, less that under the first belief.
    #: Ones, with which a mean over the paths of a discrete model has unbiased derivatives.
    weight: Float[Array, "*V N"] | None


class Move(NamedTuple):
    """N paths over one step, or over each of a mesh's steps."""

    before: Moment
    after: Moment

    @staticmethod
    def of(visits: Moment) -> "Move":
        return Move(take(visits, slice(-1)), take(visits, slice(1, None)))

    @property
    def price(self) -> Ends:
        return Ends(self.before.price, self.after.price)

    @property
    def drift(self) -> Ends:
        return Ends(self.before.drift, self.after.drift)


def on_steps(game: Parameters, read: Callable[[Move, T], Any], visits: Moment, given: T) -> Any:
    """What is read from each step, with its row of `given`. A basket's amounts are large, so its
    steps are read in turn, and stay in the cache."""
    if not game.per_asset:
        return jax.vmap(read)(Move.of(visits), given)

    @jax.checkpoint  # pyright: ignore
    def one(step: tuple[Array, T]) -> Any:
        return read(Move(take(visits, step[0]), take(visits, step[0] + 1)), step[1])

    return jax.lax.map(one, (jnp.arange(len(visits.price) - 1), given))


def noise_size(game: Parameters) -> int:
    """Of all factors' steps. A basket that has none ignores its one number."""
    return sum(view.market.noise_size for view in factors.views(game)) or 1


def numbers_held(game: Parameters) -> int:
    """About how many a simulation holds for each path and visit, with its accounts."""
    return 4 * (game.size + len(game.resilience)) * game.asset_count + 3 * noise_size(game) + 3


class _Unimpacted(NamedTuple):
    """The factors and the filters, on which the crowd's trading has no effect."""

    everyone: tuple[State, ...]  # The drawing model filters with the populations, and comes last.
    log_likelihoods: Float[Array, "K N"]
    score: Float[Array, "N"]  # Zero, with the derivative of the path's own log-likelihood.


class _Visit(NamedTuple):
    """What the loop is given at one node."""

    g1: G1Rows
    #: The one that ends here. A basket's are too large to copy, so this is its position.
    transition: Transition | Int[Array, ""]
    length: Scalar  # Of the next step.
    regimes: Regimes  # Over that step,
    around: Regimes  # and over both steps that meet here.
    is_last: Bool[Array, ""]  # Of its level.


def _advance(
    view: Parameters,
    model: Model,
    quick: bool,
    now: State,
    visit: _Visit,
    factor: int,
    noise: Array,
) -> tuple[State, Filtered, Float[Array, "K N"], Float[Array, "N"]]:
    """One factor after the next step, and as it is now. Then that step's log-likelihood under each
    belief, less the first's; and under the measure that draws it."""
    t, h, regime, believed = visit.g1.t, visit.length, visit.regimes[factor], now.beliefs[-1]

    def on_paths(method: Callable) -> Callable:
        return dynamics.on_paths(functools.partial(method, t, h), now)

    # The model draws from its own filter's prediction, which keeps paths smooth in its prior.
    if regime is None:
        sample = on_paths(model._quick_sample if quick else model.sample)
        seen, in_regime = sample(now.price, now.beliefs[-1], noise), None
    else:
        both = regime, visit.around[factor]
        regime, believed = (jnp.repeat(x[:, None], len(now.price), axis=1) for x in both)  # pyright: ignore
        seen, in_regime = on_paths(model._in_regime)(now.price, regime, noise)

    later, each = dynamics.advance(dynamics.with_observer(view, model), t, h, now, seen)
    drift = dynamics.on_paths(functools.partial(model.drift, t), now)(now.price, believed)
    own = each[-1] if in_regime is None else in_regime
    return later, Filtered(now.price, now.beliefs, drift, seen), each[:-1] - each[0], own


def _visits(discretisation: Discretisation, mesh: Mesh, regimes: Regimes) -> _Visit:
    """At a level's first visit the crowd comes by a transition of no length. After its last, the
    price takes the first step again, which is thrown away."""
    arrival = np.where(mesh.visits > 0, np.arange(len(mesh.visits)), 0)
    departure = np.append(np.arange(len(mesh.starts)), 0)
    if discretisation.strategy.game.per_asset:
        transition = jnp.asarray(arrival - 1)
    else:
        transition = take(
            joined(take(discretisation.standing, None), discretisation.transitions), arrival
        )
    return _Visit(
        g1=take(discretisation.g1, mesh.visits),
        transition=transition,
        length=discretisation.transitions.length[departure],
        regimes=take(regimes, departure),
        around=jax.tree.map(functools.partial(_around, mesh), regimes),
        is_last=jnp.asarray(mesh.visits == mesh.steps),
    )


def _around(mesh: Mesh, values: Float[Array, "S J"]) -> Float[Array, "V J"]:
    """At each visit, the mean over its level's steps on either side."""
    lengths = (mesh.lengths * mesh.in_level.any(axis=0))[:, None]
    sums, totals = (
        jnp.pad(x, ((1, 0), (0, 0))) + jnp.pad(x, ((0, 1), (0, 0)))
        for x in (floats(lengths) * values, floats(lengths))
    )
    return sums / totals


def _arrival(discretisation: Discretisation, given: Transition | Int[Array, ""]) -> Transition:
    if isinstance(given, Transition):
        return given
    return where(given < 0, discretisation.standing, take(discretisation.transitions, given))


def _assets(
    game: Parameters, each: Sequence[Filtered], shape: tuple[int, int]
) -> tuple[Array, Array]:
    """F and its drift, at so many visits and paths."""
    if (basket := game.basket) is None:
        return each[0].price, each[0].drift
    drift = jnp.zeros((shape[0], game.asset_count, shape[1]))
    price = drift + basket.price[:, None]
    for factor, path in zip(basket.factors, each, strict=True):
        price += factor.exposure[:, None] * (path.price[:, None] - factor.model.price)
        drift += factor.exposure[:, None] * path.drift[:, None]
    return price, drift


def run(
    discretisation: Discretisation,
    mesh: Mesh,
    models: Sequence[Model],
    noise: Float[Array, "V W N"],
    inventory: Float[Array, "R D N"],
    *,
    regimes: Regimes = (),
    quick: bool = False,
) -> Moment:
    """Simulate N paths on every level of a mesh. What a caller does not use is never computed.

    Args:
        discretisation: The crowd's, on that mesh.
        mesh: The steps.
        models: They draw the factors.
        noise: Standard normal numbers, for the step after each visit.
        inventory: The crowd's, at the opening.
        regimes: Any that are prescribed, for each step.
        quick: Draws need be right only in expectation, to second order in the step.
    """
    strategy, paths = discretisation.strategy, noise.shape[-1]
    game, views = strategy.game, factors.views(strategy.game)
    openings = tuple(map(dynamics.opening, map(dynamics.with_observer, views, models)))
    everyone = jax.tree.map(lambda x: jnp.repeat(x[..., None], paths, axis=-1), openings)
    unimpacted = _Unimpacted(everyone, jnp.zeros((game.size, paths)), score=jnp.zeros(paths))
    first = unimpacted, strategy.idle(discretisation.standing, inventory)
    cuts = np.cumulative_sum(
        [model.noise_size for model in models], dtype=int, include_initial=True
    )

    @jax.checkpoint  # pyright: ignore
    def step(carry: tuple[_Unimpacted, Crowd], given: tuple[_Visit, Array]) -> tuple[tuple, tuple]:
        now, crowd = carry
        visit, noise = given

        # The crowd catches up with the market as it is now, and then the market moves on.
        states = [State(x.price, x.beliefs[:-1]) for x in now.everyone]
        crowd = strategy.after(crowd, _arrival(discretisation, visit.transition), visit.g1, states)
        moved, filtered, (_, log_likelihoods, score) = [], [], now
        for f, (view, model) in enumerate(zip(views, models, strict=True)):
            own = now.everyone[f], visit, f, noise[cuts[f] : cuts[f + 1]]
            later, seen, believed, drawn = _advance(view, model, quick, *own)
            moved.append(later)
            filtered.append(seen)
            log_likelihoods += believed
            score += drawn - jax.lax.stop_gradient(drawn) if model.discrete else 0.0
        later = _Unimpacted(tuple(moved), log_likelihoods, score), crowd
        weight = jnp.exp(now.score) if any(model.discrete for model in models) else None
        record = tuple(filtered), crowd, now.log_likelihoods, weight
        if len(mesh.levels) > 1:  # The next level starts from the opening.
            return where(visit.is_last, first, later), record
        return later, record

    visits = _visits(discretisation, mesh, regimes or (None,) * len(models))
    filtered, *rest = scan_paths(step, first, (visits, noise), _TOGETHER)[1]
    return Moment(*_assets(game, filtered, (len(noise), paths)), filtered, *rest)
