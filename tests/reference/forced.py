"""Targets and observed signals, with no regression and none of the solver's flows.

Both use `pde.System`, with a drift that is held over each step, and Richardson's rule.
"""

import numpy as np

from reference.pde import System


def _steps(spec, steps):
    """The system, a step's length, and each step's liquidity from the last to the first."""
    system, h = System(spec), spec.horizon / steps
    assert steps % len(spec.liquidity) == 0
    return system, h, [system.liquidity((i + 0.5) * h) for i in reversed(range(steps))]


def _extrapolated(answer, steps):
    return (4 * answer(2 * steps)[::2] - answer(steps)) / 3


def tracking(spec, knots, finals, steps):
    """The inventories and the rates at each node, with no signal. Knots must fall on nodes."""

    def answer(steps):
        system, h, liquidities = _steps(spec, steps)
        middles = (np.arange(steps) + 0.5) / steps
        aims = np.array([np.interp(middles, np.linspace(0, 1, len(x)), x) for x in knots]).T
        drifts = 2 * spec.phi * aims
        at_end = np.pad(2 * spec.psi * finals, (0, system.costates - spec.size))
        rules = [(system.terminal, at_end)]
        for liquidity, drift in zip(liquidities, drifts[::-1], strict=True):
            rules.append(system.back(liquidity, h, *rules[-1], drift))

        x, rows = np.pad(spec.inventory, (0, len(spec.rho))), []
        for (g2, g1), liquidity, drift in zip(rules[:0:-1], liquidities[::-1], drifts, strict=True):
            y = g1 + g2 @ x
            rows.append([x[: spec.size], liquidity * system.unit_rates @ y])
            x = (system.flow(liquidity, h) @ np.concatenate([x, y, drift]))[: system.states]
        return np.array([*rows, [x[: spec.size], np.full(spec.size, np.nan)]])

    return _extrapolated(answer, steps).swapaxes(0, 1)


def gains(spec, loading, decay, steps):
    """Each population's rate for one unit of each signal, at each node but T."""

    def answer(steps):
        system, h, liquidities = _steps(spec, steps)
        kept = np.exp(-decay * h / 2)[system.beliefs]
        g2, g1, rows = system.terminal, 0 * kept, []
        for liquidity in liquidities:
            g2, g1 = system.back(liquidity, h, g2, kept * g1, loading)
            g1 = kept * g1
            rows.append(liquidity * system.unit_rates @ g1)
        return np.array(rows[::-1])

    return _extrapolated(answer, steps)
