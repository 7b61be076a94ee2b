"""The standard normal numbers that drive paths: independent ones, and quasi-random ones."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from mfgjax.foundations.arrays import floats
from mfgjax.foundations.kernels import total
from mfgjax.linear.mesh import Mesh

T = TypeVar("T")
GROUPS = 16  # With fewer, their scatter is too uncertain a standard error.
_COMPONENTS = 64  # Principal components of a Brownian path that get a Sobol coordinate.
_LEADING = 2  # Components that get better coordinates than the starting inventories do.
_MOST_ENTRIES = 2**22  # Of the matrix of components.
_MOST_NOISE = 2**24  # Numbers in one batch of paths.
_CPU_BATCH, _DEVICE_BATCH = 2**10, 2**16  # Paths. On a CPU, a step's arrays then fit the cache.
_BITS = 32


def on_levels(mesh: Mesh, finest: Float[Array, "T-1 W N"]) -> Float[Array, "S W N"]:
    """The noise of every step, given that of the finest level. All follow one Brownian path."""

    def merged(stride: int, nodes: np.ndarray) -> Array:
        padded = jnp.pad(finest, ((0, -len(finest) % stride), (0, 0), (0, 0)))
        summed = total(jnp.stack([padded[i::stride] for i in range(stride)]))
        return summed * floats(np.diff(nodes) ** -0.5)[:, None, None]

    return jnp.concatenate(list(map(merged, mesh.strides, mesh.levels)))


def independently(
    simulate: Callable[[Float[Array, "S W N"], Int[Array, "N"]], T],
    key: Array,
    paths: int,
    mesh: Mesh,
    size: int,
) -> T:
    """Call `simulate` on batches of independent paths, with their noise and their numbers.

    Its results are stacked by batch. The last batch may hold paths beyond those asked for.
    """
    batches = min(math.ceil(paths * mesh.steps * size / _MOST_NOISE), paths)
    width = math.ceil(paths / batches)

    def batch(index: Int[Array, ""]) -> T:
        # Callers fold small numbers into the key, so these count down.
        finest = jax.random.normal(jax.random.fold_in(key, -index), (mesh.steps, size, width))
        return simulate(on_levels(mesh, finest), index * width + jnp.arange(width))

    return jax.lax.map(batch, jnp.arange(batches))


class Net(NamedTuple):
    """Randomised quasi-Monte Carlo: independent groups of paths, each a scrambled Sobol net.

    A batch holds `width` points of every group. Its N paths go point by point, then by group.
    """

    groups: int
    points: int  # In a group: a power of two.
    width: int

    @staticmethod
    def of(paths: int, noise: int, devices: int = 1) -> "Net":
        """For at least so many paths, each of which takes so many numbers of noise."""
        groups, points = paths, 1
        while math.ceil(groups / 2) >= GROUPS:
            groups, points = math.ceil(groups / 2), 2 * points
        usual = _CPU_BATCH if jax.default_backend() == "cpu" else _DEVICE_BATCH
        fitting = max(devices * min(usual, _MOST_NOISE // noise) // GROUPS, 1)
        return Net(groups, points, min(points, 2 ** int(math.log2(fitting))))

    @property
    def batches(self) -> int:
        return self.points // self.width

    def group_sums(self, values: Float[Array, "*shape N"]) -> Float[Array, "*shape G"]:
        return values.reshape(*values.shape[:-1], self.width, self.groups).sum(axis=-2)

    def draw(
        self, key: Array, batch: Int[Array, ""], mesh: Mesh, size: int, extra: int
    ) -> tuple[Float[Array, "S W N"], Float[Array, "E N"]]:
        """A batch's noise, of `size` numbers a step, and `extra` more numbers for each path.

        The net goes on the Brownian path's principal components, which decide most of a statistic.
        What those leave out is plain noise.
        """
        components = _components(mesh)
        count = components.shape[1] * size
        plain = 0 if components.shape[1] == mesh.steps else mesh.steps * size
        normals = self._normals(key, batch, count + extra, plain)
        cuts = np.cumsum([min(_LEADING * size, count), extra])
        leading, extras, later, rest = jnp.split(normals, [*cuts, count + extra])

        weights = jnp.concatenate([leading, later]).reshape(components.shape[1], -1)
        if plain:
            rest = rest.reshape(mesh.steps, -1)
            finest = rest + floats(components) @ (weights - floats(components.T) @ rest)
        else:
            finest = floats(components) @ weights
        return on_levels(mesh, finest.reshape(mesh.steps, size, -1)), extras

    def _normals(self, key: Array, batch: Array, quasi: int, plain: int) -> Float[Array, "D N"]:
        """Each group shifts the net's digits at random, and each point then moves at random within
        its stratum. So every path has the right law, whatever the batches are."""
        directions = _directions(quasi, self.points)
        digits, padding = directions.shape[1], quasi + plain - len(directions)
        stratified = np.pad(np.full(len(directions), digits, np.uint32), (0, padding))
        point = (batch * self.width + jnp.arange(self.width)).astype(jnp.uint32)
        net = jnp.zeros((quasi + plain, self.width), jnp.uint32)
        for digit, direction in enumerate(np.pad(directions, ((0, padding), (0, 0))).T):
            net ^= direction[:, None] * (point >> digit & 1)

        def random(index: UInt32[Array, ""]) -> UInt32[Array, "D G"]:
            shape = quasi + plain, self.groups
            return jax.random.bits(jax.random.fold_in(key, index), shape, jnp.uint32)

        drawn = jax.vmap(random, out_axes=1)(jnp.append(point, np.uint32(self.points)))
        within, shift = jnp.split(drawn, [self.width], axis=1)
        bits = net[:, :, None] ^ shift ^ (within >> stratified[:, None, None])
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
