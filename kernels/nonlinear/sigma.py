"""The unscented transform, as a linear regression on the 2n points x ± √n (columns of the Cholesky factor of P)."""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.matrix import EPSILON, Large, Matrix, Small, column_sums, diagonal, filled, sqrt, where
from fastest.kernels.linear.factor import factor
from fastest.kernels.nonlinear.belief import Linearization, row_sums


def lower(A: Matrix) -> Matrix:
    """A lower triangular matrix, with its zeros made exact so that they cost nothing."""
    return A if isinstance(A, Large) else np.tril(A).view(Small)


def cholesky(P: Matrix) -> tuple[Matrix, Matrix]:
    """A lower triangular S with S Sᵀ = P, which may be singular, and its inverse over the columns that are not 0."""
    variances = diagonal(P)
    parts = factor(P, filled(variances, 1.0), 8 * EPSILON * variances)
    inverse = sqrt(parts.weights) * parts.T
    S = P @ inverse.T
    return lower(S), inverse


def size(x: Matrix) -> Matrix:
    return column_sums(filled(x, 1.0)) if isinstance(x, Large) else np.full((1, 1), float(len(x)), x.dtype).view(Small)


class Pairs(NamedTuple):
    """The points `middle` ± `arms`, a pair in each column."""

    middle: Matrix
    arms: Matrix

    @classmethod
    def of(cls, plus: Matrix, minus: Matrix) -> "Pairs":
        return cls(0.5 * (plus + minus), 0.5 * (plus - minus))

    @property
    def points(self) -> tuple[Matrix, Matrix]:
        return self.middle + self.arms, self.middle - self.arms


def draw(x: Matrix, P: Matrix) -> tuple[Pairs, Matrix]:
    """The points, and the matrix that turns the arms of their images into a slope."""
    (S, inverse), reach = cholesky(P), sqrt(size(x))
    return Pairs(x, reach * S), inverse * (1.0 / reach)


def regression(images: Pairs, slope: Matrix, noise: Matrix) -> Linearization:
    """The arms give the linear part, and the scatter of the middles is what it leaves unexplained."""
    weight = 1.0 / size(diagonal(slope))
    value = row_sums(images.middle) * weight
    scatter = images.middle - value
    # Rounding must not pass for a noise: that would hide an exact sensor.
    scatter = where(abs(scatter) <= 8 * EPSILON * (abs(value) + row_sums(abs(images.arms))), 0.0, scatter)
    return Linearization(value, images.arms @ slope, (weight * scatter) @ scatter.T + noise)
