"""Made-up lists for a desk, with their loss and its minimum in plain NumPy and SciPy."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, minimize

CURVE = np.array([15, 10, 8, 7, 6, 5, 4, 4.5, 4, 5, 4.5, 7, 20])
SCENARIO = """[desk]
open = "09:30"
close = "16:00"

[basket]
orders = "orders.csv"
exposures = "exposures.csv"
volume_curves = "curves.csv"

[impact]
share_of_volume = 0.1
exponent = {exponent}
permanent_bp = {permanent}
{decay}
[order]
max_share_of_volume = {cap}
one_way = {one_way}
urgency = {urgency}
interval_minutes = {minutes}
benchmark = "{benchmark}"
"""


class Book(NamedTuple):
    orders: pd.DataFrame
    exposures: pd.DataFrame
    curves: pd.DataFrame
    exponent: float = 1.0
    urgency: float = 2.0
    cap: float = 0.1
    one_way: bool = True
    minutes: int = 30
    benchmark: str = "arrival"
    permanent: float = 0.0
    decay: tuple | None = None  # decaying_bp, and half_life_minutes.

    @staticmethod
    def of(names, factors=2, seed=0, **settings):
        rng = np.random.default_rng(seed)
        symbols = pd.Index([f"N{i}" for i in range(names)], name="symbol")
        price = np.round(10 * 30 ** rng.random(names), 2)
        volume = np.round(1e8 * 10 ** rng.random(names) / price, -3)
        loadings = rng.normal(0, 0.003, (names, factors)) + 0.01 * (np.arange(factors) == 0)
        exposures = pd.DataFrame(
            loadings, symbols, ["market", *map("f{}".format, range(1, factors))]
        )
        exposures["specific_volatility"] = rng.uniform(0.008, 0.02, names)
        orders = pd.DataFrame({"side": np.where(np.arange(names) % 5 % 2, "buy", "sell")}, symbols)
        orders["shares"] = np.round(volume * rng.uniform(0.015, 0.085, names)).astype(int)
        orders["price"], orders["daily_volume"] = price, volume.astype(int)
        orders["spread_bp"] = rng.integers(10, 60, names) / 10
        orders["temporary_bp"] = rng.integers(40, 90, names) / 10
        starts = pd.date_range("09:30", periods=13, freq="30min").strftime("%H:%M")
        curves = pd.DataFrame(CURVE * rng.lognormal(0, 0.25, (names, 13)), symbols, starts)
        return Book(orders, exposures.round(5), curves.round(2), **settings)

    def write(self, folder, more=""):
        folder = Path(folder)
        for name in ("orders", "exposures", "curves"):
            getattr(self, name).to_csv(folder / f"{name}.csv")
        decay = (
            "decaying_bp = {}\nhalf_life_minutes = {}\n".format(*self.decay) if self.decay else ""
        )
        given = self._asdict() | {"decay": decay, "one_way": str(self.one_way).lower()}
        (folder / "book.toml").write_text(SCENARIO.format(**given) + more)
        return folder / "book.toml"

    def write_single(self, folder, more=""):
        """Its only name, as a single order."""
        (row,), text = self.orders.itertuples(), self.write(folder).read_text()
        desk = {name: getattr(row, name) for name in ("price", "daily_volume", "spread_bp")}
        desk["daily_volatility"] = np.linalg.norm(self.exposures)
        desk["volume_curve"] = self.curves.iloc[0].tolist()
        lines = [text.split("[basket]")[0], *(f"{key} = {x}" for key, x in desk.items())]
        lines += [f"[impact]\ntemporary_bp = {row.temporary_bp}", text.split("[impact]")[1]]
        lines += [f'side = "{row.side}"\nshares = {row.shares}', re.sub("factor =.*", "", more)]
        Path(folder, "one.toml").write_text("\n".join(lines))
        return Path(folder, "one.toml")

    @property
    def to_sell(self):
        return np.where(self.orders.side == "sell", 1, -1) * self.orders.shares.to_numpy()

    @property
    def weights(self):
        values = self.to_sell * self.orders.price.to_numpy()
        return values / np.abs(values).sum()

    @property
    def size(self):
        return (self.orders.shares / self.orders.daily_volume).to_numpy()

    @property
    def parts(self):
        """Of each name's volume, in each row."""
        by_minute = np.repeat(self.curves.to_numpy(), 30, axis=1)
        parts = by_minute.reshape(len(by_minute), -1, self.minutes).sum(axis=2)
        return parts / parts.sum(axis=1, keepdims=True)

    @property
    def most(self):
        return self.cap * self.parts / self.size[:, None]

    @property
    def steady(self):
        """Each name's cost if it follows the volume."""
        scale = (self.size / 0.1) ** self.exponent
        return np.abs(self.weights) * self.orders.temporary_bp.to_numpy() * scale

    @property
    def risks(self):
        """Each name's loadings and specific volatility, scaled so that they give the penalty."""
        *loadings, specific = self.exposures.to_numpy().T * self.weights
        variance = np.sum(np.sum(loadings, axis=1) ** 2) + specific @ specific
        root = self.urgency * np.sqrt(self.steady.sum() / variance)
        return root * np.array(loadings), root * specific

    def loss(self, done):
        """In basis points of the gross value, for the parts of the orders done in each row. They
        may have further axes in front."""
        left, by_volume = (
            1 - np.cumulative_sum(x, axis=-1, include_initial=True) for x in (done, self.parts)
        )
        apart = left - {"arrival": 0, "vwap": by_volume, "close": 1}[self.benchmark]
        loadings, specific = self.risks
        apart = np.concatenate([loadings @ apart, specific[:, None] * apart], axis=-2)
        before, after = apart[..., :-1], apart[..., 1:]
        risk = np.mean(before**2 + before * after + after**2, axis=-1).sum(axis=-1) / 3
        impact = np.sum(np.abs(done) * np.abs(done / self.parts) ** self.exponent, -1) @ self.steady
        alpha = self.weights * np.asarray(self.orders.get("alpha_bp", 0.0))
        gain = (left[..., :-1] + left[..., 1:]).mean(axis=-1) @ alpha / 2
        return impact + np.abs(done).sum(axis=-1) @ self.tolls + risk - gain + self._lasting(done)

    @property
    def tolls(self):
        return np.abs(self.weights) * self.orders.spread_bp.to_numpy() / 2

    def _lasting(self, done):
        """Each pair of rows pays the mean of the kernel between them."""
        each = np.abs(self.weights) * self.size / 0.1
        cost = self.permanent * each.sum() / 2
        if self.decay:
            x, rows = np.log(2) * self.minutes / self.decay[1], np.arange(done.shape[-1])
            kernel = np.exp(-x * np.abs(rows[:, None] - rows)) * (np.cosh(x) - 1) / x**2
            np.fill_diagonal(kernel, (x - 1 + np.exp(-x)) / x**2)
            cost += self.decay[0] * np.sum(done @ kernel * done, axis=-1) @ each
        return cost

    def least(self):
        """By SLSQP, for a few names. Trades against the order are variables of their own."""
        sides, parts = np.array([1] if self.one_way else [1, -1]), self.parts
        start = np.ravel([parts * (side > 0) for side in sides])
        nudges = 1e-7 * np.vstack([0 * start, np.eye(len(start)), -np.eye(len(start))])
        scale = self.loss(parts)

        def with_slope(x):
            each = (x + nudges).reshape(-1, len(sides), *parts.shape)
            done = np.einsum("s,nsdr->ndr", sides, each)
            both_ways = (each.sum(axis=1) - np.abs(done)).sum(axis=-1) @ self.tolls
            value, up, down = np.split((self.loss(done) + both_ways) / scale, [1, 1 + len(x)])
            return value[0], (up - down) / 2e-7

        sums = np.kron(sides, np.repeat(np.eye(len(parts)), parts.shape[1], axis=1))
        rules = {"bounds": Bounds(0, np.tile(self.most.ravel(), len(sides)))}
        rules |= {"constraints": LinearConstraint(sums, 1, 1)}
        found = minimize(
            with_slope, start, jac=True, **rules, options={"ftol": 1e-12, "maxiter": 999}
        )
        assert found.success
        return scale * found.fun

    def bars(self, dates, seed=0, minutes=5):
        """Long, and stamped at their start. The returns have the exposures' covariance."""
        rng, rows, each = np.random.default_rng(seed), 390 // minutes, []
        *loadings, specific = self.exposures.to_numpy().T / rows**0.5
        price, shape = self.orders.price.to_numpy(), (rows, len(specific))
        usual = self._replace(minutes=minutes).parts.T * self.orders.daily_volume.to_numpy()
        for date in dates:
            moves = (
                rng.normal(size=(rows, len(loadings))) @ loadings
                + rng.normal(size=shape) * specific
            )
            path = price * np.exp(np.cumulative_sum(moves, axis=0, include_initial=True))
            times = pd.date_range(f"{date} 09:30", periods=rows, freq=f"{minutes}min", name="time")
            columns = {"open": path[:-1].round(2), "close": path[1:].round(2)}
            columns["volume"] = np.round(usual * rng.lognormal(-0.05, 0.3, shape)).astype(int)
            index = pd.MultiIndex.from_product([times, self.orders.index])
            each.append(pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index))
            price = path[-1]
        return pd.concat(each).reset_index("symbol")
