"""Functions of the state as vectors, and each belief's expectation of them over a step.

A space offers `drifts(t)`, with a row for each belief; `expected(k, t, h, values)`; and
`at(t, prices, beliefs, values)`. Values have a function in each row.
"""

import functools
import itertools

import numpy as np
from numpy.polynomial import chebyshev, hermite_e
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.linalg import expm
from scipy.ndimage import correlate1d
from scipy.sparse.linalg import expm_multiply

_DENSE = 2000  # Up to so many nodes, the exponential of a generator is formed and kept.
_TAILS = 8.0  # Standard deviations.


class Axis:
    """Polynomials of a total degree in some coordinates, by their values at these nodes."""

    def __init__(self, nodes, degree, centre, radius):
        self.nodes, self.degree, self.centre, self.radius = nodes, degree, centre, radius
        powers = itertools.product(range(degree + 1), repeat=nodes.shape[1])
        self.powers = np.array([each for each in powers if sum(each) <= degree])
        self.fit = np.linalg.inv(self._terms(nodes))

    @staticmethod
    def of_filter(regimes, degree):
        """All probabilities but the first, on Blyth and Pozrikidis's nodes. For two regimes
        those are Chebyshev's."""
        line = (chebyshev.chebpts2(degree + 1) + 1) / 2
        indices = itertools.product(range(degree + 1), repeat=regimes)
        v = line[np.array([each for each in indices if sum(each) == degree])]
        return Axis((v + (1 - v.sum(axis=1, keepdims=True)) / regimes)[:, 1:], degree, 0.5, 0.5)

    @staticmethod
    def of_price(spread, degree):
        """F less its opening value, on Hermite's nodes."""
        nodes = spread * hermite_e.hermegauss(degree + 1)[0][:, None]
        return Axis(nodes, degree, 0.0, spread + nodes.max())

    def _terms(self, points, derivatives=()):
        terms = 1.0
        for j, x in enumerate(((points - self.centre) / self.radius).T):
            series = chebyshev.chebder(
                np.eye(self.degree + 1), derivatives.count(j), 1 / self.radius
            )
            terms = terms * chebyshev.chebval(x, series).T[:, self.powers[:, j]]
        return terms

    def matrix(self, points, derivatives=()):
        """From values at the nodes to these derivatives at the points."""
        return self._terms(points, derivatives) @ self.fit


class Collocation:
    """Polynomials in each belief's filter and in the price, which is the last axis.

    If all share kappa, g1 is affine in the price. The truth needs only degree 1, whose nodes are
    the regimes themselves. A grid grows exponentially with the populations and the regimes.
    """

    def __init__(self, spec, degree, price_degree, with_truth=False):
        self.spec, self.beliefs = spec, spec.beliefs[: spec.size + with_truth]
        degrees = [degree] * spec.size + [1] * with_truth
        self.axes = [Axis.of_filter(len(spec.priors[0]), each) for each in degrees]
        slowest = min(belief.kappa for belief in self.beliefs)
        spread = (spec.sigma or spec.tick) / np.sqrt(2 * slowest + 1 / spec.horizon)
        self.axes.append(Axis.of_price(spread, price_degree))

        places = np.indices([len(axis.nodes) for axis in self.axes]).reshape(len(self.axes), -1)
        *filters, price = (x.nodes[place] for x, place in zip(self.axes, places, strict=True))
        self.filters, self.price = list(map(_with_first, filters)), price[:, 0]
        self._step = functools.cache(lambda k, h: expm(h * self.generator(k).toarray()))
        self.generator = functools.cache(self._generator)

    def drifts(self, t):
        pairs = zip(self.beliefs, self.filters, strict=True)
        return np.array([p @ belief.pull - belief.kappa * self.price for belief, p in pairs])

    def expected(self, k, t, h, values):
        if len(self.price) <= _DENSE:
            return values @ self._step(k, float(f"{h:.11e}")).T
        return expm_multiply(h * self.generator(k), values.T).T

    def at(self, t, prices, beliefs, values):
        points = [*np.swapaxes(beliefs, 0, 1)[..., 1:], prices[:, None] - self.spec.price]
        rows = np.ones((len(prices), 1))
        for axis, x in zip(self.axes, points, strict=True):
            rows = (rows[:, :, None] * axis.matrix(x)[:, None]).reshape(len(prices), -1)
        return rows @ values.T

    def _across(self, matrices):
        """The product of a matrix on each axis."""
        matrices = map(sparse.csr_array, matrices)
        return functools.reduce(functools.partial(sparse.kron, format="csr"), matrices)

    def _derivative(self, *coordinates):
        """A coordinate is an axis and a place in it."""
        wanted = [tuple(j for i, j in coordinates if i == n) for n in range(len(self.axes))]
        return self._across(
            sparse.csr_array(axis.matrix(axis.nodes, own) if own else np.eye(len(axis.nodes)))
            for axis, own in zip(self.axes, wanted, strict=True)
        )

    def _generator(self, k):
        terms = self._with_ticks(k) if self.spec.tick else self._with_diffusion(k)
        return sum(sparse.diags_array(factor) @ matrix for factor, matrix in terms).tocsr()

    def _with_diffusion(self, k):
        """Every coordinate moves by its own rate and by a gain times dF: Wonham's filter."""
        drifts, variance = self.drifts(0.0), self.spec.sigma**2
        gains = {(len(self.beliefs), 0): np.ones_like(self.price)}
        for i, (belief, p) in enumerate(zip(self.beliefs, self.filters, strict=True)):
            gain = p * (belief.pull - (p @ belief.pull)[:, None]) / variance
            for j in range(1, p.shape[1]):
                gains[i, j - 1] = gain[:, j]
                rate = p @ belief.generator[:, j] - gain[:, j] * drifts[i]
                yield rate, self._derivative((i, j - 1))
        for one in gains:
            yield gains[one] * drifts[k], self._derivative(one)
        for one, other in itertools.combinations_with_replacement(gains, 2):
            weight = variance / (2 if one == other else 1)
            yield weight * gains[one] * gains[other], self._derivative(one, other)

    def _with_ticks(self, k):
        """Filters jump by Bayes' rule at a tick, and learn from the wait between two."""
        for i, (belief, p) in enumerate(zip(self.beliefs, self.filters, strict=True)):
            total = belief.intensities.sum(axis=0)
            rates = p @ belief.generator - p * (total - (p @ total)[:, None])
            for j in range(1, p.shape[1]):
                yield rates[:, j], self._derivative((i, j - 1))
        for side, move in enumerate([self.spec.tick, -self.spec.tick]):
            after = []
            for belief, axis in zip(self.beliefs, self.axes[:-1], strict=True):
                joint = _with_first(axis.nodes) * belief.intensities[side]
                after.append(axis.matrix(joint[:, 1:] / joint.sum(axis=1, keepdims=True)))
            jump = self._across([*after, self.axes[-1].matrix(self.axes[-1].nodes + move)])
            intensity = self.filters[k] @ self.beliefs[k].intensities[side]
            yield intensity, jump - sparse.eye_array(len(self.price))


def _with_first(others):
    return np.column_stack([1 - others.sum(axis=1), others])


class Line:
    """For diffusions with no switching and one kappa. Every filter is then a function of time and
    of X, where dX = dF + kappa (F - its opening value) dt. A vector holds values on a grid of X,
    and last the slope in the price. In each regime, a step of X is exactly normal."""

    def __init__(self, spec, shortest_step):
        self.spec, self.kappa = spec, spec.beliefs[0].kappa
        fastest = max(np.abs(belief.pull).max() for belief in spec.beliefs)
        reach = 3 * fastest * spec.horizon + _TAILS * spec.sigma * spec.horizon**0.5
        self.dx = 0.8 * spec.sigma * shortest_step**0.5
        self.x = self.dx * np.arange(-int(reach / self.dx), int(reach / self.dx) + 1)

    def filter(self, k, t, x):
        belief = self.spec.beliefs[k]
        logs = (x[:, None] - belief.pull * t / 2) * belief.pull / self.spec.sigma**2
        top = np.where(belief.prior.real > 0, logs, -np.inf).max(axis=1, keepdims=True)
        joint = belief.prior * np.exp(np.minimum(logs - top, 300))
        return joint / joint.sum(axis=1, keepdims=True)

    def drifts(self, t):
        each = (self.filter(k, t, self.x) @ x.pull for k, x in enumerate(self.spec.beliefs))
        return np.array([np.append(pull, -self.kappa) for pull in each])

    def expected(self, k, t, h, values):
        on_grid, slope = values[:, :-1], values[:, -1:]
        std = self.spec.sigma * h**0.5
        lags = self.dx * np.arange(-(width := int(1.5 * _TAILS * std / self.dx)), width + 1)
        reach = -np.expm1(-self.kappa * h) / self.kappa if self.kappa else h
        result = 0.0
        for p, pull in zip(self.filter(k, t, self.x).T, self.spec.beliefs[k].pull, strict=True):
            kernel = np.exp(-(((lags - pull * h) / std) ** 2) / 2)
            moved = correlate1d(on_grid, kernel / kernel.sum(), mode="nearest")
            result = result + p * (moved + slope * pull * reach)
        return np.hstack([result, slope * np.exp(-self.kappa * h)])

    def at(self, t, prices, beliefs, values):
        """The beliefs must be those of some X. The most doubtful of them tells which."""
        x = np.zeros(len(prices))
        if t > 0:
            k = beliefs[..., :2].min(axis=-1).argmax(axis=1)
            pull = np.array([belief.pull[:2] for belief in self.spec.beliefs])[k]
            odds = np.diff(np.log(beliefs[np.arange(len(k)), k, :2] / self.spec.priors[k, :2]))
            x = odds[:, 0] * self.spec.sigma**2 / np.diff(pull)[:, 0] + pull.mean(axis=1) * t
        return self.at_x(x, prices, values)

    def at_x(self, x, prices, values):
        on_grid = CubicSpline(self.x, values[:, :-1].T)(x)
        return on_grid + np.outer(prices - self.spec.price, values[:, -1])


class Gaussian:
    """For `gaussian-drift`, where g1 is affine in the filters. A vector is its coefficients on 1
    and on each of them."""

    def __init__(self, game):
        names = "sigma", "kappa", "level", "drift_sigma", "prior_std"
        self.sigma, self.kappa, self.level, self.noise, self.prior_std = (
            np.asarray(getattr(game.beliefs, name)) for name in names
        )

    def drifts(self, t):
        return np.eye(len(self.kappa), len(self.kappa) + 1, 1)

    def expected(self, k, t, h, values):
        gain = (
            np.array([self._variance(i, t + h / 2) for i in range(len(self.kappa))]) / self.sigma**2
        )
        motion = np.column_stack([self.kappa * self.level, -np.diag(self.kappa + gain)])
        motion[:, 1 + k] += gain
        return values @ expm(h * np.pad(motion, ((1, 0), (0, 0))))

    def _variance(self, i, t):
        """Of the Kalman-Bucy filter, as the ratio that its Riccati equation is."""
        linear = [[-self.kappa[i], self.noise[i] ** 2], [self.sigma[i] ** -2, self.kappa[i]]]
        return np.divide(*expm(t * np.array(linear)) @ [self.prior_std[i] ** 2, 1])

    def at(self, t, prices, beliefs, values):
        return values[:, 0] + beliefs[..., 0] @ values[:, 1:].T
