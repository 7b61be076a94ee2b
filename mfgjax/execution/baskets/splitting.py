"""The program of a basket's plan, by the alternating direction method of multipliers.

On each path it finds the trades x, for D names in N cells of time, that minimise

    x' H x / 2 + linear x + the cost of each trade by itself,

within bounds, and with each name's sum given. One copy of the trades bears H and the sums. The
other bears the costs and the bounds, entry by entry. They are drawn together by a *pull*, which is
one weight for a name times one for a cell. The first copy's equations then fall apart into modes of
time, and Woodbury's identity solves each in the few dimensions of the risk's factors.

It stops on a duality gap, so its distance from the optimum is proven.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.errors import SolverError
from mfgjax.foundations.programs import compiled
from mfgjax.game.factored import Factored

Trades = Float[np.ndarray, "P D N"] | Any  # Within a round, they are JAX's.
_ROUNDS = 12  # Between looks at the gap.
_TUNED_LOOKS, _MOST_LOOKS = 200, 2_000  # After the first many, the pull stays as it is.
_ALIKE_LOOKS = 8  # After so many, each name may have a stiffness of its own.
_STIFFNESS, _BALANCE = 6.0, 0.3  # Found by trial, over urgencies to 50 and exponents of 0.1 to 3.
_STIFFNESSES = 1e-3, 1e12
_LEAST_PACE = 1e-3  # From which Newton's method starts.
_RELAXATION = 1.7
_OVER_THE_REST = 2.0  # The pull is at least so many times the curvature that is only linearised.
_FAINT = 1e-6  # Of the cost of steady trades. A gap is measured against no less.
_TINY = 1e-300


class Term(NamedTuple):
    """A part of H: a matrix over the names times one over the cells, between two scalings."""

    by_name: Factored
    by_cell: Float[np.ndarray, "N N"]
    scale: Float[np.ndarray, "D N"] | float = 1.0  # Only where `by_cell` is diagonal.

    def times(self, x: Trades) -> Trades:
        return self.scale * (self.by_name @ (self.scale * x)) @ self.by_cell  # pyright: ignore

    def against(self, by_cell: Float[np.ndarray, "N"]) -> Float[np.ndarray, "D"]:
        """Weights for the names, with which the pull is at least this term's curvature."""
        diagonal, loadings = vars(self.by_name).values()
        sizes = np.sum(loadings**2, axis=1)
        unit = loadings / np.sqrt(sizes + _TINY)[:, None]
        of_names = diagonal + sizes * np.linalg.eigvalsh(unit.T @ unit).max(initial=0)
        scale = np.broadcast_to(self.scale, (len(sizes), len(by_cell))) / np.sqrt(by_cell)
        if np.ndim(self.scale):
            return of_names * np.max(scale**2 * np.diag(self.by_cell), axis=1)
        return of_names * np.linalg.eigvalsh(self.by_cell * np.outer(scale[0], scale[0]))[-1]


class Costs(NamedTuple):
    """A trade x between `low` and `high` costs premium |x| |x / steady|^exponent + toll |x|."""

    premium: Float[np.ndarray, "D 1"]
    steady: Float[np.ndarray, "D N"]
    exponent: Float[np.ndarray, "N"]
    toll: Float[np.ndarray, "D N"]
    low: Trades
    high: Trades


class BasketProgram(NamedTuple):
    risk: Term  # The part of H that is solved for exactly. It has no scale.
    rest: tuple[Term, ...]  # These are linearised in each round.
    costs: Costs
    linear: Trades
    total: Float[np.ndarray, "P D"]
    is_free: Bool[np.ndarray, "N"]  # In any other cell, `low` is `high`.
    is_traded: Bool[np.ndarray, "N"]  # Those that are free, and whose `steady` is a usual trade.

    def padded(self, cells: int) -> "BasketProgram":
        """With idle cells in front, so that one compiled program serves all day."""
        extra = cells - len(self.is_free)

        def pad(values: Any, fill: float = 0, axes: int = 1) -> Any:
            if np.ndim(values) == 0 or not extra:
                return values
            widths = [(0, 0)] * (np.ndim(values) - axes) + [(extra, 0)] * axes
            return np.pad(values, widths, constant_values=fill)

        risk, *rest = (Term(x, pad(y, axes=2), pad(z)) for x, y, z in (self.risk, *self.rest))
        premium, steady, exponent, *others = self.costs
        costs = Costs(premium, pad(steady, 1), pad(exponent, 1), *map(pad, others))
        masks = pad(self.is_free), pad(self.is_traded)
        return BasketProgram(risk, tuple(rest), costs, pad(self.linear), self.total, *masks)

    def curved(self, x: Trades) -> Trades:
        """H x."""
        return sum((term.times(x) for term in self.rest), self.risk.times(x))  # pyright: ignore


class Start(NamedTuple):
    """Where one search ended, and a like one may begin."""

    pace: Trades  # Over the steady trades.
    margin: Trades  # What one more share is worth in each cell. It is the cost's slope, if inside.
    stiffness: Any  # The pull, over the curvature of a steady trade's cost.

    def shifted(self, pace: Trades, premium: Float[np.ndarray, "D 1"]) -> "Start":
        """By so much more pace, and what the linear cost adds to the margin for it."""
        return Start(self.pace + pace, self.margin + 2 * premium * pace, self.stiffness)


class Found(NamedTuple):
    trades: Trades
    gap: Float[np.ndarray, "P"]  # Their loss is at most this above the least.
    start: Start


class _Modes(NamedTuple):
    """All that depends on the pull. There are N modes of time, of which some are padding."""

    by_name: Float[np.ndarray, "D 1"]
    by_cell: Float[np.ndarray, "N"]
    shapes: Float[np.ndarray, "N N"]  # Each column is a mode's trades, which add up to zero.
    stiffness: Float[np.ndarray, "N"]  # Each mode's, in the risk.
    cores: Float[np.ndarray, "N F F"]

    @staticmethod
    def of(program: BasketProgram, by_name: np.ndarray, by_cell: np.ndarray) -> "_Modes":
        # An orthonormal basis of the trades that add up to zero, in the metric of the pull.
        free, (diagonal, loadings) = program.is_free, vars(program.risk.by_name).values()
        root = 1 / np.sqrt(by_cell[free])
        basis = root[:, None] * np.linalg.qr(root[:, None], "complete")[0][:, 1:]
        values, vectors = np.linalg.eigh(basis.T @ program.risk.by_cell[free][:, free] @ basis)
        shapes, stiffness = np.zeros((len(free), len(free))), np.zeros(len(free))
        shapes[free, : len(values)], stiffness[: len(values)] = basis @ vectors, values.clip(0)

        weights = stiffness[:, None] / (by_name + stiffness[:, None] * diagonal)
        grams = (loadings.T * weights[:, None]) @ loadings
        cores = stiffness[:, None, None] * np.linalg.inv(np.eye(loadings.shape[1]) + grams)
        return _Modes(by_name[:, None], by_cell, shapes, stiffness, cores)


class _Round(NamedTuple):
    limited: Trades  # The copy that bears the costs.
    margin: Trades
    log_pace: Trades  # Near the log of |limited| / steady, before the bounds.


class _Look(NamedTuple):
    trades: Trades
    gap: Float[Array, "P"]
    cost: Float[Array, "P"]
    apart: Float[Array, "D"]  # The squared distance between the copies,
    moved: Float[Array, "D"]  # and that by which the last round moved the second.

    def balanced(self, stiffness: Any, by_name: bool) -> Any:
        """Copies that stay apart need more pull, and those that creep together need less."""
        apart, moved = (x if by_name else x.sum() for x in (self.apart, self.moved))
        faint = _FAINT * np.mean(apart + moved) + _TINY
        ratio = ((_BALANCE * apart + faint) / (moved + faint)) ** 0.25
        ratio = np.where((ratio > 1 / 1.5) & (ratio < 1.5), 1, np.clip(ratio, 1 / 4, 4))
        return np.clip(stiffness * ratio, *_STIFFNESSES)


def solved(program: BasketProgram, tolerance: float, start: Start | None = None) -> Found:
    """With a mean gap of at most `tolerance` times the cost of the trades by themselves."""
    costs, free = program.costs, program.is_free
    shares = costs.steady @ program.is_traded
    by_name = costs.premium[:, 0] / shares
    by_cell = np.where(free, 1 / np.median(costs.steady / shares[:, None], axis=0), 1.0)
    least = _OVER_THE_REST * sum(term.against(by_cell) for term in program.rest)
    floor, is_linear = _FAINT * costs.premium[:, 0] @ shares, bool(np.all(costs.exponent == 1))

    if start is None:
        pace = (program.total / shares)[..., None] * program.is_traded
        start = Start(pace, (1 + costs.exponent) * costs.premium * pace.clip(-1, 1), _STIFFNESS)
    trades = np.clip(start.pace * costs.steady, costs.low, costs.high)
    now = _Round(trades, start.margin, np.log(np.abs(start.pace).clip(_LEAST_PACE)))

    def modes_at(stiffness: Any) -> _Modes:
        return jax.device_put(_Modes.of(program, np.maximum(stiffness * by_name, least), by_cell))

    with jax.enable_x64():
        given, modes = jax.device_put(program), modes_at(stiffness := start.stiffness)
        for looks in range(_MOST_LOOKS):
            now, look = _rounds(given, modes, now, is_linear)
            look = jax.tree.map(np.asarray, look)
            if look.gap.mean() <= tolerance * (look.cost.mean() + floor):
                start = Start(look.trades / costs.steady, np.asarray(now.margin), stiffness)
                return Found(look.trades, look.gap.clip(0), start)
            if not np.isfinite(look.gap).all():
                break
            new = look.balanced(stiffness, by_name=looks >= _ALIKE_LOOKS and not looks % 4)
            if looks < _TUNED_LOOKS and np.any(new != stiffness):
                stiffness, modes = new, modes_at(new)
    raise SolverError(
        "no plan within the limits was found: lower the urgency, bring the exponent nearer to 1, "
        "or check the game's units"
    )


@compiled("is_linear")
def _rounds(
    program: BasketProgram, modes: _Modes, now: _Round, is_linear: bool
) -> tuple[_Round, _Look]:
    pull, risk = modes.by_name * modes.by_cell, program.risk
    diagonal, loadings = risk.by_name.diagonal[:, None], risk.by_name.loadings

    # The first copy is these trades, which have the right sums, plus some of each mode.
    fixed, shares = (
        jnp.where(program.is_free, 0.0, program.costs.low),
        program.is_free / modes.by_cell,
    )
    base = fixed + (program.total - fixed.sum(axis=-1))[..., None] * shares / shares.sum()
    constant = pull * base + program.linear + risk.times(base)
    give = 1 / (modes.by_name + diagonal * modes.stiffness)

    def bearing_risk(now: _Round) -> Trades:
        force = pull * now.limited - now.margin - constant
        force -= sum(term.times(now.limited) for term in program.rest)
        alone = give * (force @ modes.shapes)
        common = jnp.sum(modes.cores.transpose(1, 2, 0) * (loadings.T @ alone)[:, None], axis=2)
        return base + (alone - give * (loadings @ common)) @ modes.shapes.T

    def one(carry: tuple[_Round, Trades, Trades], _step: None) -> tuple[tuple, None]:
        now = carry[0]
        free = bearing_risk(now)
        aim = _RELAXATION * free + (1 - _RELAXATION) * now.limited + now.margin / pull
        limited, log_pace = _bearing_costs(program.costs, pull, aim, now.log_pace, is_linear)
        return (_Round(limited, pull * (aim - limited), log_pace), free, now.limited), None

    (now, free, before), _ = jax.lax.scan(one, (now, now.limited, now.limited), length=_ROUNDS)
    apart, moved = (jnp.sum(pull * (now.limited - x) ** 2, axis=(0, 2)) for x in (free, before))
    return now, _Look(*_bounded(program, now, free, is_linear), apart, moved)


def _bearing_costs(
    costs: Costs, pull: Trades, aim: Trades, log_pace: Trades, is_linear: bool
) -> tuple[Trades, Trades]:
    """The trades that are nearest to `aim` for their cost. Their pace r solves

        r + slope r^exponent = reach.

    In logarithms that is nearly a line, so one step of Newton's method in each round keeps up.
    """
    reach = jnp.maximum(jnp.abs(aim) - costs.toll / pull, 0) / costs.steady
    slope = (1 + costs.exponent) * costs.premium / (pull * costs.steady)
    pace = reach / (1 + slope)
    if not is_linear:
        own, power = jnp.exp(log_pace), slope * jnp.exp(costs.exponent * log_pace)
        log_ratio = 2 * (reach - own - power) / (reach + own + power)  # A logarithm is far slower.
        step = jnp.clip(log_ratio * (own + power) / (own + costs.exponent * power), -2, 2)
        log_pace = jnp.maximum(log_pace + step, -60)
        pace = jnp.minimum(jnp.exp(log_pace), reach)
    return jnp.clip(jnp.sign(aim) * costs.steady * pace, costs.low, costs.high), log_pace


def _bounded(
    program: BasketProgram, now: _Round, free: Trades, is_linear: bool
) -> tuple[Trades, Float[Array, "P"], Float[Array, "P"]]:
    """Trades that keep every rule, with their gap; and their cost.

    The quadratic lies above its tangent at the first copy. With that in its place, and a price on
    each name's sum, the best trades are known entry by entry. No plan can lose less than they do.
    """
    costs = program.costs
    trades = _finished(now.limited, costs, program.total)
    slope = program.curved(free) + program.linear
    weights = program.is_traded * costs.steady
    price = jnp.sum(weights * (slope + now.margin), -1, keepdims=True) / weights.sum(-1)[:, None]
    margin = price - slope

    def power(x: Array, exponent: Any) -> Array:
        return x if is_linear else x**exponent

    def cost(x: Trades) -> Trades:
        pace = power(jnp.abs(x) / costs.steady, costs.exponent)
        return jnp.abs(x) * (costs.premium * pace + costs.toll)

    beyond = jnp.maximum(jnp.abs(margin) - costs.toll, 0) / ((1 + costs.exponent) * costs.premium)
    best = jnp.sign(margin) * costs.steady * power(beyond, 1 / costs.exponent)
    best, paid = jnp.clip(best, costs.low, costs.high), cost(trades)
    above_tangent = (trades - free) * program.curved(trades - free) / 2
    gap = above_tangent + paid - cost(best) - margin * (trades - best)
    return trades, gap.sum(axis=(1, 2)), paid.sum(axis=(1, 2))


def _finished(trades: Trades, costs: Costs, total: Float[np.ndarray, "P D"]) -> Trades:
    """With the right sums. What is missing goes first to the trades that are inside their bounds,
    where it costs nothing to first order, and then to any that have room."""
    inside = jnp.minimum(jnp.minimum(trades - costs.low, costs.high - trades), jnp.abs(trades))
    for first in (True, False):
        missing = (total - trades.sum(axis=-1))[..., None]
        room = jnp.where(missing > 0, costs.high - trades, trades - costs.low)
        room = inside if first else jnp.minimum(room, jnp.abs(missing))
        trades += room * jnp.clip(missing / (room.sum(axis=-1, keepdims=True) + _TINY), -1, 1)
    return trades
