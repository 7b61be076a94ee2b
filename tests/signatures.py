"""The reference page, from the docstrings. `python tests/signatures.py` writes it anew."""

import inspect
import re
import textwrap
import types
import typing
from pathlib import Path

import mfgjax

PAGE = Path(__file__).parent.parent / "docs/reference.md"
OPENING = """\
# Python reference

Look up any public function or class here: its signature, its arguments and what it returns. \
`help(mfgjax.solve)` shows the same text. [Python at a glance](api.md) groups the names by task.

`array(P, T, K)` is an array of JAX or NumPy with those axes, and `...` stands for any leading \
axes. An axis with a star may be absent: only a basket has `*D`. An argument with no type takes \
a number, a list or an array, or whatever else its text says.

| axis | runs over | axis | runs over |
|---|---|---|---|
| K | Populations | P | Paths, or a study's parameters |
| J | Regimes, or a filter's entries | T | Times |
| D | A basket's assets | A | Single agents |
| M | Rates of decay | N | A schedule's intervals |
| L | Slices of the horizon | S | Signals, or a study's statistics |

<!-- Written by tests/signatures.py. Edit the docstrings. -->
"""
SECTION = re.compile(r"(?m)^(Args|Attributes|Returns|Raises|Example):\n((?: {4}.*\n?|\n(?= {4}))+)")
ENTRY = re.compile(r"(?m)^([\w*]+(?:, \w+)*): (.*(?:\n {4}.*)*)")
TITLES = {"Args": "Arguments", "Attributes": "Fields"}
#: Types whose own names are private, or depend on the version of Python.
SHORT = {
    "Method": "LSMC | Algorithm1 | Exact",
    "NoneType": "None",
    "Array": "array",
    "ndarray": "array",
}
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
    "RegimeOU": "smooth_opening",
    "Schedule": "cost_of_limits reacts shortfall",
    "Sensitivity": "elasticity",
    "Shortfall": "basis_points",
    "Trading": "step",
}


def one_line(text):
    return " ".join(text.split())


def kind(annotation):
    """A type as text, with the axes of its arrays. It is empty if anything will do."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if hasattr(annotation, "dim_str"):
        return f"array({', '.join(annotation.dim_str.split())})".replace("array()", "number")
    if origin in (typing.Union, types.UnionType):
        if complex in parts or (float in parts and hasattr(parts[0], "dim_str")):  # `ArrayLike`.
            return ""
        return " | ".join(filter(None, dict.fromkeys(map(kind, parts))))
    if origin is typing.ClassVar:
        return kind(parts[0])
    if origin is typing.Unpack or annotation in (typing.Any, inspect.Parameter.empty):
        return ""
    if origin is not None:
        each = ["..." if x is ... else kind(x) for x in parts]
        is_plain = origin.__name__ in ("Callable", "PathLike") or not all(each)
        return origin.__name__ if is_plain else f"{origin.__name__}[{', '.join(each)}]"
    name = getattr(annotation, "__forward_arg__", getattr(annotation, "__name__", str(annotation)))
    return SHORT.get(name := name.split(".")[-1], name)


def kinds(thing):
    """Of a class's fields and properties."""
    found = {}
    for base in reversed(thing.__mro__):
        found |= inspect.get_annotations(base)
        each = {name: x.fget for name, x in vars(base).items() if isinstance(x, property)}
        found |= {name: x.__annotations__.get("return") for name, x in each.items()}
    return {name: kind(x) for name, x in found.items()}


def parameters(thing):
    found = inspect.signature(thing).parameters.values()
    return [x for x in found if not x.name.startswith(("self", "_"))]


def signature(name, thing):
    """On one line if it fits, and otherwise with a line for each argument."""
    listed = []
    for x in parameters(thing):
        if x.kind is x.KEYWORD_ONLY and "*" not in listed:
            listed.append("*")
        text = "**" * (x.kind is x.VAR_KEYWORD) + ": ".join(
            filter(None, [x.name, kind(x.annotation)])
        )
        default = repr(x.default).replace("<factory>", "{}")
        listed.append(text if x.default is x.empty else f"{text} = {default}")
    returned = "" if inspect.isclass(thing) else kind(inspect.signature(thing).return_annotation)
    end = f") -> {returned}" if returned else ")"
    line = f"{name}({', '.join(listed)}{end}"
    return (
        line if len(line) <= 100 else "\n".join([f"{name}(", *(f"    {x}," for x in listed), end])
    )


def described(text):
    """The names that a docstring's sections have an entry for."""
    each = (ENTRY.findall(textwrap.dedent(match[2])) for match in SECTION.finditer(text))
    return {name for entries in each for names, _ in entries for name in names.split(", ")}


def documentation(thing):
    """A basket's result also has the fields of one asset's."""
    text, base = inspect.getdoc(thing), getattr(thing, "__base__", None)
    if base not in (mfgjax.Backtest, mfgjax.Schedule):
        return text
    inherited = SECTION.search(inspect.getdoc(base))[0]
    return text.replace("Attributes:", inherited)


def section(match, fields):
    title, body = match[1], textwrap.dedent(match[2])
    if title == "Example":
        return f"```pycon\n{body.strip()}\n```\n"
    if title == "Returns":
        return f"**Returns** {one_line(body)}\n"
    entries = ""
    for name, text in ENTRY.findall(body):
        own = fields.get(name) if title == "Attributes" else None
        entries += f"- `{name}`{f' (`{own}`)' if own else ''}: {one_line(text)}\n"
    return f"**{TITLES.get(title, title)}**\n\n{entries}"


def title(name):
    """`schedule` and `Schedule` need anchors of their own."""
    return f"class {name}" if name[0].isupper() and "." not in name else name


def link(name):
    return f"[`{name}`](#{title(name).lower().replace(' ', '-').replace('.', '')})"


def linked(text, own):
    """To each class that it names, and to each function that it sends the reader to."""
    others = {name for name, _ in everything()} - {own}
    return re.sub(
        r"(?:(?<=in )|(?<=from )|(?=`[A-Z]))`([\w.]+)`",
        lambda x: link(x[1]) if x[1] in others else x[0],
        text,
    )


def is_called(name, thing):
    return name in BUILT.split() if inspect.isclass(thing) else not isinstance(thing, property)


def entry(name, thing):
    parts, fields = [f"{'###' if '.' in name else '##'} {title(name)}"], {}
    if is_called(name, thing):
        parts.append(f"```py\n{signature(name, thing)}\n```")
    elif isinstance(thing, property) and (own := kind(thing.fget.__annotations__["return"])):
        parts.append(f"```py\n{name}: {own}\n```")
    if inspect.isclass(thing) and (name == "Game" or not is_called(name, thing)):
        fields = kinds(thing)
    text = SECTION.sub(lambda match: section(match, fields), documentation(thing))
    return "\n\n".join([*parts, linked(text.strip(), name)])


def everything():
    """Functions, and then classes with their members."""
    for name in sorted(mfgjax.__all__, key=lambda name: (name[0].isupper(), name)):
        yield name, (thing := getattr(mfgjax, name))
        for member in MEMBERS.get(name, "").split():
            yield f"{name}.{member}", inspect.getattr_static(thing, member)


def page():
    names = [name for name, _ in everything() if "." not in name]
    index = [
        f"**{heading}** {', '.join(link(x) for x in names if x[0].isupper() == is_class)}"
        for heading, is_class in (("Functions", False), ("Classes", True))
    ]
    return "\n\n".join([OPENING.strip(), *index, *(entry(*x) for x in everything())]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
