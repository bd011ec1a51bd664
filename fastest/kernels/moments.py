"""The reduction of a block of estimates to moments of their errors, and the merging of two blocks.

Moments are central, so a bias far larger than the spread costs no digits. They form a table with the rows
below and a column for each entry of an estimate. One more column treats the root mean square of a whole
trajectory's errors as an error too: it gives the standard error of the average MSE, which the others
cannot, since the errors of different steps are correlated.
"""

import numpy as np

from fastest.kernels.base.jit import jit

# E[e] in two parts, E|e - E[e]|², Var(|e|²), and the mean of the variances that the estimator reported.
BIAS, BIAS_IMAG, VARIANCE, SQUARE_VARIANCE, PREDICTED = range(5)
ROWS = 5


@jit
def dot(a: complex, b: complex) -> float:
    """Re(a conj(b)), for real or complex numbers."""
    return a.real * b.real + a.imag * b.imag if isinstance(a, complex) else a * b


@jit
def fold(values: np.ndarray) -> float:
    """The sum of `values`, which are overwritten. Adding halves vectorises, and keeps one order on every CPU."""
    size = len(values)
    while size > 16:
        half = size // 2
        size -= half
        upper = values[size:]
        for j in range(half):
            values[j] += upper[j]
    total = 0.0
    for j in range(size):
        total += values[j]
    return total


@jit
def _reduce(estimate: np.ndarray, truth: np.ndarray, kept: np.ndarray, out: np.ndarray, at: int) -> np.ndarray:
    """Fill the columns of `out` from `at` on, and return each trajectory's root mean square error.

    With c the first trajectory's error, the sums are of d = e - c and of q = |e|² - |c|².
    """
    count, size = len(kept), estimate.shape[1]
    c, sum_d = np.empty(size, estimate.dtype), np.zeros(size, estimate.dtype)
    sum_dd, sum_q, sum_qq, squares = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    rms = np.empty((count, 1))
    for j in range(size):
        c[j] = estimate[kept[0], j] - truth[kept[0], j]
    for i in range(count):
        guess, true = estimate[kept[i]], truth[kept[i]]
        for j in range(size):
            e = guess[j] - true[j]
            d = e - c[j]
            q = dot(d, e + c[j])
            sum_d[j] += d
            sum_dd[j] += dot(d, d)
            sum_q[j] += q
            sum_qq[j] += q * q
            squares[j] = dot(e, e)
        rms[i, 0] = np.sqrt(fold(squares) / size)
    for j in range(size):
        d, q = sum_d[j] / count, sum_q[j] / count
        out[BIAS, at + j], out[BIAS_IMAG, at + j] = (c[j] + d).real, (c[j] + d).imag
        out[VARIANCE, at + j] = sum_dd[j] / count - dot(d, d)
        out[SQUARE_VARIANCE, at + j] = sum_qq[j] / count - q * q
    return rms


def reduce(estimate: np.ndarray, truth: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The moments, (ROWS, entries + 1), over the trajectories `kept` of two (trajectories, entries) arrays."""
    count, size = len(kept), estimate.shape[1]
    out = np.zeros((ROWS, size + 1))
    if count:
        rms = _reduce(estimate, truth, kept, out, 0)
        _reduce(rms, np.zeros((count, 1)), np.arange(count), out, size)
    return out


@jit
def merge(a: np.ndarray, b: np.ndarray, share: float) -> np.ndarray:
    """The moments of two sets of trajectories together, of which `b` has the given share."""
    out = np.empty_like(a)
    rest = 1.0 - share
    for j in range(a.shape[1]):
        bias_a, bias_b = complex(a[BIAS, j], a[BIAS_IMAG, j]), complex(b[BIAS, j], b[BIAS_IMAG, j])
        d = bias_b - bias_a
        q = dot(d, bias_a + bias_b) + (b[VARIANCE, j] - a[VARIANCE, j])  # the difference of the two MSEs
        for row in range(ROWS):  # equal values, such as a shared variance, stay exact
            out[row, j] = a[row, j] if a[row, j] == b[row, j] else rest * a[row, j] + share * b[row, j]
        out[VARIANCE, j] += rest * share * dot(d, d)
        out[SQUARE_VARIANCE, j] += rest * share * q * q
    return out
