"""The README's example and the notebooks, executed."""

import re
from pathlib import Path

import matplotlib
import nbformat
import pytest

ROOT = Path(__file__).parent.parent


def test_the_readme_example():
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL):
        exec(block, namespace)
    assert namespace["paths"].inventory.shape == (1000, 401, 2)
    assert namespace["slopes"][0, 0] == pytest.approx(-193797, rel=5e-3)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch, optimised):
    """In this process, so that it shares compiled programs. The notebooks assert their findings."""
    monkeypatch.setenv("MFGJAX_QUICK", "1")
    matplotlib.use("agg")
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells), "the notebook was saved without being run"
    namespace = {}
    for cell in cells:
        exec(cell.source, namespace)


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
