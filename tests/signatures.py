"""The reference page, from the docstrings. `python tests/signatures.py` writes it anew."""

import inspect
import re
import textwrap
from pathlib import Path

import mfgjax

PAGE = Path(__file__).parent.parent / "docs/reference.md"
OPENING = """\
# Python reference

Look up any public function or class here: its signature, its arguments and what it returns. \
`help(mfgjax.solve)` shows the same text. [Python at a glance](api.md) groups the names by task.

<!-- Written by tests/signatures.py. Edit the docstrings. -->
"""
SECTION = re.compile(r"(?m)^(Args|Attributes|Returns|Raises|Example):\n((?: {4}.*\n?|\n(?= {4}))+)")
ENTRY = re.compile(r"(?m)^([\w*]+(?:, \w+)*): (.*(?:\n {4}.*)*)")
TITLES = {"Args": "Arguments", "Attributes": "Fields"}
#: The classes that a user builds. The rest are results and errors, whose fields are enough.
BUILT = """Algorithm1 Basket Clock Exact Factor Game GaussianDrift LSMC Linear ObservedSignal Order
    Population RegimeDrift RegimeJump RegimeOU"""
#: The public methods and properties.
MEMBERS = {
    "Backtest": "differences",
    "BasketBacktest": "differences",
    "BasketSchedule": "cost_of_limits exposure hedge_gain reacts shortfall",
    "BasketTrading": "step",
    "Equilibrium": "agent_rate check g1 g2 h2 rate",
    "Game": "belief clock parameter_names repaced replace state",
    "Model": """drift features linear move nodes observe observe_signal opening opening_from pace
        sample scatter update validate""",
    "Order": "replace",
    "Paths": "agents payoff",
    "Payoff": "objective",
    "Schedule": "cost_of_limits reacts shortfall",
    "Sensitivity": "elasticity",
    "Shortfall": "basis_points",
    "Trading": "step",
}


def one_line(text):
    return " ".join(text.split())


def section(match):
    title, body = match[1], textwrap.dedent(match[2])
    if title == "Example":
        return f"```pycon\n{body.strip()}\n```\n"
    if title == "Returns":
        return f"**Returns** {one_line(body)}\n"
    entries = "".join(f"- `{name}`: {one_line(text)}\n" for name, text in ENTRY.findall(body))
    return f"**{TITLES.get(title, title)}**\n\n{entries}"


def parameters(thing):
    """Without annotations, whose text depends on the versions of Python and JAX."""
    found = inspect.signature(thing).parameters.values()
    return [x.replace(annotation=x.empty) for x in found if not x.name.startswith(("self", "_"))]


def entry(level, name, thing, is_called=True):
    parts = [f"{'#' * level} {name}"]
    if is_called:
        call = f"{name}{inspect.Signature(parameters(thing))}"
        parts.append(f"```py\n{textwrap.fill(call, 100, subsequent_indent='    ')}\n```")
    return "\n\n".join([*parts, SECTION.sub(section, inspect.getdoc(thing)).strip()])


def entries(name):
    thing = getattr(mfgjax, name)
    yield entry(2, name, thing, not inspect.isclass(thing) or name in BUILT.split())
    for member in MEMBERS.get(name, "").split():
        found = inspect.getattr_static(thing, member)
        if isinstance(found, property):
            yield entry(3, f"{name}.{member}", found, is_called=False)
        else:
            yield entry(3, f"{name}.{member}", getattr(thing, member))


def page():
    names = sorted(mfgjax.__all__, key=lambda name: (name[0].isupper(), name))
    return "\n\n".join([OPENING.strip(), *(x for name in names for x in entries(name))]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
