"""What a fit found."""

import dataclasses
import math

import numpy as np
import pandas as pd
from jaxtyping import Float

from mfgjax.fitting.evidence import Evidence
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import LEGEND, Part, Table, by_entry, from_rows, with_errors
from mfgjax.models import ObservedSignal
from mfgjax.models.regime import RegimeDiffusion


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Printed):
    """The result of `fit`. Rates are per `time_unit`.

    Attributes:
        model: The fitted model, with its regimes in rising order, its stationary distribution as
            the prior and the first price as the opening one. With signals it is an
            `ObservedSignal`, which opens at their first values.
        standard_error: Each fitted parameter's standard error, which is infinite where the
            likelihood is flat.
        log_likelihood: The log-likelihood of the prices under `model`.
        converged: Whether the optimiser stopped at a maximum that is not degenerate, as one is if
            a regime lasts one step or is never visited, or a parameter is at its bound.
        comparison: For "random walk", "one regime" and "regimes": log_likelihood, parameters, bic.
            With signals it is for "random walk" and "signal", and plays no part in the finding.
        has_regimes: Whether "regimes" has the lowest BIC, the `evidence` holds, the fit converged,
            and the prices came near its levels.
        preferred: `model` if there are regimes, and otherwise the better simpler one. With
            signals, it is the fit in which those that foretell nothing have no loading.
        verdict: The finding and the next step, in words.
        time_unit: The unit of the rates, or None if times were given as numbers.
        session_length: The median time between breaks.
        beliefs: The filtered probability of each regime, or each signal, at each price.
        evidence: Whether the regimes or the best signal foretell the moves, however fat the tails.
        finding: What `preferred` is: "regimes", "one regime", "signal" or "random walk".
        prices: The prices that were fitted, on an index of their times.
        signals: The names of any signals.
    """

    model: RegimeDiffusion | ObservedSignal
    standard_error: dict[str, np.ndarray]
    log_likelihood: float
    converged: bool
    comparison: dict[str, dict[str, float]]
    has_regimes: bool
    preferred: RegimeDiffusion | ObservedSignal
    verdict: str
    time_unit: str | None
    session_length: float
    beliefs: Float[np.ndarray, "T J"]
    evidence: Evidence
    finding: str = ""
    prices: pd.Series = dataclasses.field(default_factory=pd.Series)
    signals: tuple[str, ...] = ()

    def _summary(self) -> list[Part]:
        comparison = {name: [str(x) for x in column] for name, column in self._comparison().items()}
        return [
            f"{self.model.name} with rates per {self.time_unit or 'unit of time'}: the fit "
            f"{'converged' if self.converged else 'did not converge'}.",
            with_errors(self._estimates(), {"estimate": "standard_error"}),
            LEGEND,
            {} if self.signals else comparison,
            self.verdict,
        ]

    def _tables(self) -> Tables:
        return {
            "estimates": self._estimates,
            "comparison": self._comparison,
            "beliefs": self._beliefs,
        }

    def _estimates(self) -> Table:
        rows = [
            {
                "parameter": self._label(name, index),
                "estimate": float(np.asarray(getattr(self.model, name))[index]),
                "standard_error": float(errors[index]),
            }
            for name, errors in self.standard_error.items()
            for index in np.ndindex(errors.shape)
        ]
        return from_rows(rows)

    def _label(self, name: str, index: tuple[int, ...]) -> str:
        inside = ",".join(self.signals[i] if self.signals else str(i) for i in index)
        return f"{name}[{inside}]" if index else name

    def _comparison(self) -> Table:
        columns, rows = ("log_likelihood", "parameters", "bic"), self.comparison
        return {"model": list(rows)} | {c: [round(r[c], 2) for r in rows.values()] for c in columns}

    def _beliefs(self) -> Table:
        table = {"time": self.prices.index, "price": self.prices.to_numpy()}
        return table | by_entry("belief", self.beliefs)


def compared(log_likelihood: float, parameters: int, steps: int) -> dict[str, float]:
    """A row of `Fit.comparison`."""
    bic = float(parameters * math.log(steps) - 2 * log_likelihood)
    return {"log_likelihood": float(log_likelihood), "parameters": parameters, "bic": bic}
