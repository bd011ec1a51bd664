"""The Jacobian of a function that could not be traced, by central differences."""

from collections.abc import Callable

import numpy as np

from fastest.kernels.base.matrix import EPSILON

Vectors = Callable[[np.ndarray], np.ndarray]  # it gives NaN outside its domain


def _column(function: Vectors, x: np.ndarray, middle: np.ndarray, j: int, typical: float) -> np.ndarray:
    """The step shrinks until two differences agree, or rounding takes over."""
    step, before = 1e-4 * max(abs(x[j]), typical), np.full(len(middle), np.nan)
    best, settled = before, np.zeros(len(middle), bool)
    for _ in range(14):
        right, left = x.copy(), x.copy()
        right[j] += step
        left[j] -= step
        rise, fall = function(right) - middle, middle - function(left)
        one_sided = np.where(np.isnan(rise), fall, rise)  # at the edge of the domain
        slope = np.where(np.isnan(rise + fall), 2 * one_sided, rise + fall) / (right[j] - left[j])
        rounding, gain = 100 * EPSILON * abs(middle) / step, slope - before
        peaked = abs(rise - fall) > 0.01 * abs(middle) + step * abs(slope)  # the step has jumped over something
        agree = (abs(gain) <= 1e-5 * abs(slope) + rounding) & ~peaked
        best = np.where(settled, best, np.where(agree, slope + gain / 63, slope))  # the error falls as step²
        settled |= agree
        step, before = step / 8, slope
        if settled.all() or step < 1e4 * EPSILON * abs(x[j]):
            break
    return best


@np.errstate(all="ignore")
def jacobian(function: Vectors, x: np.ndarray, value: np.ndarray, typical: np.ndarray | None = None) -> np.ndarray:
    """`value` is that at x. `typical` holds a size for each entry of x, which is used where the entry is smaller."""
    sizes = x == 0 if typical is None else typical
    columns = [_column(function, x, value, j, size) for j, size in enumerate(sizes)]
    return np.reshape(columns, (len(x), len(value))).T
