"""The standard normal numbers that drive paths: independent ones, and quasi-random ones."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from mfgjax.foundations.arrays import floats
from mfgjax.foundations.kernels import total
from mfgjax.game import Parameters, factors, matrices
from mfgjax.linear import Mesh

GROUPS = 16  # With fewer, their scatter is too uncertain a standard error.
_COMPONENTS = 64  # Principal components of a Brownian path that get a Sobol coordinate.
_LEADING = 2  # Components that get better coordinates than the starting inventories do.
_MOST_ENTRIES = 2**22  # Of the matrix of components.
#: Streams of a key. Others fold small numbers into it. Each factor's regimes take the next.
_PRICES, _UNEXPLAINED, _REGIMES = 2**31, 2**31 - 1, 2**31 + 1
_BITS = 32


def on_levels(mesh: Mesh, finest: Float[Array, "T-1 W N"]) -> Float[Array, "V W N"]:
    """The noise of the step after each visit, given that of the finest level's steps.

    All levels follow one Brownian path. After a level's last visit the noise is zero.
    """

    def merged(stride: int, nodes: np.ndarray) -> Array:
        padded = jnp.pad(finest, ((0, stride + -len(finest) % stride), (0, 0), (0, 0)))
        summed = total(padded.reshape(-1, stride, *finest.shape[1:]).swapaxes(0, 1))
        return summed * floats(np.append(np.diff(nodes), 1) ** -0.5)[:, None, None]

    return jnp.concatenate(list(map(merged, mesh.strides, mesh.levels)))


def _path_keys(key: Array, stream: int, positions: Int[Array, "N"]) -> Array:
    """A path's numbers depend only on its position, so batches and devices change nothing."""
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, stream), positions)


def independent(
    key: Array, positions: Int[Array, "N"], mesh: Mesh, size: int
) -> Float[Array, "V W N"]:
    """The noise of the paths at these positions, with `size` numbers a step."""
    draw = functools.partial(jax.random.normal, shape=(mesh.steps, size))
    return on_levels(mesh, jax.vmap(draw, out_axes=-1)(_path_keys(key, _PRICES, positions)))


class Afterwards(NamedTuple):
    """What whole paths need beside the noise that moves the crowd. It moves no strategy."""

    for_regimes: tuple[Float[Array, "T N"], ...]  # For each factor, a uniform number at each node.
    unexplained: (
        Float[Array, "T D N"] | None
    )  # The part of a basket's prices that no factor explains.

    @staticmethod
    def of(game: Parameters, key: Array, positions: Int[Array, "N"], mesh: Mesh) -> "Afterwards":
        def drawn(draw: Callable, stream: int, *shape: int) -> Array:
            keys = _path_keys(key, stream, positions)
            return jax.vmap(functools.partial(draw, shape=shape), out_axes=-1)(keys)

        streams = range(_REGIMES, _REGIMES + len(factors.views(game)))
        uniform = tuple(drawn(jax.random.uniform, stream, mesh.steps + 1) for stream in streams)
        if game.basket is None:
            return Afterwards(uniform, None)
        normals = drawn(jax.random.normal, _UNEXPLAINED, mesh.steps, game.asset_count)
        lengths = game.horizon * floats(np.diff(mesh.fractions))[:, None, None]
        moves = matrices.square_root(game.basket.covariance) @ (jnp.sqrt(lengths) * normals)
        return Afterwards(uniform, jnp.cumulative_sum(moves, axis=0, include_initial=True))


class Net(NamedTuple):
    """Randomised quasi-Monte Carlo: independent groups of paths, each a scrambled Sobol net.

    A batch holds `width` points of every group. Its N paths go point by point, then by group.
    """

    groups: int
    points: int  # In a group: a power of two.
    width: int

    @staticmethod
    def of(paths: int, together: int) -> "Net":
        """For at least so many `paths`, of which a batch holds about so many `together`."""
        points = 1
        while math.ceil(paths / (2 * points)) >= GROUPS:
            points *= 2
        groups = math.ceil(paths / points)
        width = 2 ** int(math.log2(max(together // groups, 1)))
        return Net(groups, points, width=min(points, width))

    @property
    def batches(self) -> int:
        return self.points // self.width

    def group_sums(self, values: Float[Array, "*shape N"]) -> Float[Array, "*shape G"]:
        return values.reshape(*values.shape[:-1], self.width, self.groups).sum(axis=-2)

    def draw(
        self, key: Array, batch: Int[Array, ""], mesh: Mesh, size: int, extra: int
    ) -> tuple[Float[Array, "V W N"], Float[Array, "E N"]]:
        """A batch's noise, of `size` numbers a step, and `extra` more numbers for each path.

        The net goes on the Brownian path's principal components, which decide most of a statistic.
        What those leave out is plain noise.
        """
        components = floats(_components(mesh))
        count = components.shape[1] * size
        plain = 0 if components.shape[1] == mesh.steps else mesh.steps * size

        # Sobol's first coordinates are its best, so they go to what matters most.
        leading = min(_LEADING * size, count)
        normals = self._normals(key, batch, count + extra, plain)
        first, extras, later, rest = jnp.split(normals, [leading, leading + extra, count + extra])
        weights = jnp.concatenate([first, later]).reshape(components.shape[1], -1)
        if plain:  # Its own part along the components gives way to the net's.
            rest = rest.reshape(mesh.steps, -1)
            finest = rest + components @ (weights - components.T @ rest)
        else:
            finest = components @ weights
        return on_levels(mesh, finest.reshape(mesh.steps, size, -1)), extras

    def _normals(self, key: Array, batch: Array, quasi: int, plain: int) -> Float[Array, "D N"]:
        """Each group shifts the net's digits at random, which gives every path the right law. It
        also scrambles those that place a point within its stratum, or all in a plain dimension."""
        sobol = _directions(quasi, self.points)
        covered, digits = sobol.shape
        # A Sobol dimension keeps its leading digits. Any other keeps none, and is plain noise.
        kept = np.where(np.arange(quasi + plain) < covered, digits, 0).astype(np.uint32)
        sobol = np.pad(sobol, ((0, len(kept) - covered), (0, 0)))
        shift, *scrambles = jax.random.bits(key, (1 + digits, len(kept), 1, self.groups), np.uint32)

        index = (batch * self.width + np.arange(self.width)[:, None]).astype(np.uint32)
        bits = jnp.repeat(shift, self.width, axis=1)
        for digit, scramble in enumerate(scrambles):
            direction = sobol[:, digit, None, None] ^ (scramble >> kept[:, None, None])
            bits ^= direction * (index >> digit & 1)
        return _normal_quantile(bits.reshape(len(bits), -1))


def _directions(dimensions: int, points: int) -> UInt32[np.ndarray, "D B"]:
    """Sobol's direction numbers, for as many of these dimensions as SciPy has.

    A point of the net is the exclusive or of those that the binary digits of its index select.
    """
    from scipy.stats import qmc  # It takes half a second to import.

    sobol = qmc.Sobol(min(dimensions, qmc.Sobol.MAXDIM), scramble=False, bits=_BITS)
    directions = np.zeros((sobol.d, points.bit_length() - 1), np.uint32)
    for digit in range(directions.shape[1]):
        alone = 2 ** (digit + 1) - 1  # SciPy goes in the order of the Gray code.
        sobol.fast_forward(alone - sobol.num_generated)
        directions[:, digit] = sobol.random(1)[0] * 2**_BITS
    return directions


def _normal_quantile(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """At the middle of the interval that these binary digits begin, so never infinite."""
    kept = min(_BITS, jnp.finfo(jnp.result_type(float)).nmant)
    uniform = ((bits >> (_BITS - kept)).astype(float) + 0.5) * 2.0**-kept
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


@functools.lru_cache(maxsize=4)
def _components(mesh: Mesh) -> Float[np.ndarray, "T-1 C"]:
    """Orthonormal columns of noise for the finest steps, which follow the leading principal
    components of Brownian motion: the cosines of Karhunen and Loeve."""
    count = min(mesh.steps, _COMPONENTS, _MOST_ENTRIES // mesh.steps)
    lengths = np.diff(mesh.fractions)
    middles = mesh.fractions[:-1] + lengths / 2
    cosines = np.cos(np.pi * np.outer(middles, np.arange(count) + 0.5))
    return np.linalg.qr(np.sqrt(lengths)[:, None] * cosines)[0]
