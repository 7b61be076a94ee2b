"""Reading the tables of a scenario."""

from collections.abc import Iterable
from typing import Any

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError


def table(value: Any, where: str, required: Iterable[str], optional: Iterable[str]) -> dict:
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a table, not {checks.show(value)}")
    required = list(required)
    checks.known(value, [*required, *optional], where)
    for key in required:
        if key not in value:
            raise InputError(f"{where} lacks the key '{key}'")
    return dict(value)


def choice(table: Any, key: str, options: dict[str, Any], where: str, default: Any = None) -> Any:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table, not {checks.show(table)}")
    name = table.get(key, default)
    if name is None:
        raise InputError(f"{where} lacks the key '{key}': choose from {', '.join(options)}")
    checks.known([name], options, where, key)
    return options[name]
