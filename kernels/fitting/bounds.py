"""Unconstrained coordinates z, for parameters x that have bounds.

    x = z        x = bound ± z²        x = low + (high - low) sin² z

So a minimum at a bound is a smooth minimum in z, and a bound that the search should leave is a saddle.
"""

import math
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.jit import jit
from fastest.kernels.base.routines import routine

UNBOUNDED, ONE_SIDED, TWO_SIDED = range(3)


class BoundsTransform(NamedTuple):
    """Parameter i is anchor + span · shape(z). Beyond `low` and `high` there is no model."""

    shape: np.ndarray
    anchor: np.ndarray
    span: np.ndarray
    low: np.ndarray
    high: np.ndarray


@jit
def constrain(transform: BoundsTransform, z: np.ndarray, x: np.ndarray, slope: np.ndarray) -> None:
    """The parameters x at the rows of z, and dx/dz."""
    for s in range(len(z)):
        for i in range(z.shape[1]):
            at, low, high = z[s, i], transform.low[i], transform.high[i]
            if transform.shape[i] == TWO_SIDED:
                value = min(max(transform.anchor[i] + transform.span[i] * math.sin(at) ** 2, low), high)
                rate = math.sin(2 * at)
            elif transform.shape[i] == ONE_SIDED:
                value, rate = transform.anchor[i] + transform.span[i] * at * at, 2 * at
            else:
                value, rate = at, 1.0
            x[s, i], slope[s, i] = value if low <= value <= high else np.nan, transform.span[i] * rate


@routine
def nearest_bound(shape: int, z: float) -> float:
    return np.rint(z / (np.pi / 2)) * (np.pi / 2) if shape == TWO_SIDED else 0.0 if shape == ONE_SIDED else np.inf


@routine
def principal(shape: int, z: float) -> float:
    """Of all the z that give one x, that which `arcsin` or `sqrt` would give."""
    return abs(z - np.rint(z / np.pi) * np.pi) if shape == TWO_SIDED else abs(z) if shape == ONE_SIDED else z


@routine
def longest_step(shape: int, z: float) -> float:
    """The longest step to try first. A longer one may land on a plateau, or in another period."""
    return 0.5 if shape == TWO_SIDED else np.inf if shape == ONE_SIDED else 2 * max(abs(z), 1.0)
