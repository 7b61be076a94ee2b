"""The one loop over time that every simulation uses. Every array in it has the paths last."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, joined, row, take, where
from mfgjax.foundations.loops import scan_paths
from mfgjax.game import Parameters, State
from mfgjax.linear import Mesh, Transition
from mfgjax.market.crowd import Crowd, Timetable
from mfgjax.market.ledger import Ends
from mfgjax.models.base import Model
from mfgjax.solver import dynamics
from mfgjax.solver.table import G1Row

_TOGETHER = 5  # Steps that share their kernels on a GPU.


class Measure(NamedTuple):
    """The model that draws the paths, and the permanent impact that holds under it."""

    model: Model
    impact: Float[Array, "K"]

    @staticmethod
    def of(game: Parameters, k: int | None) -> "Measure":
        """A population's belief, or with None the truth."""
        if k is None:
            return Measure(game.market, game.true_permanent_impact)
        return row(Measure(game.beliefs, game.permanent_impact), k)

    @staticmethod
    def every(game: Parameters) -> "Measure":
        """Every belief and then the truth, stacked."""
        impacts = jnp.concatenate([game.permanent_impact, game.true_permanent_impact[None]])
        return Measure(dynamics.with_observer(game, game.market).beliefs, impacts)


class Moment(NamedTuple):
    """N paths at one time, or at each of a mesh's visits."""

    price: Float[Array, "*V N"]  # F.
    memories: Float[Array, "*V K+1 D N"]  # Each population's filter, then the drawing model's.
    drift: Float[Array, "*V N"]  # As the drawing model filters it.
    crowd: Crowd
    log_likelihoods: Float[Array, "*V K N"]  # Of the path so far, less that under the first belief.
    #: Ones, with which a mean over the paths of a discrete model has unbiased derivatives.
    weight: Float[Array, "*V N"] | None
    observation: Float[Array, "*V O N"]  # Over the next step.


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


def numbers_held(game: Parameters) -> int:
    """About how many a simulation holds for each path and visit, with its accounts."""
    return 4 * (game.size + len(game.resilience)) + 3 * game.market.noise_size + 3


class _Unimpacted(NamedTuple):
    """The price and the filters, on which the crowd's trading has no effect."""

    everyone: State  # The drawing model filters along with the populations, and comes last.
    log_likelihoods: Float[Array, "K N"]
    score: Float[Array, "N"]  # Zero, with the derivative of the path's own log-likelihood.


class _Visit(NamedTuple):
    """What the loop is given at one node."""

    g1: G1Row
    transition: Transition  # The one that ends here.
    length: Scalar  # Of the next step.
    regime: Float[Array, "J"] | None  # Its probabilities, if the regime is prescribed.
    is_last: Bool[Array, ""]  # Of its level.


def _advance(
    game: Parameters, model: Model, quick: bool, now: _Unimpacted, visit: _Visit, noise: Array
) -> tuple[_Unimpacted, Float[Array, "O N"]]:
    """The price and the filters after the next step, and the observation that takes them there."""
    t, h = visit.g1.t, visit.length
    price = now.everyone.price

    def on_paths(method: Callable) -> Callable:
        return dynamics.on_paths(functools.partial(method, t, h), now.everyone)

    # The model draws from its own filter's prediction, which keeps paths smooth in its prior.
    if visit.regime is None:
        sample = on_paths(model._quick_sample if quick else model.sample)
        seen = sample(price, now.everyone.beliefs[-1], noise)
        in_regime = None
    else:
        regime = jnp.repeat(visit.regime[:, None], len(price), axis=1)
        seen, in_regime = on_paths(model._in_regime)(price, regime, noise)

    everyone, each = dynamics.advance(dynamics.with_observer(game, model), t, h, now.everyone, seen)
    own = each[-1] if in_regime is None else in_regime
    log_likelihoods = now.log_likelihoods + each[:-1] - each[0]
    score = now.score + own - jax.lax.stop_gradient(own)
    return _Unimpacted(everyone, log_likelihoods, score), seen


def _visits(timetable: Timetable, mesh: Mesh, regimes: Float[Array, "S J"] | None) -> _Visit:
    """At a level's first visit the crowd comes by a transition of no length. After its last, the
    price takes the first step again, which is thrown away."""
    arrival = np.where(mesh.visits > 0, np.arange(len(mesh.visits)), 0)
    departure = np.append(np.arange(len(mesh.starts)), 0)
    return _Visit(
        g1=take(timetable.g1, mesh.visits),
        transition=take(joined(take(timetable.standing, None), timetable.transitions), arrival),
        length=timetable.transitions.length[departure],
        regime=take(regimes, departure),
        is_last=jnp.asarray(mesh.visits == mesh.steps),
    )


def run(
    timetable: Timetable,
    mesh: Mesh,
    model: Model,
    noise: Float[Array, "V W N"],
    inventory: Float[Array, "R N"],
    *,
    regimes: Float[Array, "S J"] | None = None,
    quick: bool = False,
) -> Moment:
    """Simulate N paths on every level of a mesh. What a caller does not use is never computed.

    Args:
        timetable: The crowd's, on that mesh.
        mesh: The steps.
        model: It draws the prices.
        noise: Standard normal numbers, for the step after each visit.
        inventory: The crowd's, at the opening.
        regimes: The regime's probabilities during each step, if they are prescribed.
        quick: Draws need be right only in expectation, to second order in the step.
    """
    strategy = timetable.strategy
    game = strategy.game
    paths = noise.shape[-1]
    opening = dynamics.opening(dynamics.with_observer(game, model))
    everyone = jax.tree.map(lambda x: jnp.repeat(x[..., None], paths, axis=-1), opening)
    unimpacted = _Unimpacted(everyone, jnp.zeros((game.size, paths)), score=jnp.zeros(paths))
    first = unimpacted, strategy.idle(inventory)

    @jax.checkpoint  # pyright: ignore
    def step(carry: tuple[_Unimpacted, Crowd], given: tuple[_Visit, Array]) -> tuple[tuple, Moment]:
        now, crowd = carry
        visit, noise = given
        price, memories = now.everyone.price, now.everyone.beliefs

        # The crowd catches up with the market as it is now, and then the market moves on.
        crowd = strategy.after(crowd, visit.transition, visit.g1, State(price, memories[:-1]))
        later, seen = _advance(game, model, quick, now, visit, noise)
        drift = dynamics.on_paths(functools.partial(model.drift, visit.g1.t), now.everyone)
        moment = Moment(
            price=price,
            memories=memories,
            drift=drift(price, memories[-1]),
            crowd=crowd,
            log_likelihoods=now.log_likelihoods,
            weight=jnp.exp(now.score) if model.discrete else None,
            observation=seen,
        )
        if len(mesh.levels) > 1:  # The next level starts from the opening.
            return where(visit.is_last, first, (later, crowd)), moment
        return (later, crowd), moment

    return scan_paths(step, first, (_visits(timetable, mesh, regimes), noise), _TOGETHER)[1]
