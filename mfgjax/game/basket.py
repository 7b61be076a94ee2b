"""A market of many assets, as the user states it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import library
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import Module, with_fields
from mfgjax.foundations.printing import Printed
from mfgjax.game import assets
from mfgjax.models.base import Model


def _as_tuple(values: Any) -> Any:
    return tuple(values) if np.iterable(values) and not isinstance(values, str) else values


class Factor(Printed, Module):
    """A price that everyone sees, such as an index, and that moves the assets of a `Basket`.

    Attributes:
        name: Beliefs and parameters go by it, as in "index.kappa".
        exposure: Each asset's move for a unit move in the factor: one number, a list, or a
            dictionary by symbol, in which an asset that is left out has none.
        model: The factor's true model. Any `Model` will do.
    """

    name: str = eqx.field(static=True)
    exposure: Any
    model: Model


class Basket(Printed, Module):
    """D assets, whose un-impacted prices move as

        dF = sum over factors of exposure dX + dB.

    The factors X and the Brownian motion B are independent. Populations may disagree on any
    factor, and agree on B.

    Attributes:
        assets: The symbols.
        price: Each asset's opening price.
        covariance: Of B, for each unit of time. A list stands for a diagonal matrix, and a number
            for a multiple of the identity.
        factors: Any number of `Factor`, or none.
    """

    assets: Sequence[str] = eqx.field(static=True, converter=_as_tuple)
    price: Any
    covariance: Any
    factors: Sequence[Factor] = eqx.field(default=(), converter=_as_tuple)

    @property
    def exposures(self) -> Float[Array, "F D"]:
        each = [factor.exposure for factor in self.factors]
        return library(self.price).stack(each) if each else 0 * self.price[None][:0]

    def checked(self) -> "Basket":
        """A copy in which every parameter is an array, or `InputError`."""
        if not isinstance(self.assets, tuple):
            raise InputError(f"assets = {checks.show(self.assets)} must be a list of symbols")
        checks.count("the number of assets", len(self.assets), 1, checks.LIMITS["assets"])
        checks.distinct("assets", self.assets)
        symbols = tuple(map(str, self.assets))  # NumPy has a class of text of its own.
        factors = self.factors
        if not isinstance(factors, tuple) or not all(isinstance(x, Factor) for x in factors):
            raise InputError("factors must be a list of Factor")
        checks.count("the number of factors", len(factors), 0, checks.LIMITS["factors"])
        checks.distinct("the factors' names", [factor.name for factor in factors])
        return Basket(
            symbols,
            assets.vector("price", self.price, symbols),
            assets.matrix("covariance", self.covariance, symbols),
            [_checked(factor, symbols) for factor in factors],
        )

    def with_factor(self, index: int, **fields: Any) -> "Basket":
        """With other fields for one factor, unchecked."""
        factors = list(self.factors)
        factors[index] = with_fields(factors[index], **fields)
        return with_fields(self, factors=tuple(factors))


def _checked(factor: Factor, symbols: assets.Symbols) -> Factor:
    with checks.naming(f"factor {factor.name!r}"):
        if factor.name == "permanent_impact" or "[" in factor.name:
            raise InputError("its name would be taken for a parameter's: choose another")
        if not isinstance(factor.model, Model):
            raise InputError(f"model = {checks.show(factor.model)} must be one such as RegimeOU")
        if "exposure" in factor.model.parameters():
            raise InputError("exposure is the factor's parameter: rename the model's")
        exposure = assets.vector("exposure", factor.exposure, symbols)
        return Factor(factor.name, exposure, factor.model.checked())
