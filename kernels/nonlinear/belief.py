"""What a nonlinear filter carries from step to step, and the linear model that it makes of a function."""

import math
from typing import NamedTuple

from fastest.kernels.base.matrix import ZERO, Matrix, column_sums, diagonal, finite, symmetric, where

# A trajectory's status. ILL_CONDITIONED means that the rule of the Riccati step has failed, and IMPOSSIBLE that
# no rule can. From BAD_Q on, a status also holds its step: it is the code plus STATUS_CODES times that.
SOUND, DIVERGED, ILL_CONDITIONED, STIFF, EXPLODED, IMPOSSIBLE, INCOMPARABLE, BAD_Q, BAD_R, LOST = map(float, range(10))
BAD_DRAW, STATUS_CODES = 15.0, 16.0


class Belief(NamedTuple):
    x: Matrix
    P: Matrix
    X: Matrix  # as in `Uncertainty`
    reference: Matrix  # the noise-free path, where the model is linearised about it
    step_size: Matrix  # the integrator's next step
    status: Matrix
    jump: Matrix = ZERO  # see `angles.widest`

    def failing_where(self, mask: Matrix, status: Matrix) -> "Belief":
        """With this status in the lanes of `mask` that are still alive."""
        return self._replace(status=where(self.status, self.status, where(mask, status, SOUND)))

    def checked(self, *others: Matrix) -> "Belief":
        """Diverged, unless x, these matrices, and the variances, which bound the rest of P, are finite."""
        return self.failing_where(~finite(sum(map(total, others), total(self.x + diagonal(self.P)))), DIVERGED)

    def or_nan(self, A: Matrix) -> Matrix:
        return where(self.status, math.nan, A)

    def mirrored(self) -> "Belief":
        """With only the lower triangles of P and X, so that the others need not be computed."""
        return self._replace(P=symmetric(self.P), X=symmetric(self.X))


class Linearization(NamedTuple):
    """A function of the state as `value` + A (state - estimate) + an error of covariance `noise`."""

    value: Matrix
    A: Matrix
    noise: Matrix


def row_sums(A: Matrix) -> Matrix:
    return column_sums(A.T).T


def total(A: Matrix) -> Matrix:
    return column_sums(row_sums(A))
