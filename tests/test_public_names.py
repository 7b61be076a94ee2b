"""What `help`, an editor and a type checker tell a user."""

import inspect
import re
import subprocess
import sys
import typing
from importlib.metadata import version

import pages
import pytest

import mfgjax

PUBLIC = {name: getattr(mfgjax, name) for name in mfgjax.__all__}
FUNCTIONS = [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)]


def test_the_version_has_one_source():
    assert version("mfgjax") == mfgjax.__version__


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_class_that_a_function_returns_is_public(name):
    def classes(annotation):
        if inspect.isclass(annotation) and annotation.__module__.startswith("mfgjax"):
            yield annotation
        for part in typing.get_args(annotation):
            yield from classes(part)

    assert set(classes(PUBLIC[name].__annotations__["return"])) <= set(PUBLIC.values())


def test_the_manuals_examples_pass_pyright(tmp_path):
    for page in pages.PAGES:
        blocks = pages.BLOCK.findall(page.read_text())
        code = "".join(code for kind, code, _ in blocks if kind == "python")
        (tmp_path / f"page_{re.sub('-', '_', page.stem)}.py").write_text(code)
    (tmp_path / "mistaken.py").write_text("import mfgjax\nmfgjax.solve('market').sttus\n")
    command = [sys.executable, "-m", "pyright", "--pythonpath", sys.executable]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    faults = re.findall(r"(\w+)\.py:\d+:\d+ - error", said)
    assert faults == ["mistaken", "mistaken"], said
