"""What `help`, an editor and a type checker tell a user."""

import doctest
import inspect
import re
import subprocess
import sys
import typing
from importlib.metadata import version

import pages
import pytest
import signatures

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


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_says_what_a_function_returns_and_raises(name):
    assert re.search(r"Returns:.*Raises:.*Example:.*>>> ", PUBLIC[name].__doc__, re.DOTALL)


def test_help_describes_every_argument_and_field():
    """`Model` describes those that its methods share, and `read_prices` lists its options."""
    missing = {}
    for name, thing in signatures.everything():
        if signatures.is_called(name, thing) and not name.startswith(("Model.", "read_prices")):
            described = signatures.described(signatures.documentation(thing))
            missing[name] = {x.name for x in signatures.parameters(thing)} - described
    assert {name: x for name, x in missing.items() if x} == {}


def test_all_the_examples_pass_pyright(tmp_path):
    for name in FUNCTIONS:
        examples = doctest.DocTestParser().get_examples(PUBLIC[name].__doc__)
        (tmp_path / f"help_{name}.py").write_text("".join(x.source for x in examples))
    for page in pages.PAGES:
        blocks = pages.BLOCK.findall(page.read_text())
        code = "".join(code for kind, code, _ in blocks if kind == "python")
        (tmp_path / f"page_{re.sub('-', '_', page.stem)}.py").write_text(code)
    (tmp_path / "mistaken.py").write_text("import mfgjax\nmfgjax.solve('market').sttus\n")
    command = [sys.executable, "-m", "pyright", "--pythonpath", sys.executable]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    faults = re.findall(r"(\w+)\.py:\d+:\d+ - error", said)
    assert faults == ["mistaken", "mistaken"], said
