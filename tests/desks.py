"""A plain order and made-up price files with the faults of real ones, in data/desk."""

import functools
import tempfile
from pathlib import Path

import numpy as np
from games import DATA

import mfgjax

FILES = DATA / "desk"
LINEAR = (
    ("exponent = 0.6", "exponent = 1"),
    ("temporary_bp = 5.5", f"temporary_bp = {5.5 / 0.625**0.4}"),
)
BUY = ('"sell"', '"buy"')
SHORT_DAY = 'close = "16:00"', 'close = "15:00"'
LUNCH = "[desk]", '[desk]\nbreaks = [["11:30", "13:00"]]'


def text(*changes):
    """plain.toml, with pairs of old and new text. `LINEAR` costs the same at its steady pace."""
    found = (FILES / "plain.toml").read_text()
    for old, new in changes:
        assert old in found
        found = found.replace(old, new, 1)
    return found


def written(*changes):
    Path("desk.toml").write_text(text(*changes))
    return "desk.toml"


def in_order(line):
    return "[order]", f"[order]\n{line}"


@functools.cache
def order(*changes):
    """Its equilibrium and its terms."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "desk.toml")).write_text(text(*changes))
        return mfgjax.solve(mfgjax.load(path)), mfgjax.load_terms(path)


def flat(drift):
    return mfgjax.RegimeDrift(price=100.0, generator=[[0]], prior=[1], sigma=0.3, drifts=[drift])


def lone(a, phi, drift=0.0, psi=np.inf, order=1.0, horizon=1.0, impact=0.0):
    trader = mfgjax.Population("desk", 1, a, phi, psi, order)
    return mfgjax.solve(mfgjax.Game(horizon, flat(drift), [trader], impact, players="finite"))
