import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from games import load
from hypothesis import given, strategies as st
from independent import stepwise_riccati
from numpy.linalg import multi_dot
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm

from mfgjax.foundations.kernels import inverse_and_sign
from mfgjax.linear import Flows, Forcing, nodes, riccati, traders
from mfgjax.linear.almgren_chriss import AlmgrenChriss
from mfgjax.linear.mesh import Mesh
from mfgjax.linear.system import System

TIMES = np.linspace(0, 1, 11)


@jax.jit
def three_ways(system):
    """g2 and g1 for a unit drift at each tenth: on a grid, step by step, and one time at a time."""
    flows = Flows.of(system)
    decouplings = (
        nodes.on_mesh(flows, Mesh.even(10))[0],
        nodes.on_times(flows, TIMES)[0],
        jax.vmap(riccati.at, (None, 0))(flows, TIMES),
    )
    return [(riccati.g2(system, x), riccati.forced(system, x)) for x in decouplings]


decades = st.floats(-3, 1).map(lambda x: 10.0**x)


@given(
    a=decades,
    phi=st.just(0.0) | decades,
    psi=decades,
    impact=st.just(0.0) | decades,
    crowd_impact=st.just(0.0) | decades,
)
def test_g2_agrees_with_the_stepwise_exponential(a, phi, psi, impact, crowd_impact):
    game = load("market").replace(
        temporary_impact=[a / 100, 1e-3],
        running_penalty=[phi, 1e-3],
        terminal_penalty=[100 * psi, psi],
        permanent_impact=impact / 10,
        crowd_impact=crowd_impact / 1000,
    )
    exact = stepwise_riccati(game, 8000)[0][::800]
    for found, _ in three_ways(traders.means(game)):
        assert np.all(np.abs(found - exact).max((1, 2)) <= 1e-7 * np.abs(exact).max((1, 2)))


@pytest.mark.parametrize("name", ["market", "asymmetric"])
def test_g2_agrees_with_an_adaptive_stiff_solver(name, solved):
    """In the time that is left, dg2/ds = Lambda J g2 + g2 J g2 - 2 phi, with J = (2a + b p)^-1."""
    game = load(name)
    inertia = jnp.diag(2 * game.temporary_impact) + game.crowd_impact * game.shares

    def field(s, g2, args):
        rates = jnp.linalg.solve(inertia, g2)
        return (game.permanent_impact * game.shares + g2) @ rates - jnp.diag(
            2 * game.running_penalty
        )

    left = game.horizon * np.array([1e-5, 1e-3, 0.1, 0.5, 1.0])
    exact = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Kvaerno5(),
        t0=0.0,
        t1=game.horizon,
        dt0=None,
        y0=jnp.diag(-2 * game.terminal_penalty),
        saveat=diffrax.SaveAt(ts=left),
        stepsize_controller=diffrax.PIDController(rtol=1e-10, atol=1e-14, step_ts=left),
        max_steps=100_000,
    ).ys
    found = jax.jit(jax.vmap(solved(name).g2))(game.horizon - left)
    assert np.all(np.abs(found - exact).max((1, 2)) < 1e-7 * np.abs(exact).max((1, 2)))


@pytest.mark.parametrize("phi", [0.0, 1e-9, 1e-2, 1e3])
def test_almgren_chriss_solves_its_equations(phi):
    a, psi, times = 1e-4, 0.5, np.array([0.0, 0.3, 0.99])
    solution = solve_ivp(
        lambda s, y: [y[0] ** 2 / (2 * a) - 2 * phi, y[0] / (2 * a)],
        (0, 1), [-2 * psi, 0], "Radau", dense_output=True, rtol=1e-11, atol=1e-14,
    )  # fmt: skip
    h2, integral = solution.sol(1 - times)
    trader = AlmgrenChriss(a, phi, psi)
    np.testing.assert_allclose(2 * a * trader.feedback(1 - times), h2, rtol=1e-7)
    left = np.exp(integral[0] - integral)
    found = trader.holding(1.0, times)
    np.testing.assert_allclose(found, [left, left * h2 / (2 * a)], rtol=1e-6, atol=1e-8)
    assert np.isfinite(jax.grad(lambda trader: trader.feedback(1.0))(trader).phi)


@pytest.mark.parametrize("slices", [2, 3])
def test_a_system_whose_g2_is_not_square_and_whose_motion_changes(slices):
    """The second time, its first state must end at zero."""
    rng = np.random.default_rng(0)
    motion = rng.normal(size=(slices, 5, 5)) / 2 + np.eye(5, k=3)
    terminal, reference = rng.normal(size=(2, 2, 3)) / 4
    forced = [np.block([[x, -np.eye(5, 2, -3)], [np.zeros((2, 7))]]) for x in motion]
    left = np.clip(np.arange(1, slices + 1) / slices - TIMES[:-1, None], 0, 1 / slices)
    flows = [multi_dot([expm(x * h) for x, h in zip(forced, hs, strict=True)][::-1]) for hs in left]
    condition = np.c_[-terminal, np.eye(2)]
    for _ in range(2):
        system = System(
            motion,
            terminal,
            np.eye(2),
            1.0,
            5.0,
            reference,
            (0, 0),
            (True, True),
            Forcing.constant(2),
        )
        ends = condition @ np.array(flows)[:, :5]
        exact = -np.linalg.solve(ends[..., 3:5], ends)
        for g2, steady in three_ways(system):
            np.testing.assert_allclose(g2[:-1], exact[..., :3], atol=1e-11)
            np.testing.assert_allclose(steady[:-1], exact[..., 5:], atol=1e-11)
            np.testing.assert_allclose(g2[-1], terminal)
        terminal[0, 0], condition[0] = -np.inf, np.eye(5)[0]


def test_two_poles_at_once_are_found():
    """Two copies of a game that ignore each other leave the determinant's sign unchanged."""
    game = load("blow-up")
    one = np.diag(2 * game.temporary_impact), game.permanent_impact * game.shares
    twice = traders.Traders(
        *(block_diag(x, x) for x in one),
        *(np.diag(np.tile(x, 2)) for x in (game.running_penalty, game.terminal_penalty)),
        np.zeros((1, 6)),
        np.zeros((6, 1)),
        np.zeros(0),
        tuple(range(6)),
        (True,) * 6,
    ).system(game)
    assert nodes.pole_between(twice, 0.5, 1.0) == pytest.approx(0.773, abs=2e-3)


@pytest.mark.parametrize("size", [1, 2, 7, 20])
def test_inverses_and_signs_agree_with_numpy(size):
    matrices = np.random.default_rng(size).normal(size=(50, size, size))
    matrices[:, 0, 0] *= size == 1  # So that the rows must be swapped.
    found, signs = jax.jit(jax.vmap(inverse_and_sign))(matrices)
    np.testing.assert_allclose(found, np.linalg.inv(matrices), rtol=1e-9, atol=1e-12)
    np.testing.assert_array_equal(signs, np.linalg.slogdet(matrices).sign)
