"""g1's equation, solved backwards on a space of `spaces.py`, with no regression.

A step is half the exact coupling, each belief's expectation, and the other half. Two lengths of
step are combined by Richardson's rule. The system is that of docs/model.md, with states (q, Y)
and costates (p, w).
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm


class System:
    def __init__(self, spec):
        self.spec, size, decays = spec, spec.size, len(spec.rho)
        self.states, self.costates = size + decays, size * (1 + decays)
        self.beliefs = np.append(np.arange(size), np.repeat(np.arange(size), decays))
        self.owners = np.eye(size)[self.beliefs[size:]]  # From a population to each of its w.
        inertia = np.diag(2 * spec.a + spec.own * spec.b) + spec.b * spec.shares
        felt = np.hstack([np.eye(size), spec.own * self.owners.T * np.tile(spec.gamma, size)])
        self.unit_rates = np.linalg.solve(inertia, felt)
        self.own_impact = spec.own * np.diag(spec.impact)
        of_inventory = np.vstack([np.diag(self.own_impact - 2 * spec.psi), self.owners])
        self.terminal = np.pad(of_inventory, ((0, 0), (0, decays)))
        self.flow = functools.cache(lambda liquidity, h: expm(h * self.motion(liquidity)))

    def liquidity(self, t):
        slices = len(self.spec.liquidity)
        return self.spec.liquidity[min(int(t / self.spec.horizon * slices + 1e-9), slices - 1)]

    def motion(self, liquidity):
        """Of (q, Y, p, w) and the populations' drifts, which are held."""
        spec = self.spec
        cuts = np.cumsum([spec.size, len(spec.rho), spec.size, len(self.owners)])
        q, y, p, w, drift = np.split(np.eye(cuts[-1] + spec.size), cuts)
        v = liquidity * self.unit_rates @ np.vstack([p, w])
        dy = np.outer(spec.gamma, spec.shares @ v) - spec.rho[:, None] * y
        impact = (spec.impact[:-1] * spec.shares - np.diag(self.own_impact)) @ v + dy.sum(axis=0)
        dp = 2 * spec.phi[:, None] * q - impact - drift
        dw = self.owners @ v + np.tile(spec.rho, spec.size)[:, None] * w
        return np.vstack([v, dy, dp, dw, 0 * drift])

    def back(self, liquidity, h, g2, g1, drifts):
        """g2 and g1 a time h earlier, if the state of the market stands still."""
        flow = self.flow(liquidity, float(f"{h:.11e}"))
        cuts = [self.states, self.states + self.costates]
        condition = flow[cuts[0] : cuts[1]] - g2 @ flow[: cuts[0]]
        of_states, of_costates, of_drifts = np.split(condition, cuts, axis=1)
        undo = np.linalg.inv(of_costates)
        return -undo @ of_states, undo @ (g1 - of_drifts @ drifts[: self.spec.size])


class Solution(NamedTuple):
    system: System
    space: object
    times: np.ndarray
    g2: np.ndarray
    g1: np.ndarray

    def node(self, t):
        return np.argmin(np.abs(self.times - t))

    def g1_at(self, t, prices, beliefs):
        return self.space.at(t, prices, beliefs, self.g1[self.node(t)])

    def rates(self, t, prices, beliefs, inventory):
        held = self.g2[self.node(t)][:, : len(inventory)] @ inventory
        costates = self.g1_at(t, prices, beliefs) + held
        return self.system.liquidity(t) * costates @ self.system.unit_rates.T

    def opening_rates(self, priors=None):
        spec = self.system.spec
        priors = spec.priors[: spec.size] if priors is None else priors
        return self.rates(0.0, np.array([spec.price]), priors[None], spec.inventory)[0]


def nodes(spec, steps, wanted=()):
    """About so many steps, with a node at each wanted time and at each edge of the liquidity."""
    edges = np.linspace(0, 1, len(spec.liquidity) + 1)
    cuts = np.unique(np.append(edges, np.array(wanted) / spec.horizon).round(12))
    parts = [
        np.linspace(a, b, int(np.ceil((b - a) * steps - 1e-6)) + 1)[1:]
        for a, b in itertools.pairwise(cuts)
    ]
    return spec.horizon * np.concatenate([[0], *parts])


def _backward(system, space, times):
    g2, g1 = system.terminal, np.zeros((system.costates, space.drifts(0.0).shape[1]))
    found = [(g2, g1)]
    for start, end in zip(times[-2::-1], times[:0:-1], strict=True):
        h, liquidity = end - start, system.liquidity((start + end) / 2)
        g2, late = system.back(liquidity, h / 2, g2, g1, space.drifts(end))
        expected = np.empty_like(late)
        for k in range(system.spec.size):
            rows = system.beliefs == k
            expected[rows] = space.expected(k, start, h, late[rows])
        g2, g1 = system.back(liquidity, h / 2, g2, expected, space.drifts(start))
        found.append((g2, g1))
    return [np.array(each[::-1]) for each in zip(*found, strict=True)]


def solve(spec, space, times):
    system = System(spec)
    halved = np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)
    g2, coarse = _backward(system, space, times)
    _, fine = _backward(system, space, halved)
    return Solution(system, space, times, g2, (4 * fine[::2] - coarse) / 3)
