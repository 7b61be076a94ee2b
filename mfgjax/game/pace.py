"""A game's time scales, from which default sizes follow whatever its units."""

import math

import jax
import numpy as np

from mfgjax.foundations.arrays import take
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.programs import on_host
from mfgjax.foundations.tracing import concrete, is_eager
from mfgjax.game import filters, rules
from mfgjax.game.parameters import P, Pace, Parameters
from mfgjax.models import BUNDLED

LIMIT = 10_000  # On a rate times the horizon. Real scenarios stay under a few hundred.
CERTAINTIES, _LENIENCE = (8, 16, 256, 4096, 2**20), 1.4
#: Beliefs that learn more in a horizon count as certain. Polynomials in them would be unstable.
_MOST_LEARNING = 200
_FASTEST = 2.0**40
_SLACK = 1e-3  # In octaves: rounding must not lift a pace that is a power of two to the next.


def _in_numpy(game: P) -> P | None:
    if is_eager():
        return on_host(game)
    leaves, structure = jax.tree.flatten(game)
    values = [concrete(leaf) for leaf in leaves]
    return None if any(x is None for x in values) else jax.tree.unflatten(structure, values)


def _cost(game: Parameters) -> np.ndarray:
    """Each population's temporary impact, when trading is cheapest."""
    crowd_cost = rules.own_share(game) * game.crowd_impact
    return np.asarray((game.temporary_impact + crowd_cost / 2) / game.liquidity.max())


def _urgency(game: Parameters) -> float:
    """An optimiser may have made a cost negative. The solve then says so."""
    return np.sqrt(np.max(np.abs(game.running_penalty / _cost(game))))


def check_units(given: Parameters) -> None:
    """Refuse a rate that is so fast for its horizon that their units probably differ.

    Impact and the speed of learning have no limit: they are large for a good reason when the
    temporary impact or sigma is tiny.
    """
    if (game := _in_numpy(given)) is None:
        return
    rates = {}
    if type(game.market) in BUNDLED.values():
        for key in {"kappa", "generator", "signal_decay"} & set(game.market.parameters()):
            rates[key] = max(np.abs(getattr(x, key)).max() for x in (game.market, game.beliefs))
    else:
        rates["the model's pace"] = game.market.pace()
    rates["sqrt(running_penalty / temporary_impact)"] = _urgency(game)
    fast = {name: x for name, x in sorted(rates.items()) if x * game.horizon > LIMIT}
    if fast:
        listed = ", ".join(f"{name} reaches {rate:.3g}" for name, rate in fast.items())
        raise InputError(
            f"horizon = {game.horizon:g} is too long for the game's rates: {listed}, and a rate "
            f"times the horizon may be at most {LIMIT:,}. Check that they are in the same units of "
            "time; if they are, give the solver's steps yourself, as in LSMC(steps=...) or [solver]"
        )


def _certainty(game: Parameters, beliefs: list) -> float:
    """One of the `CERTAINTIES`, which are few so that many games share a program."""
    if not filters.are_few_and_switch(game):
        return 0.0
    if max(belief._learning() for belief in beliefs) * game.horizon > _MOST_LEARNING:
        return CERTAINTIES[-1]
    each = [1 / belief._margins(game.horizon) for belief in beliefs]
    odds = max(max(x.max(), np.sqrt(2 * x.prod())) for x in each)  # Long both ways counts more.
    return next((x for x in CERTAINTIES if odds <= _LENIENCE * x), CERTAINTIES[-1])


def pace_of(given: Parameters) -> Pace | None:
    """The pace of a game's present values, or None if any is traced."""
    if (game := _in_numpy(given)) is None:
        return None
    models = [game.market, *(take(game.beliefs, k) for k in range(game.size))]
    shares, a = game.agents / game.agents.sum(), _cost(game)
    coupling = (game.permanent_impact + game.transient_impact.sum()) * shares / (2 * a[:, None])
    rates = (
        max(model.pace() for model in models),
        _urgency(game),
        np.max(np.abs(np.linalg.eigvals(coupling))) + np.max(game.resilience, initial=0),
    )
    paces = [*(float(rate * game.horizon) for rate in rates), _certainty(game, models[1:])]
    paces = np.clip(paces, Pace(), _FASTEST)
    return Pace(*(2 ** math.ceil(math.log2(pace) - _SLACK) for pace in paces))
