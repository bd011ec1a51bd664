"""Coordinates without bounds, for parameters that have them.

A parameter is z itself, or its bound ± z², or between two bounds as sin² z is between 0 and 1. So a minimum at a
bound is a smooth one at z = 0, and a bound that should be left is a saddle.
"""

import math
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.routines import routine

OPEN, HALF, BOX = range(3)


class Chart(NamedTuple):
    """Parameter i is anchor + span · shape(z). Beyond `low` and `high` there is no model."""

    shape: np.ndarray
    anchor: np.ndarray
    span: np.ndarray
    low: np.ndarray
    high: np.ndarray


@routine
def place(chart: Chart, z: np.ndarray, x: np.ndarray, slope: np.ndarray) -> None:
    """The parameters x at the rows of z, and dx/dz."""
    for s in range(len(z)):
        for i in range(z.shape[1]):
            at, low, high = z[s, i], chart.low[i], chart.high[i]
            if chart.shape[i] == BOX:
                value = min(max(chart.anchor[i] + chart.span[i] * math.sin(at) ** 2, low), high)
                rate = math.sin(2 * at)
            elif chart.shape[i] == HALF:
                value, rate = chart.anchor[i] + chart.span[i] * at * at, 2 * at
            else:
                value, rate = at, 1.0
            x[s, i], slope[s, i] = value if low <= value <= high else np.nan, chart.span[i] * rate


@routine
def nearest_bound(shape: int, z: float) -> float:
    return np.rint(z / (np.pi / 2)) * (np.pi / 2) if shape == BOX else 0.0 if shape == HALF else np.inf


@routine
def reach(shape: int, z: float) -> float:
    """The longest step to try first. A longer one may land on a plateau, or in another period."""
    return 0.5 if shape == BOX else np.inf if shape == HALF else 2 * max(abs(z), 1.0)
