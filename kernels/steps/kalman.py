"""The Kalman filter's update, for a trajectory with its own covariance.

    S = H P Hᵀ + R      K = P Hᵀ S⁻¹      x ← x + K ν      P ← (I - K H) P (I - K H)ᵀ + K R Kᵀ

Only the entries of the innovation ν that are `seen` take part.
"""

import math
from typing import NamedTuple

from fastest.kernels.base.matrix import IDENTITY, ZERO, Large, Matrix, column_sums, covariance, small, where
from fastest.kernels.linear import riccati
from fastest.kernels.linear.form import Form


class Updated(NamedTuple):
    x: Matrix
    P: Matrix
    gain: Matrix
    loglik: Matrix
    nis: Matrix  # νᵀ S⁻¹ ν


def seen_part(A: Matrix, seen: Matrix) -> Matrix:
    """A without what is not seen, which may be NaN: a function need not be defined at a gap."""
    masked = where(seen, A, 0.0)
    if isinstance(A, Large) or A.dtype != object:
        return masked
    rows = zip(A, masked, strict=True)  # constants stay, so that the algebra can skip zeros
    return small([[a if isinstance(a, float) else b for a, b in zip(*row, strict=True)] for row in rows])


def update(x: Matrix, P: Matrix, nu: Matrix, seen: Matrix, H: Matrix, R: Matrix) -> Updated:
    """If S is no covariance, then x, the log-likelihood and `nis` are NaN."""
    form = Form(IDENTITY, seen_part(H, seen), ZERO, seen_part(R, seen & seen.T), ZERO)
    step, nu = riccati.robust(form, riccati.Uncertainty(P), seen), where(seen, nu, 0.0)
    white, has_failed = step.factor.T @ nu, column_sums(step.fault)
    nis = where(has_failed, math.nan, column_sums(step.factor.weights * white * white))
    x = where(has_failed, math.nan, x + step.gains.M @ nu)
    return Updated(x, covariance(step.next.P), step.gains.M, -0.5 * (nis + step.factor.norm), nis)
