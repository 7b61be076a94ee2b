"""Mean-field games of trading with differing beliefs, in JAX.

`__init__.pyi` lists the public names. They load on first use, so that importing the package, and
the command's help, cost nothing.
"""

import lazy_loader

from mfgjax.foundations import sources as _sources  # noqa: F401 (It notes the source as imported.)

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
