"""A game's time scales, from which default sizes follow whatever its units."""

import math

import jax
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import take
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.programs import on_host
from mfgjax.foundations.tracing import concrete, is_eager
from mfgjax.game import factors, filters, rules
from mfgjax.game.leaves import whole
from mfgjax.game.parameters import P, Pace, Parameters
from mfgjax.models import BUNDLED

LIMIT = 10_000  # On a rate times the horizon. Real scenarios stay under a few hundred.
CERTAINTIES, _LENIENCE = (8, 16, 256, 4096, 2**20), 1.4
#: Beliefs that learn more in a horizon count as certain. Polynomials in them would be unstable.
_MOST_LEARNING = 200
_FASTEST = 2.0**40
_SLACK = 1e-3  # In octaves: rounding must not lift a pace that is a power of two to the next.


def _in_numpy(game: P) -> P | None:
    game = with_fields(whole(game), _mobility=None)  # A device would have to finish it first.
    if is_eager():
        return on_host(game)
    leaves, structure = jax.tree.flatten(game)
    values = [concrete(leaf) for leaf in leaves]
    return None if any(x is None for x in values) else jax.tree.unflatten(structure, values)


def _cost(game: Parameters) -> np.ndarray:
    """Each population's temporary impact, when trading is cheapest."""
    crowd_cost = rules.own_share(game) * game.crowd_impact
    return np.asarray((game.temporary_impact + crowd_cost / 2) / game.liquidity.max())


def _against_cost(game: Parameters, matrices: Float[Array, "K D D"]) -> Float[np.ndarray, "K"]:
    """In a basket, the largest ratio of each to that impact, over all combinations of assets."""
    root = np.sqrt(game.liquidity.max(axis=0))
    costs = np.asarray(game.temporary_impact / np.outer(root, root), float)
    try:
        return np.array([_largest_ratio(*pair) for pair in zip(matrices, costs, strict=True)])
    except ValueError:  # A cost is not definite, or not finite.
        return np.zeros(game.size)


def _largest_ratio(matrix: Array, cost: np.ndarray) -> float:
    from scipy.linalg import eigvalsh  # Only baskets wait for it.

    return np.abs(eigvalsh(matrix, cost)).max()


def _impact(game: Parameters) -> float:
    """The rate at which impact pulls the crowd back."""
    shares, impact = game.agents / game.agents.sum(), game.transient_impact.sum(axis=0)
    if game.per_asset:
        return float(shares @ _against_cost(game, game.permanent_impact + impact) / 2)
    coupling = (game.permanent_impact + impact) * shares / (2 * _cost(game)[:, None])
    return np.max(np.abs(np.linalg.eigvals(coupling)))


def _urgency(game: Parameters) -> float:
    """An optimiser may have made a cost negative. The solve then says so."""
    if game.per_asset:
        return np.sqrt(_against_cost(game, game.running_penalty).max())
    return np.sqrt(np.max(np.abs(game.running_penalty / _cost(game))))


def _rates(view: Parameters) -> dict[str, float]:
    if type(view.market) not in BUNDLED.values():
        return {"the model's pace": view.market.pace()}
    keys = {"kappa", "generator", "signal_decay"} & set(view.market.parameters())
    return {x: max(np.abs(getattr(y, x)).max() for y in (view.market, view.beliefs)) for x in keys}


def check_units(given: Parameters) -> None:
    """Refuse a rate that is so fast for its horizon that their units probably differ.

    Impact and the speed of learning have no limit: they are large for a good reason when the
    temporary impact or sigma is tiny.
    """
    if (game := _in_numpy(given)) is None:
        return
    rates = {}
    for view in factors.views(game):
        for name, rate in _rates(view).items():
            rates[name] = max(rate, rates.get(name, 0.0))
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
    signal, certainties = 0.0, []
    for view in factors.views(game):
        beliefs = [take(view.beliefs, k) for k in range(game.size)]
        signal = max(signal, *(model.pace() for model in (view.market, *beliefs)))
        certainties.append(_rounded(_certainty(view, beliefs), CERTAINTIES[0]))
    rates = signal, _urgency(game), _impact(game) + np.max(game.resilience, initial=0)
    paces = map(_rounded, (float(rate * game.horizon) for rate in rates), Pace()[:3])
    return Pace(*paces, certainty=tuple(certainties) if game.basket else certainties[0])


def _rounded(pace: float, least: int) -> int:
    return 2 ** math.ceil(math.log2(np.clip(pace, least, _FASTEST)) - _SLACK)


def least(game: Parameters) -> Pace:
    """For a game whose values were never known."""
    return Pace(certainty=CERTAINTIES[:1] * len(game._factors)) if game.basket else Pace()
