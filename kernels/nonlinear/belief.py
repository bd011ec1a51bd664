"""What a nonlinear filter carries from step to step, and the linear model that it makes of a function."""

import math
from typing import NamedTuple

from fastest.kernels.base.matrix import ZERO, Large, Matrix, column_sums, diagonal, finite, where

# A trajectory's fate. DOUBTFUL means that the rule of the Riccati step could not handle it, and IMPOSSIBLE that no
# rule can. From BAD_Q on, a fate also holds its step: it is the code plus FATES times that.
ALIVE, DIVERGED, DOUBTFUL, STIFF, EXPLODED, IMPOSSIBLE, INCOMPARABLE, BAD_Q, BAD_R, LOST = map(float, range(10))
FATES = 16.0


class Belief(NamedTuple):
    x: Matrix
    P: Matrix
    X: Matrix  # as in `Uncertainty`
    anchor: Matrix  # the noise-free path, where the model is linearised about it
    pace: Matrix  # the integrator's next step
    fate: Matrix
    jump: Matrix = ZERO  # see `circle.widest`

    def meeting(self, mask: Matrix, fate: Matrix) -> "Belief":
        """With this fate in the lanes of `mask` that are still alive."""
        return self._replace(fate=where(self.fate, self.fate, where(mask, fate, ALIVE)))

    def checked(self, *others: Matrix) -> "Belief":
        """Diverged, unless x, these matrices, and the variances, which bound the rest of P, are finite."""
        return self.meeting(~finite(sum(map(total, others), total(self.x + diagonal(self.P)))), DIVERGED)

    def shown(self, A: Matrix) -> Matrix:
        return where(self.fate, math.nan, A)

    def holding(self, x: Matrix, P: Matrix, **others: Matrix) -> "Belief":
        """A function of constants is the same in all lanes, but a kernel's variable must keep its width."""
        parts = {"x": x, "P": P, **others}
        kept = {name: A if isinstance(A, Large) or A is ZERO else where(self.fate, A, A) for name, A in parts.items()}
        return self._replace(**kept)


class Line(NamedTuple):
    """A function of the state as `value` + A (state - estimate) + an error of covariance `noise`."""

    value: Matrix
    A: Matrix
    noise: Matrix


def row_sums(A: Matrix) -> Matrix:
    return column_sums(A.T).T


def total(A: Matrix) -> Matrix:
    return column_sums(row_sums(A))
