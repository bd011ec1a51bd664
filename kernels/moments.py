"""The mean and variance of errors e, and the variance of |e|², for two sets of trajectories together.

Two sets with the shares 1 - s and s, whose means differ by d, merge by the pairwise update of Chan, Golub and LeVeque:

    mean = (1 - s) mean_a + s mean_b        variance = (1 - s) variance_a + s variance_b + s (1 - s) |d|²

The moments form a table with the rows below, and a column for each entry of an estimate. One more column is for a
whole trajectory's mean square error. It gives the standard error of the average MSE, which the others cannot, since the
errors of different steps are correlated. Where only the square of an error is known, its whole mean counts as variance.
"""

import numpy as np

from fastest.kernels.base.jit import jit

# E[e] in two parts, E|e - E[e]|², Var(|e|²), and the mean of the variances that the estimator reported.
BIAS, BIAS_IMAG, VARIANCE, SQUARE_VARIANCE, PREDICTED = range(5)
ROWS = 5


@jit
def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


@jit
def merge(a: np.ndarray, b: np.ndarray, share: float) -> np.ndarray:
    """The moments of two sets of trajectories together, of which `b` has the given share."""
    out = np.empty(a.shape)
    rest = 1.0 - share
    for j in range(a.shape[1]):
        bias_a, bias_b = complex(a[BIAS, j], a[BIAS_IMAG, j]), complex(b[BIAS, j], b[BIAS_IMAG, j])
        d = bias_b - bias_a
        q = _dot(d, bias_a + bias_b) + (b[VARIANCE, j] - a[VARIANCE, j])  # the difference of the two MSEs
        for row in range(ROWS):  # equal values, such as a shared variance, stay exact
            out[row, j] = a[row, j] if a[row, j] == b[row, j] else rest * a[row, j] + share * b[row, j]
        out[VARIANCE, j] += rest * share * _dot(d, d)
        out[SQUARE_VARIANCE, j] += rest * share * q * q
    return out
