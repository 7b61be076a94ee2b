"""The one driver of batches, and work that must compile nothing new."""

import contextlib
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfgjax
from mfgjax.foundations import batches, programs


def test_threads_give_results_in_order_and_have_the_callers_settings():
    def settings(n):
        return jnp.asarray(float(n)), jax.default_matmul_precision.value, jax.default_device.value

    device = jax.devices("cpu")[0]
    with jax.enable_x64(False), jax.default_matmul_precision("float32"), jax.default_device(device):
        found = list(batches.in_parallel(settings, range(7)))
    assert [(float(x), x.dtype, *rest) for x, *rest in found] == [
        (n, jnp.float32, "float32", device) for n in range(7)
    ]


@contextlib.contextmanager
def compilations():
    """Of programs that this process did not hold, whether or not they had been kept."""
    names, before = [], set(programs._loaded().programs)

    def note(event, _, fun_name="", **more):
        names.extend([fun_name] if "backend_compile" in event else [])

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)
    names += [key[0].__name__ for key in set(programs._loaded().programs) - before]


def test_off_the_cpu_batches_fill_the_device_and_give_the_same_estimates(solved, monkeypatch):
    eq, sizes = solved("market"), {"key": 0, "paths": 2048, "names": ["price_std"]}
    usual, run, jobs = mfgjax.statistics(eq, **sizes), batches._batch, []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(batches, "in_parallel", None)
    monkeypatch.setattr(batches, "_batch", lambda *given: jobs.append(0) or run(*given))
    assert batches.paths_together(held=1610) > 500_000
    found = mfgjax.statistics(eq, **sizes)
    assert len(jobs) == 1
    np.testing.assert_allclose(found.value["price_std"], usual.value["price_std"], rtol=1e-9)


def prices(count):
    return np.linspace(0, 1, count), 5 + 0.02 * np.sin(np.linspace(0, 9, count))


def test_another_length_of_prices_compiles_nothing(solved):
    eq = solved("market")

    def results(count):
        return mfgjax.replay(eq, *prices(count)), mfgjax.log_likelihood(
            eq.game.market, *prices(count)
        )

    results(390)
    with compilations() as names:
        for count in (2, 65, 391, 1000):
            assert results(count)[0].rate.shape == (count, 2)
    assert not names


@pytest.mark.slow
def test_blocks_of_prices_change_only_rounding(solved):
    """Knots and edges fall between the prices, and the last block ends at a forced liquidation."""
    game = solved("tracking").game
    eq = mfgjax.solve(game.replace(terminal_penalty=np.inf, liquidity=np.linspace(1, 2, 40)))
    time, price = prices(200)

    def rates(price):
        return mfgjax.replay(eq, time * game.horizon, price - 5 + game.price).rate

    np.testing.assert_allclose(rates(price), jax.jit(rates)(price), rtol=1e-7, atol=1e-7)


def test_another_kappa_compiles_nothing_or_only_the_last_stage(solved):
    game = solved("market").game

    def solve(kappa):
        return mfgjax.solve(game.replace(kappa=kappa).repaced())

    _, fast = solve(5.4), solve(16.0)
    with compilations() as names:
        for kappa in (5.0, 6.0, 17.0):
            solve(kappa)
    assert not names
    if jax.default_backend() == "cpu":
        with compilations() as names:
            assert solve(14.0).method.steps < fast.method.steps
        assert names and all("_pooled" in name for name in names)

    at_once = mfgjax.solve(fast.game, method=fast.method)
    np.testing.assert_allclose(*(x.g1(0.1, game.state()) for x in (fast, at_once)), rtol=1e-7)
    np.testing.assert_allclose(fast.error_estimate, at_once.error_estimate, rtol=1e-4)


@pytest.mark.parametrize("terms", [{}, {"max_rate": 400}])
def test_live_steps_compile_nothing_and_keep_no_arrays(solved, terms):
    live, arrays = mfgjax.start_trading(solved("market"), 5.0, population=0, **terms), []
    with compilations() as names:
        for i, (time, price) in enumerate(np.transpose(prices(40))[1:-1]):
            live = live.step(time, price, filled=100 * time if i > 5 else None)
            if i in (10, 37):
                gc.collect()
                arrays.append(len(jax.live_arrays()))
    assert not names and arrays[0] == arrays[1]
