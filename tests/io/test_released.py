"""What earlier releases wrote and offered. The files in data/released are never regenerated."""

import dataclasses
import inspect
import json
import re

import jax
import numpy as np
import pytest
from games import DATA

import mfgjax
from mfgjax.cli import main
from mfgjax.foundations.arrays import with_fields

RELEASED = DATA / "released"
RATES = json.loads((RELEASED / "rates.json").read_text())
OFFERED = json.loads((RELEASED / "offered.json").read_text())


@pytest.mark.parametrize("name", RATES)
@pytest.mark.filterwarnings("ignore:this state is far")
def test_saved_equilibria_give_the_rates_that_they_gave(name):
    eq = mfgjax.load_equilibrium(RELEASED / name)
    for row in RATES[name]:
        state = eq.game.state(row["price"], row["beliefs"])
        found = eq.rate(row["t"], state, eq.game.inventory_mean)
        np.testing.assert_allclose(found, row["rate"], rtol=1e-8)


def test_a_released_desk_scenario_gives_the_game_that_it_gave():
    saved = mfgjax.load_equilibrium(RELEASED / "v2-desk.npz").game
    loaded = with_fields(mfgjax.load(RELEASED / "v2-desk.toml"), _mandate=saved._mandate)
    jax.tree.map(np.testing.assert_allclose, loaded, saved)  # That release saved no hours.


def test_every_name_argument_and_flag_is_still_offered(capsys):
    def offers(name):
        if name.startswith("mfgjax "):
            with pytest.raises(SystemExit):
                main([name.split()[1], "--help"])
            return re.findall(r"--[\w-]+", capsys.readouterr().out)
        thing = getattr(mfgjax, name.removeprefix("result of "))
        if name.startswith("result of "):
            thing = thing.__annotations__["return"]
        if not inspect.isclass(thing):
            return inspect.signature(thing).parameters
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        arguments = inspect.signature(thing).parameters if fields else ()
        return [*dir(thing), *arguments, *(field.name for field in fields)]

    lost = {name: set(parts) - set(offers(name)) for name, parts in OFFERED.items()}
    assert not any(lost.values()), lost


def test_a_released_journal_resumes_and_keeps_its_points(tmp_path, capsys):
    header, point, *later = (RELEASED / "sweep-d1cfc9e.jsonl").read_text().splitlines()
    (tmp_path / "sweep.jsonl").write_text(f"{header}\n{point}\n")
    sweep = "sweep market --vary kappa=4,5,6 --paths 64 --steps 64 --json"
    statistics = "--statistic opening_rate --statistic price_variance"
    assert main([*sweep.split(), *statistics.split(), "--out", str(tmp_path)]) == 0
    rows = json.loads(capsys.readouterr().out)["rows"]
    assert rows[0]["price_variance"] == json.loads(point)[2]
    for row, old in zip(rows[1:], map(json.loads, later), strict=True):
        assert row["price_variance"] == pytest.approx(old[2], abs=4 * old[5])
