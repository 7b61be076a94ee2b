"""Running the manual's examples. `python tests/pages.py [PAGE ...]` writes their output anew.

A page's Python blocks run from top to bottom, in an empty folder with the sample files. What a
block prints stands in the `text` block that follows it. Of the commands, only `init` is run.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from mfgjax.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"```(python|sh)\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)


def commands(text):
    """The arguments of each call of `mfgjax` in a page's shell blocks."""
    for kind, code, _ in BLOCK.findall(text):
        for line in code.splitlines() if kind == "sh" else ():
            if "mfgjax" in (words := shlex.split(line, comments=True)):
                yield words[words.index("mfgjax") + 1 :]


def run(page):
    """The page as its examples now print, and the names that they defined."""
    names = {}

    def block(match):
        kind, code, _ = match.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if kind == "sh":
                assert not any(main(x) for x in commands(match[0]) if x[0] == "init")
                return match[0]
            exec(compile(code, str(page), "exec"), names)
        output = f"\n```text\n{printed.getvalue()}```\n" * bool(printed.getvalue())
        return f"```python\n{code}```\n{output}"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("docs").mkdir()
        for sample in ROOT.glob("docs/*.csv"):
            shutil.copy(sample, "docs")
        return BLOCK.sub(block, page.read_text()), names


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        page.write_text(run(page)[0])
