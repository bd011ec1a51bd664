"""Covariances that are functions of the state, and the Gaussian density of a noise."""

import math
from collections.abc import Sequence

from fastest.kernels.base.matrix import Matrix, column_sums, deviations, diagonal, filled, log, where, with_diagonal
from fastest.kernels.linear.factor import Factor, factor, squared
from fastest.kernels.nonlinear.belief import row_sums, total
from fastest.kernels.nonlinear.entries import square
from fastest.kernels.nonlinear.program import ModelFunction
from fastest.kernels.nonlinear.sigma import size

SLACK = 1e-10  # relative to the variances: what rounding may have done to a covariance


def averaged(function: ModelFunction, points: Sequence[Matrix], t: Matrix, u: Matrix) -> Matrix:
    """The mean of a covariance over the columns of all these matrices."""
    first, *others = (function.values(X, t, u) for X in points)
    count = len(points) * size(column_sums(points[0]).T)
    return square(row_sums(sum(others, first)) * (1.0 / count))


def flawed(C: Matrix) -> Matrix:
    """Whether C is not symmetric, or not positive semidefinite. A NaN is not judged here."""
    variances, scale = diagonal(C), deviations(C) * deviations(C).T
    pivots = factor(with_diagonal(C, (1 + SLACK) * variances), filled(variances, 1.0), 0.0).pivots
    return total(pivots < 0.0) + total((abs(C) > (1 + SLACK) * scale) | (abs(C - C.T) > SLACK * scale))


def log_density(covariance: Factor, nu: Matrix) -> Matrix:
    """Over the entries that the factor uses."""
    norms = log(where(covariance.used, math.tau * covariance.pivots, 1.0))
    return -0.5 * column_sums(covariance.weights * squared(covariance.T @ nu) + norms)
