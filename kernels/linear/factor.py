"""The LDLᵀ factorisation of a covariance that may be singular, and solving with it."""

import math
from typing import NamedTuple

from fastest.kernels.base.matrix import (
    Matrix,
    column_sums,
    diagonal,
    eliminate,
    filled,
    log,
    symmetric,
    where,
    with_diagonal,
)

ZERO_PIVOT = 1e-13  # relative to the terms that were subtracted
CANCELLED = 1e-11  # likewise, for entries whose errors build up over the steps
SHRINKAGE = 1e-9  # a variance that is this share of an earlier one, or of its terms, may have lost most of its digits


class Factor(NamedTuple):
    """T S Tᵀ = diag(pivots), with T unit lower triangular. Entries that are not `used` count as missing."""

    T: Matrix
    pivots: Matrix
    used: Matrix

    @property
    def weights(self) -> Matrix:
        return where(self.used, 1.0 / self.pivots, 0.0)

    @property
    def norm(self) -> Matrix:
        """log det(2π S) over the used entries."""
        return column_sums(where(self.used, log(math.tau * self.pivots), 0.0))

    def solve(self, X: Matrix) -> Matrix:
        """X S⁺, factor by factor: an explicit inverse would lose the accuracy of an ill-conditioned S."""
        return (X @ self.T.T) * self.weights.T @ self.T

    def after(self, basis: Matrix) -> "Factor":
        """The factor of S, if this is the factor of basis S basisᵀ."""
        return self._replace(T=self.T @ basis)


def factor(S: Matrix, usable: Matrix, floor: Matrix) -> Factor:
    """Factor S over the `usable` entries, leaving out those whose pivot is not above `floor`."""
    floor = where(usable, floor, math.inf)
    T = eliminate(symmetric(S), floor)
    pivots = diagonal(T)
    return Factor(with_diagonal(T, filled(pivots, 1.0)), pivots, pivots > floor)


def squared(a: Matrix) -> Matrix:
    return a * a


def flushed(A: Matrix, terms: Matrix) -> Matrix:
    """A, with exact zeros where it is only the rounding error of terms of that size."""
    return where(abs(A) <= CANCELLED * terms, 0.0, A)
