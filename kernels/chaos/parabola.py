"""Least squares over the orbits of one itinerary of a piecewise-linear map.

Every sample is then an affine function of any other, so the cost Σ (y[k] - x[k])² is a parabola in one of them.

Iterating forwards is unstable where the map expands, and backwards where it contracts. So the latest sample is
kept as x = p + s (q - p) with s in [0, 1], and the cost as the tuple (c, g, w) of c + g s + w s².
The cost is in units of the domain's width, and leaves out Σ y², which all orbits share and which may be huge.
"""

from typing import TypeAlias

import numpy as np

from fastest.kernels.base.aliases import Flag
from fastest.kernels.base.inner import inner
from fastest.kernels.base.jit import jit
from fastest.kernels.base.threads import halted
from fastest.kernels.chaos.branches import clip, take_branch, touches
from fastest.kernels.graph.node import Entry

Cost: TypeAlias = tuple[Entry, Entry, Entry]


@inner
def restricted(cost: Cost, s0: float, h: float) -> Cost:
    """The cost at s0 + s h."""
    c, g, w = cost
    return c + s0 * g + (s0 * s0) * w, h * g + (2.0 * s0 * h) * w, (h * h) * w


@inner
def observed(cost: Cost, p: float, span: float, y: Entry, seen: Entry) -> Cost:
    """The cost plus x² - 2 x y, where x = p + s span. A missing sample has y = seen = 0."""
    c, g, w = cost
    return c + (p * p) * seen - (2.0 * p) * y, g + (2.0 * p * span) * seen - (2.0 * span) * y, w + (span * span) * seen


@inner
def with_sample(cost: Cost, p: float, q: float, y: float, low: float, unit: float) -> Cost:
    """`observed`, for a sample in the map's own units. `unit` is one over the domain's width."""
    return cost if np.isnan(y) else observed(cost, (p - low) * unit, (q - p) * unit, (y - low) * unit, 1.0)


@inner
def at(cost: Cost, s: Entry) -> Entry:
    c, g, w = cost
    return c + s * (g + s * w)


@inner
def lowest(cost: Cost) -> float:
    """The s of the least cost; the middle if all are equal."""
    _, g, w = cost
    return 0.5 if g == 0 and w == 0 else clip(-0.5 * g / w, 0.0, 1.0)


@jit
def fit(
    branches: np.ndarray, y: np.ndarray, itineraries: np.ndarray, x: np.ndarray, costs: np.ndarray, halt: Flag
) -> tuple[int, int]:
    """The best orbit of each row's itinerary. Returns the row and step of a branch that is out of reach, or -1."""
    last = y.shape[1] - 1
    low, high = branches[0].low, branches[0].high
    unit = 1.0 / (high - low)
    history = np.empty((last, 3))
    for n in range(len(y)):
        p, q = low, high
        cost = with_sample((0.0, 0.0, 0.0), p, q, y[n, 0], low, unit)
        for k in range(last):
            branch = branches[itineraries[n, k]]
            if not touches(branch, p, q) or halted(halt):
                return n, k
            x[n, k], history[k, 0] = p, q - p
            p, q, s0, h = take_branch(branch, None, p, q)
            history[k, 1], history[k, 2] = s0, h
            cost = with_sample(restricted(cost, s0, h), p, q, y[n, k + 1], low, unit)
        s = lowest(cost)
        x[n, last] = clip(p + s * (q - p), p, q)
        for k in range(last - 1, -1, -1):
            branch = branches[itineraries[n, k]]
            s = history[k, 1] + s * history[k, 2]
            x[n, k] = clip(x[n, k] + s * history[k, 0], branch.left, branch.right)
        costs[n] = squared_distance(y[n], x[n])
    return -1, -1


@inner
def squared_distance(y: np.ndarray, x: np.ndarray) -> float:
    """The sum of squared residuals over the samples that are not missing."""
    total = 0.0
    for k in range(len(y)):
        total += 0.0 if np.isnan(y[k]) else (y[k] - x[k]) ** 2
    return total
