"""The model's symbols, which people write in place of its keys."""

import unicodedata

#: Each one's key, and then any that stands for it in a desk's scenario.
_KEYS = {
    "a": ("temporary_impact", "temporary_bp"),
    "b": ("crowd_impact",),
    "c": ("generator",),
    "n": ("agents",),
    "p": ("shares", "agents"),
    "t": ("horizon",),
    "gamma": ("transient_impact", "decaying_bp"),
    "kappa": ("kappa", "half_life_minutes"),
    "lambda": ("permanent_impact", "permanent_bp"),
    "phi": ("running_penalty", "urgency"),
    "pi": ("prior", "chances"),
    "psi": ("terminal_penalty",),
    "rho": ("resilience", "half_life_minutes"),
    "sigma": ("sigma", "daily_volatility"),
    "theta": ("levels", "levels_bp"),
}


def names_for(symbol: str) -> tuple[str, ...]:
    """The keys that a symbol may mean, whether it is spelled out or in Greek. Others have none."""
    if len(symbol) == 1 and not symbol.isascii():
        letter = unicodedata.normalize("NFKC", symbol)[0]
        symbol = unicodedata.name(letter, "").rpartition(" ")[2].replace("LAMDA", "lambda")
    return _KEYS.get(symbol.lower().rstrip("_"), ())
