"""Jacobi's method, which for the few parameters of a fit takes less time than a call to LAPACK."""

import math

import numpy as np

from fastest.kernels.base.routines import routine


@routine
def diagonalise(A: np.ndarray, V: np.ndarray) -> None:
    """Leave the eigenvalues on the diagonal of A, whose entries are of size 1, and the eigenvectors in V's rows."""
    p = len(A)
    for i in range(p):
        for j in range(p):
            V[i, j] = i == j
    for _ in range(30):
        turned = False
        for i in range(p):
            for j in range(i):
                if not abs(A[i, j]) > 1e-13:
                    continue
                turned, ratio = True, (A[j, j] - A[i, i]) / (2 * A[i, j])
                tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio * ratio))
                c = 1 / math.sqrt(1 + tangent * tangent)
                s = c * tangent
                for k in range(p):
                    A[i, k], A[j, k] = c * A[i, k] - s * A[j, k], s * A[i, k] + c * A[j, k]
                    V[i, k], V[j, k] = c * V[i, k] - s * V[j, k], s * V[i, k] + c * V[j, k]
                for k in range(p):
                    A[k, i], A[k, j] = c * A[k, i] - s * A[k, j], s * A[k, i] + c * A[k, j]
        if not turned:
            break
