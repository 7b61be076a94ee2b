"""The ways to solve a game, and their sizes."""

import dataclasses
import math

import equinox as eqx
import jax

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.game import Game
from mfgjax.solver import grid, world
from mfgjax.solver.bases import FAMILIES, features

_MEMORY_BUDGET = 2**25  # Numbers held at once by work that is batched across time.


@jax.jit  # For its cache of shapes: this is never run.
def _probe(game: Game) -> tuple:
    state = world.opening(game)
    return features(game, state), state.beliefs


def _sizes(game: Game) -> tuple[int, int, int]:
    """How many linear and curved features there are, and numbers in a state."""
    (linear, curved), memories = _probe.eval_shape(game)
    return linear.size, curved.size, 1 + memories.size


class LSMC(eqx.Module):
    """The default method: third order in time, with quadrature for one-step expectations.

    A size that is left out is chosen from the game and the tolerance.

    Attributes:
        paths: Regression points at each time.
        steps: Steps in time.
        centres: Bumps in the basis, beside its linear terms.
        nodes: Quadrature nodes for each number in an observation.
        block: Steps whose bases and factorisations are computed together. It changes speed and
            memory only: the default is 1 on a CPU, and as many as fit 256 MB elsewhere.
    """

    paths: int | None = eqx.field(static=True, default=None)
    steps: int | None = eqx.field(static=True, default=None)
    centres: int | None = eqx.field(static=True, default=None)
    nodes: int | None = eqx.field(static=True, default=None)
    block: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        limits = {
            "paths": (2, None),
            "steps": (1, None),
            "centres": (0, checks.LIMITS["basis functions"]),
            "nodes": (2, 32),
            "block": (1, checks.LIMITS["steps"]),
        }
        for name, (least, most) in limits.items():
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name), least, most)
        if self.paths and self.centres and self.centres > self.paths:
            raise InputError(f"centres = {self.centres} must not exceed paths = {self.paths}")

    def is_automatic(self) -> bool:
        return all(size is None for size in (self.paths, self.steps, self.centres, self.nodes))

    def sized(self, game: Game, level: int) -> "LSMC":
        """Every size filled in. Each level up divides the error by about four."""
        linear, curved, held = _sizes(game)
        strength = min(max(math.log2(game.pace.impact / 16), 0), 4) / 4
        centres = 16 * math.ceil((1 + curved**0.75) * (0.74 + 1.1 * strength) * 1.5**level)
        centres = min(centres, 768, (self.paths or 10**9) // 4) if curved else 0
        centres = centres if self.centres is None else self.centres
        paths = self.paths or 32 * math.ceil(6.5 * (centres + linear + game.size + 1) / 32)
        more = (1 + 0.4 * strength) * 1.6**level
        steps = self.steps or 16 * round(grid.default_steps(game.pace) * more / 16)
        nodes = self.nodes or 3
        size = centres + linear + game.size + 1
        each_step = paths * (2 * nodes ** min(game.market.noise_size, 2) + 1) * (size + 4 * held)
        block = self.block or (1 if jax.default_backend() == "cpu" else _MEMORY_BUDGET // each_step)
        block = max(n for n in range(1, min(max(block, 1), steps) + 1) if steps % n == 0)
        checks.fits_in_memory(
            f"a solve with {paths:,} paths and {steps:,} steps",
            2 * block * each_step + steps * (paths * (4 * held + 4) + 400 * game.size**2),
            "use fewer paths or steps",
        )
        return LSMC(paths, steps, centres, nodes, block)


class Algorithm1(eqx.Module):
    """The paper's method: a uniform grid, a frozen coupling and sampled expectations.

    Attributes:
        paths: Simulated paths, for each measure.
        steps: Steps in time.
        degree: The total degree of the polynomials, in the price and each belief's features.
        basis: "monomial", "hermite" or "laguerre".
        per_measure: Simulate under every belief, not under the first alone with weights Z.
        randomise: Start the paths from scattered states.
    """

    paths: int = eqx.field(static=True, default=10_000)
    steps: int = eqx.field(static=True, default=3_600)
    degree: int = eqx.field(static=True, default=2)
    basis: str = eqx.field(static=True, default="monomial")
    per_measure: bool = eqx.field(static=True, default=False)
    randomise: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        checks.count("paths", self.paths, 2)
        checks.count("steps", self.steps)
        checks.count("degree", self.degree, 0, checks.LIMITS["basis functions"])
        checks.known([self.basis], FAMILIES, "Algorithm1", "basis")
        for name in ("per_measure", "randomise"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} = {getattr(self, name)!r} must be true or false")

    def sized(self, game: Game, level: int) -> "Algorithm1":
        linear, _, held = _sizes(game)
        size, most = math.comb(linear + self.degree, linear), checks.LIMITS["basis functions"]
        if size > most:
            raise InputError(
                f"degree = {self.degree} in {linear} variables gives {size:,} basis functions, "
                f"and the limit is {most:,}: lower the degree"
            )
        paths = self.paths * (game.size if self.per_measure else 1)
        checks.fits_in_memory(
            f"a solve with {self.paths:,} paths and {self.steps:,} steps",
            paths * (1.5 * self.steps * (held + game.size) + 4 * size),
            "use fewer paths or steps",
        )
        return self


class Exact(eqx.Module):
    """No regression: for `gaussian-drift`, and for linear models on which everyone agrees.

    Attributes:
        steps: Steps of the grid on which g1's coefficients are tabulated.
    """

    steps: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.steps is not None:
            checks.count("steps", self.steps, 8)

    def sized(self, game: Game, level: int) -> "Exact":
        steps = self.steps or 12 * grid.default_steps(game.pace)
        checks.fits_in_memory(f"{steps:,} steps", 400 * steps * game.size**2, "use fewer steps")
        return dataclasses.replace(self, steps=steps)


Method = LSMC | Algorithm1 | Exact
METHODS: dict[str, type[Method]] = {"lsmc": LSMC, "algorithm1": Algorithm1, "exact": Exact}
