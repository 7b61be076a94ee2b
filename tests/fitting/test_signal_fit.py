"""Fitting signals. All series have one length, so that they share a compiled likelihood."""

import io

import numpy as np
import pandas as pd
import pytest
from signal_series import STEPS, TIME, USELESS, foretold, prices, reverting, wild

import mfgjax


@pytest.mark.parametrize("decay", [0.05, 0.3])
def test_the_inputs_are_recovered_within_errors_that_are_right(decay):
    truth = {"loading": 0.002 / 7, "signal_decay": decay, "signal_sigma": 7 * (2 * decay) ** 0.5}
    truth |= {"sigma": 0.01, "signal_mean": 50}
    misses = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        shape = 1 + np.cos(TIME[1:] / 150 * 2 * np.pi) * 0.6  # As through a day.
        noise = rng.standard_t(5, STEPS) * shape / np.sqrt(5 / 3 * np.mean(shape**2))
        price, signal = foretold(rng, noise, decay)
        found = mfgjax.fit(price, time=TIME, signal=50 + 7 * signal)
        assert found.finding == "signal" and found.converged and found.evidence.holds
        each = ((getattr(found.model, x) - truth[x]) / found.standard_error[x] for x in truth)
        misses.append(np.hstack(list(each)))
    assert np.all(np.abs(np.mean(misses, axis=0)) < 0.5)
    assert np.all((np.std(misses, axis=0) > 0.6) & (np.std(misses, axis=0) < 1.25))


@pytest.mark.filterwarnings("ignore:.*does not decay")  # Such a claim is counted all the same.
def test_useless_signals_are_seldom_claimed():
    claims = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        moves = wild(rng)
        for signal in (draw(rng, moves) for draw in USELESS.values()):
            found = mfgjax.fit(prices(moves), time=TIME, signal=signal)
            claims.append(found.finding == "signal")
            assert claims[-1] or (
                "foretells nothing" in found.verdict and not found.preferred.loading
            )
    assert np.mean(claims) <= 0.07


def test_only_the_useful_signal_is_kept_and_its_name_stays_text():
    rng = np.random.default_rng(0)
    price, signal = foretold(rng, rng.normal(size=STEPS))
    stamps = pd.Timestamp("2025-03-03") + pd.to_timedelta(TIME, "min")
    frame = pd.DataFrame({"$\\oops$": reverting(rng, 1.0), "alpha": signal}, stamps)
    found = mfgjax.fit(pd.Series(price, stamps), signal=frame)
    assert found.preferred.loading[0] == 0 and found.model.signal_mean.tolist() == [0, 0]
    assert found.preferred.loading[1] == pytest.approx(0.002 * 60, rel=0.3)
    assert "loading[alpha]" in repr(found) and found.time_unit == "hour"
    given = found.model, stamps, price
    assert found.log_likelihood == mfgjax.log_likelihood(*given, signal=frame, time_unit="hour")
    mfgjax.plot(found).savefig(io.BytesIO(), format="raw", dpi=30)


@pytest.mark.parametrize("kind", ["next", "noisy", "forward", "centred", "smoothed", "added"])
def test_a_signal_that_holds_later_returns_brings_a_warning(kind):
    rng = np.random.default_rng(1)
    moves = wild(rng)
    coming = np.append(moves, 0) / moves.std()
    signal = {
        "next": coming,
        "noisy": coming + 3 * rng.normal(size=STEPS + 1),
        "forward": np.convolve(coming, np.ones(20))[19:],
        "centred": np.convolve(coming, np.ones(21), "same"),
        "smoothed": np.convolve(coming, [1, 2, 3, 4, 5, -5, -4, -3, -2, -1])[4:-5],
        "added": reverting(rng, 0.05) + 0.2 * coming,
    }[kind]
    with pytest.warns(mfgjax.AccuracyWarning) as caught:
        found = mfgjax.fit(prices(moves), time=TIME, signal=signal)
    assert "seems to hold the return" in str(caught[0].message) and "look-ahead" in found.verdict


def test_bounce_is_not_taken_for_look_ahead():
    rng = np.random.default_rng(0)
    price = prices(rng.normal(size=STEPS)) + 0.01 * rng.choice([-1, 1], STEPS + 1)
    momentum = price - pd.Series(price).ewm(span=30).mean()
    assert "look-ahead" not in mfgjax.fit(price, time=TIME, signal=momentum).verdict


def test_what_cannot_be_fitted_is_refused():
    price, signal = foretold(np.random.default_rng(0), np.zeros(STEPS))
    with pytest.raises(mfgjax.InputError, match="repeats another"):
        mfgjax.fit(price, time=TIME, signal=np.column_stack([signal, -3 * signal]))
    with pytest.raises(mfgjax.InputError, match="too few to fit"):
        mfgjax.fit(price[:20], time=TIME[:20], signal=signal[:20])
    with pytest.raises(mfgjax.InputError, match="never"):
        mfgjax.fit(price, time=TIME, signal=np.ones(STEPS + 1))
