"""A basket traded live and on past days, and a scenario made from those."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from books import Book

import mfgjax
from mfgjax.cli import main

BOOK = Book.of(3, urgency=4)
DATES = pd.bdate_range("2025-03-03", periods=4).strftime("%Y-%m-%d")
BARS = BOOK.bars(DATES, minutes=15)
TIMES = np.linspace(0, 6.5, 27)


@pytest.fixture(scope="module")
def game(tmp_path_factory):
    return mfgjax.load(BOOK.write(tmp_path_factory.mktemp("book")))


def traded(game, halt=(0, 0), **terms):
    """The holdings of one whose every rate is filled, while the second name may halt."""
    live = mfgjax.start_trading(game, game.price, **terms).step(0, {}, lasting=TIMES[1])
    held = [live.now.inventory[0]]
    for t in TIMES[1:]:
        held.append(held[-1] + live.now.rate[0] * TIMES[1])
        price = {"N1": None if halt[0] <= t < halt[1] else game.price[1]}
        live = live.step(
            t, price, filled=np.sign(BOOK.to_sell) * (BOOK.to_sell - held[-1]), lasting=TIMES[1]
        )
    return np.array(held) / BOOK.to_sell


def test_a_live_trader_keeps_to_the_schedule_and_finishes(game):
    plan, held = mfgjax.schedule(game, "desk", key=0), traded(game, reserve=0)
    assert np.abs(held[::2] - plan.inventory / BOOK.to_sell).max() < 0.005
    assert np.abs(held[-1]).max() < 1e-9


def test_an_urgent_hedge_is_not_overshot_when_a_rate_is_held_for_long(tmp_path):
    book = BOOK._replace(urgency=40, one_way=False, cap=1, minutes=15)
    held = traded(game := mfgjax.load(book.write(tmp_path)), reserve=0, max_rate=None)
    plan = mfgjax.schedule(game, "desk", key=0, max_rate=None)
    assert np.abs(held - plan.inventory / BOOK.to_sell).max() < 0.02


def test_a_halted_name_is_made_up_and_the_rest_keep_the_hedge(game):
    usual, halted = (traded(game, x, max_share_of_volume=0.2) for x in ((0, 0), (0.2, 1.5)))
    assert halted[1, 1] == halted[6, 1] and np.abs(halted[-1]).max() < 1e-9
    assert np.all(-np.diff(halted.T) <= 2 * np.repeat(BOOK.most, 2, axis=1) / 2 + 1e-9)
    assert np.all(halted[6, [0, 2]] > usual[6, [0, 2]])  # The sales wait for the purchase.
    unhedged = np.where([False, True, False], halted, usual)
    book = BOOK._replace(minutes=15)
    assert book.loss(-np.diff(halted.T)) < book.loss(-np.diff(unhedged.T))


def test_reports_go_by_symbol_and_a_trader_can_be_resumed(game):
    price = pd.Series(np.asarray(game.price), list(game.assets))
    live = mfgjax.start_trading(game, price[::-1])
    stamp, filled = pd.Timestamp("2025-03-03 09:45"), [9000, 0, 700]
    whole = live.step(stamp, price.to_numpy(), filled=filled, volume=[5e4, 0, 2e4])
    parts = live.step(stamp, {}, filled={"N2": 700}, volume={"N0": 5e4})
    parts = pickle.loads(pickle.dumps(parts)).step(
        0.25, price, filled={"N0": 9000}, volume={"N2": 2e4}
    )
    assert parts.now.rate == pytest.approx(whole.now.rate)
    assert np.array_equal(np.abs(BOOK.to_sell - whole.now.inventory[0]), filled)
    with pytest.warns(mfgjax.AccuracyWarning, match="filled fell for 'N0'"):
        whole.step(0.5, price, filled={"N0": 10})
    with pytest.warns(mfgjax.AccuracyWarning, match="'N0', 'N1', 'N2' can no longer be completed"):
        whole.step(6.4, price, filled=filled)
    for given, cause in [
        ({"N9": 1}, "unknown asset"),
        ([1, 2], "3 names"),
        ({"N1": -2}, "of 'N1'"),
    ]:
        with pytest.raises(mfgjax.InputError, match=cause):
            whole.step(0.5, given)
    with pytest.raises(mfgjax.InputError, match="from the last"):
        whole.step(0.1, price)


def test_the_hedge_is_by_the_days_prices(game, tmp_path):
    price = BOOK.orders.price * [1, 1.5, 0.8]
    other = mfgjax.load(BOOK._replace(orders=BOOK.orders.assign(price=price)).write(tmp_path))
    found, wanted = (mfgjax.start_trading(x, price).now.rate for x in (game, other))
    assert found == pytest.approx(wanted, rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*can no longer be completed")
def test_a_backtest_is_the_live_trader_and_twap_is_a_few_lines_of_pandas(game):
    bars = BARS.loc[DATES[1]]
    wide = {name: bars.pivot(columns="symbol", values=name) for name in ("open", "close", "volume")}
    arrival = wide["open"].iloc[0]
    found = mfgjax.backtest(game, "desk", bars)
    live, held = mfgjax.start_trading(game, arrival), [BOOK.to_sell]
    live = live.step(0, arrival, lasting=0.25)
    for t, price, volume in zip(
        TIMES[1:], wide["close"].to_numpy(), wide["volume"].to_numpy(), strict=True
    ):
        held.append(held[-1] + np.clip(live.now.rate[0] / 4, -0.1 * volume, 0.1 * volume))
        live = live.step(t, price, inventory=held[-1], volume=volume)
    assert np.abs((found.inventory[0].to_numpy() - held) / BOOK.to_sell).max() < 2e-3

    costless = game.replace(temporary_impact=1e-14, running_penalty=0)
    found = mfgjax.backtest(costless, "desk", bars, spread=0, max_rate=None, from_arrival=False)
    gross = np.abs(BOOK.to_sell) @ arrival
    vwap = (wide["close"] * wide["volume"]).sum() / wide["volume"].sum()
    for name, price in {"arrival": arrival, "vwap": vwap, "close": wide["close"].iloc[-1]}.items():
        wanted = 1e4 * BOOK.to_sell @ (price - wide["close"].mean()) / gross
        assert found.against[name]["twap"] == pytest.approx(wanted, abs=1e-3)
    assert found.arrival_price == pytest.approx(gross) and found.done["twap"] == pytest.approx(1)


def test_a_name_that_halts_in_a_backtest_is_made_up_or_charged(game):
    bars = BARS.loc[: DATES[2]]
    is_second = bars.symbol == "N1"
    bars = bars[~(is_second & (bars.index.minute + 60 * bars.index.hour == 570))]  # It is thin.
    is_second, hour = bars.symbol == "N1", bars.index.strftime("%d %H")
    bars = bars[~(is_second & (hour.isin(["04 10"]) | (bars.index.day == 5)))]
    found = mfgjax.backtest(game, "desk", bars, max_share_of_volume=0.2)
    halts = [day.get("halt") for day in found.gaps]
    assert halts == [None, "of N1 from 10:00 to 11:15", "of N1 all day"]
    assert found.inventory[1].N1[0.5] == found.inventory[1].N1[1.5]
    assert found.done_by_name == pytest.approx(np.array([[1, 1, 1], [1, 1, 1], [1, 0, 1]]))
    assert found.shortfall_by_name[2, 1] > BOOK.orders.spread_bp.N1 / 2


def test_nothing_sees_a_later_day_or_a_later_bar(game):
    later = BARS.index >= f"{DATES[2]} 13:00"
    scale = np.where(later & (BARS.symbol == "N0"), 1.02, 1)
    changed = BARS.assign(
        close=BARS.close * scale, open=BARS.open * scale, volume=BARS.volume * (1 + later)
    )
    usual, other = (mfgjax.backtest(game, "desk", x, fit_days=2) for x in (BARS, changed))
    assert usual.inventory[0].loc[:3.5].equals(other.inventory[0].loc[:3.5])
    assert not usual.inventory[0].equals(other.inventory[0])

    # What the scenario says of the prices, the curves and the risk is not used.
    stale = game.replace(liquidity=np.ones((13, 3)))
    found = mfgjax.backtest(stale, "desk", BARS, fit_days=2)
    assert found.shortfall["plan"] == pytest.approx(usual.shortfall["plan"], abs=0.02)


def test_init_finds_the_market_in_a_file_or_a_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    book = Book.of(12, seed=1)
    bars = book.bars(pd.bdate_range("2025-03-03", periods=12).strftime("%Y-%m-%d"))
    bars.to_csv("bars.csv")
    pd.Series(-book.to_sell, book.orders.index.str.lower(), name="qty").to_csv("list.csv")
    assert main(["init", "--desk", "--prices", "bars.csv", "--orders", "list.csv"]) == 0
    game, (*loadings, specific) = mfgjax.load("scenario.toml"), book.exposures.to_numpy().T
    assert (
        np.array_equal(game.inventory_mean[0], book.to_sell) and str(game.clock) == "09:30 to 16:00"
    )
    assert np.array_equal(game.price, bars.close[-12:])
    assert game.order.expected_volume == pytest.approx(
        book.orders.daily_volume.to_numpy(), rel=0.05
    )
    assert np.abs(game.liquidity.T / 13 / book.parts - 1).mean() < 0.05
    found = 6.5 * game.covariance / np.outer(game.price, game.price)
    true = np.transpose(loadings) @ np.array(loadings) + np.diag(specific**2)
    assert np.linalg.norm(found - true) < 0.1 * np.linalg.norm(true)

    (tmp_path / "each").mkdir()
    for name, own in bars.groupby("symbol"):
        own.drop(columns="symbol").to_csv(f"each/{name}.csv.gz")
    assert main(["init", "other.toml", "--desk", "--prices", "each", "--orders", "list.csv"]) == 0
    for table in ("orders", "exposures", "curves"):
        assert pd.read_csv(f"other-{table}.csv").equals(pd.read_csv(f"scenario-{table}.csv"))
    capsys.readouterr()
    for words, cause in [
        (["--orders", "scenario-orders.csv", "--force"], "written over"),
        (["--orders", "list.csv"], "exists"),
    ]:
        assert main(["init", "--desk", "--prices", "each", *words]) == 2
        assert cause in capsys.readouterr().err


def test_the_backtest_command_has_the_single_orders_fields(tmp_path, capsys):
    path = str(BOOK.write(tmp_path))
    BARS.to_csv(file := tmp_path / "bars.csv")
    assert main(["backtest", path, str(file), "--fit-days", "3", "--json"]) == 0
    (day,) = json.loads(capsys.readouterr().out)["days"]
    assert day["plan_currency"] == pytest.approx(1e-4 * day["plan_bp"] * day["arrival_price"])
    assert {"twap_against_vwap_bp", "almgren-chriss_done", "close_price", "gaps"} < set(day)
    BARS[BARS.symbol != "N2"].to_csv(file)
    assert main(["backtest", path, str(file)]) == 2
    assert "no prices for 'N2'" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*can no longer be completed")
def test_a_backtest_on_a_factors_signal_is_the_live_trader_who_sees_it(tmp_path, capsys):
    signal = '[[observed_signal]]\nfactor = "market"\nstd = 1\nhalf_life_minutes = 60\nmove_bp = 20'
    path = str(BOOK.write(tmp_path, signal))
    eq, bars = mfgjax.solve(mfgjax.load(path)), BARS.loc[DATES[1]]
    known_at = pd.date_range(f"{DATES[1]} 09:29:59", periods=len(TIMES), freq="15min", name="time")
    alpha = pd.Series(2 * np.cos(TIMES), known_at, name="alpha")
    found, blind = (mfgjax.backtest(eq, "desk", bars, signal=x) for x in (alpha, 0 * alpha))

    wide = {name: bars.pivot(columns="symbol", values=name) for name in ("open", "close", "volume")}
    live = mfgjax.start_trading(eq, arrival := wide["open"].iloc[0], signal=alpha.iloc[0])
    live, held = live.step(0, arrival, lasting=0.25, signal=alpha.iloc[0]), [BOOK.to_sell]
    for i, t in enumerate(TIMES[1:]):
        price, volume = wide["close"].iloc[i], wide["volume"].iloc[i].to_numpy()
        held.append(held[-1] + np.clip(live.now.rate[0] / 4, -0.1 * volume, 0.1 * volume))
        live = live.step(t, price, inventory=held[-1], volume=volume, signal=alpha.iloc[i + 1])
    assert np.abs((found.inventory[0].to_numpy() - held) / BOOK.to_sell).max() < 2e-3
    assert np.abs((blind.inventory[0].to_numpy() - held) / BOOK.to_sell).max() > 0.02

    bars.to_csv(file := tmp_path / "bars.csv")
    alpha.to_csv(other := tmp_path / "alpha.csv")
    assert main(["backtest", path, str(file), "--signal", f"{other}:alpha", "--json"]) == 0
    (day,) = json.loads(capsys.readouterr().out)["days"]
    assert day["plan_bp"] == pytest.approx(found.shortfall["plan"][0], abs=0.01)
