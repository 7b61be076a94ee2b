"""The games that the tests and benchmarks share, and their reference answers."""

import json
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mfgjax
from mfgjax.foundations.modules import with_fields
from mfgjax.io.scenario import _parse

DATA = Path(__file__).parent / "data"
REFERENCE = json.loads((DATA / "values.json").read_text())
REFERENCE_GAMES = ("consensus", "market", "asymmetric", "disagreement")


def load(name):
    """Test games of two populations all get the same names."""
    path = DATA / f"{name}.toml"
    game = mfgjax.load(path if path.exists() else name)
    return with_fields(game, names=("sellers", "speculators")) if game.size == 2 else game


def crowd(priors, *, levels=None, generator=None, beliefs=None, permanent_impact=2e-3, **market):
    """A regime-ou game of any size, with costs that differ between its populations."""
    regimes = len(priors[0])
    if generator is None:
        generator = (np.ones((regimes, regimes)) - regimes * np.eye(regimes)) / max(regimes - 1, 1)
    model = mfgjax.RegimeOU(
        **{"price": 5.0, "kappa": 4.0, "sigma": 0.2, "prior": np.ones(regimes) / regimes} | market,
        levels=np.linspace(4.93, 5.06, regimes) if levels is None else levels,
        generator=generator,
    )
    populations = [
        mfgjax.Population(
            f"group {k}",
            agents=10 + 5 * k,
            temporary_impact=1e-4 * (1 + k % 3),
            running_penalty=(1e-2, 0, 1e-3)[k % 3],
            terminal_penalty=(10, 0.01)[k % 2],
            inventory_mean=50 - 30 * k,
            inventory_std=20,
            belief={"prior": prior} | (beliefs[k] if beliefs else {}),
        )
        for k, prior in enumerate(priors)
    ]
    return mfgjax.Game(1.0, model, populations, permanent_impact)


def five_by_three():
    return crowd(
        [[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8], [0.3, 0.4, 0.3], [0.45, 0.1, 0.45]]
    )


class Case(NamedTuple):
    """A game, and g1 or the rates on 40 states at each of several times. `doubt` is their change
    on a coarser grid."""

    label: str
    game: mfgjax.Game
    states: tuple
    quantity: str
    exact: np.ndarray
    doubt: float

    def error(self, eq):
        at = {"g1": g1_at, "rates": rates_at}[self.quantity]
        return relative_error(np.asarray(at(eq, *self.states)), self.exact)


def _cases(file, quantity):
    def case(seed, kind, doubt, scenario):
        *states, exact = (data[f"{seed}.{x}"] for x in ("times", "prices", "beliefs", quantity))
        return Case(f"{seed}: {kind}", _parse(scenario).game, tuple(states), quantity, exact, doubt)

    with np.load(DATA / file) as data:
        return [case(**entry) for entry in json.loads(str(data["games"]))]


def random_games():
    """Costs, priors and dynamics are drawn at random, for each kind of game in turn."""
    return _cases("random-games.npz", "g1")


def wider_games():
    """The same, with finite players, M decays, L slices of liquidity and exact liquidation."""
    return _cases("wider-games.npz", "rates")


def _on_states(function, *given):
    each = jax.vmap(lambda t, price, belief: function(t, mfgjax.State(price, belief)), (None, 0, 0))
    return jax.lax.map(lambda row: each(*row), given)


@jax.jit
def g1_at(eq, times, prices, beliefs):
    """g1 at every time, for that time's states."""
    return _on_states(eq.g1, times, prices, beliefs)


@jax.jit
def rates_at(eq, times, prices, beliefs):
    """With no inventory or displacement, which leaves the signal's part."""
    flat = np.zeros(eq.game.size)
    return _on_states(lambda t, state: eq.rate(t, state, flat), times, prices, beliefs)


def reference_states(name):
    """Times, prices, beliefs and g1. The opening state is repeated to match the other times."""
    rows = REFERENCE["solution"][name]
    columns = (
        np.array([np.array(row[key])[np.arange(40) % len(row[key])] for row in rows])
        for key in ("price", "beliefs", "g1")
    )
    return np.array([row["t"] for row in rows]), *columns


def relative_error(found, exact):
    """The paper's measure, at its worst time and population."""
    return float(np.max(np.mean(np.abs(found - exact), axis=1) / np.mean(np.abs(exact), axis=1)))


def reference_error(eq, name):
    *states, exact = reference_states(name)
    return relative_error(np.asarray(g1_at(eq, *(jnp.asarray(x, float) for x in states))), exact)


def to_the_bit(one, other):
    """For two programs that do the same sums. A GPU may do them in another order."""
    one, other = np.asarray(one), np.asarray(other)
    if jax.default_backend() == "cpu" or other.dtype.kind != "f":
        np.testing.assert_array_equal(one, other)
    else:
        size = np.abs(other[np.isfinite(other)]).max(initial=0)
        np.testing.assert_allclose(one, other, rtol=0, atol=np.finfo(other.dtype).eps ** 0.5 * size)


def same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    jax.tree.map(to_the_bit, one, other)


def same_when_reopened(opened, eq):
    """What a file holds comes back to the bit. The flows are worked out again, by a program that
    may round otherwise than the solve's."""
    same(*(with_fields(x, _flows=None, _distances=None) for x in (opened, eq)))
    for one, other in zip(
        *(jax.tree.leaves((x._flows, x._distances)) for x in (opened, eq)), strict=True
    ):
        size = np.abs(np.nan_to_num(other, posinf=0, neginf=0)).max(initial=0)
        np.testing.assert_allclose(one, other, rtol=0, atol=1e-12 * size)


class Moments(NamedTuple):
    """A game's statistics from the law of its state on a grid, with no simulation. `doubt` is their
    change on a coarser grid, and `derivative` holds central differences for some of the games."""

    kind: str
    game: mfgjax.Game
    value: dict
    doubt: dict
    derivative: dict


def moment_games():
    """Drawn at random: each model, strong impact, the wider game and other units."""
    return [
        Moments(
            row["kind"],
            _parse(row["scenario"]).game,
            row["value"],
            row["doubt"],
            row.get("derivative", {}),
        )
        for row in json.loads((DATA / "moments.json").read_text())
    ]


def slope_games(kind):
    """By name, a game and points at which the opening rates' derivatives are known from a PDE.

    "switching": at each population's probability of the `high` regime, the `first` and `second`
    derivatives in those two and in a factor on lambda, with the `doubt` of the second.
    "no switching": at the `priors`, the `first` derivative as each belief moves to each regime.
    "zero rate": at `high`, the `slope` in a rate of leaving the first regime, which is zero.
    """
    rows = json.loads((DATA / "slopes.json").read_text())[kind]
    return {row["name"]: (_parse(row["scenario"]).game, row["points"]) for row in rows}


def two_regimes(high):
    """Priors with these probabilities of the second regime."""
    return jnp.stack([1 - jnp.asarray(high, float), jnp.asarray(high, float)], axis=1)


def opening_rates(game, **options):
    return mfgjax.solve(game, **options).rate(0.0, game.state(), game.inventory_mean)
