"""Piecewise polynomials, by which kernels evaluate and invert a user's monotone function.

A row of `cells` holds the columns below, then the coefficients in t = (x - centre) / radius, lowest first.
Cells are in order of x, and those of one branch are `first` to `last`.
"""

import numpy as np

from fastest.kernels.base.inner import inner

DEGREE = 8
LEFT, CENTRE, RADIUS, CURVATURE, START, COEFFICIENTS = range(6)  # CURVATURE bounds |f''|, and START is f(LEFT)


@inner
def _find(cells: np.ndarray, first: int, last: int, column: int, sign: float, key: float) -> int:
    """The last cell that starts at or before `key`, in a column that is in the order of `sign`."""
    while first < last:
        middle = (first + last + 1) // 2
        first, last = (middle, last) if sign * cells[middle, column] <= sign * key else (first, middle - 1)
    return first


@inner
def _horner(cells: np.ndarray, j: int, x: float) -> tuple[float, float]:
    t = (x - cells[j, CENTRE]) / cells[j, RADIUS]
    value = slope = 0.0
    for power in range(DEGREE, -1, -1):
        value, slope = value * t + cells[j, COEFFICIENTS + power], slope * t + value
    return value, slope / cells[j, RADIUS]


@inner
def evaluate(cells: np.ndarray, first: int, last: int, x: float) -> tuple[float, float]:
    """The value and the slope."""
    return _horner(cells, _find(cells, first, last, LEFT, 1.0, x), x)


@inner
def solve(cells: np.ndarray, first: int, last: int, sign: float, target: float) -> float:
    """The x whose value is nearest to `target`, by Newton steps kept inside a bracket."""
    j = _find(cells, first, last, START, sign, target)
    x = cells[j, CENTRE]
    low, high = cells[j, LEFT], x + cells[j, RADIUS]
    for _ in range(64):
        value, slope = _horner(cells, j, x)
        low, high = (x, high) if sign * value < sign * target else (low, x)
        newton = x + (target - value) / slope
        if abs(newton - x) <= 2.0**-52 * (abs(x) + cells[j, RADIUS]):
            break
        x = newton if low < newton < high else 0.5 * (low + high)
    return x


@inner
def steepness(cells: np.ndarray, first: int, last: int, low: float, high: float) -> tuple[float, float]:
    """Bounds on |slope| from `low` to `high`."""
    least, most = np.inf, 0.0
    for j in range(_find(cells, first, last, LEFT, 1.0, low), _find(cells, first, last, LEFT, 1.0, high) + 1):
        a, b = max(low, cells[j, LEFT]), min(high, cells[j, CENTRE] + cells[j, RADIUS])
        middle, change = abs(_horner(cells, j, 0.5 * (a + b))[1]), 0.5 * abs(b - a) * cells[j, CURVATURE]
        least, most = min(least, middle - change), max(most, middle + change)
    return max(least, 0.0), most
