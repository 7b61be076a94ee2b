"""Values in JSON's own types."""

import math
from collections.abc import Mapping
from typing import Any


def for_json(value: Any) -> Any:
    """Strict JSON has no NaN, which becomes null, and no infinity, which becomes "inf"."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: for_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [for_json(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
