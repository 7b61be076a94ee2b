import time

import jax

from mfgjax.foundations import progress


def wait_for_a_bar(capsys):
    """What standard error shows, once it shows anything."""
    for _ in range(500):
        if shown := capsys.readouterr().err:
            return shown
        time.sleep(0.01)
    return ""


def test_a_quick_call_shows_nothing(capsys):
    assert list(progress.each("work", range(3), None)) == [0, 1, 2]
    assert not capsys.readouterr().err


def test_a_long_call_shows_a_bar_before_its_first_step_ends(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0.2)
    with progress.bar("outer", 5, None), progress.bar("inner", 5, None) as inner:
        assert "outer" in wait_for_a_bar(capsys) and inner.disable


def test_no_bar_comes_if_it_is_refused_or_the_call_is_traced():
    def is_hidden(shown):
        with progress.bar("work", 5, shown) as bar:
            return bar.disable

    assert is_hidden(False) and jax.jit(lambda: is_hidden(None))() and not is_hidden(None)
