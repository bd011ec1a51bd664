"""Whether matrices are covariances, judged on the scale of their own diagonals."""

import numpy as np

from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import EPSILON

DEFINITE, SINGULAR, ASYMMETRIC, INDEFINITE = range(4)
ROUNDING = 1e-7  # enough for a matrix that was computed in single precision
NEARLY_SINGULAR = 1e-11


@jit
def classify(matrices: np.ndarray, work: np.ndarray) -> tuple[int, int]:
    """The worst verdict on a stack of matrices, and the index of a bad one. Good ones are made symmetric.

    `work` is (n + 1, n). The zeros that begin a row cost no arithmetic, so a banded matrix takes time n².
    """
    n, verdict = matrices.shape[1], DEFINITE
    for index in range(len(matrices)):
        largest = 0.0
        for i in range(n):
            largest = max(largest, matrices[index, i, i])
        for i in range(n):  # a variance that is zero but for rounding has only the others to give it a scale
            variance = matrices[index, i, i]
            if variance < 0:
                coupled = False
                for j in range(n):
                    coupled |= j != i and matrices[index, i, j] != 0
                if not coupled:  # then it may be in other units altogether
                    return INDEFINITE, index
            work[n, i] = np.sqrt(variance if variance > largest * 1e-26 else largest * (16 * EPSILON / ROUNDING))
        for i in range(n):
            for j in range(i):
                lower, upper = matrices[index, i, j], matrices[index, j, i]
                if lower != upper:
                    if abs(lower - upper) > n * ROUNDING * work[n, i] * work[n, j]:
                        return ASYMMETRIC, index
                    matrices[index, i, j] = matrices[index, j, i] = lower + (upper - lower) / 2
        for attempt in range(2):  # Cholesky of the correlations, with a diagonal a little smaller, then larger
            positive = True
            for i in range(n):
                first = 0
                while first < i and matrices[index, i, first] == 0:
                    work[i, first], first = 0.0, first + 1
                for j in range(first, i + 1):
                    total = matrices[index, i, j]
                    if total != 0:
                        total = total / work[n, i] / work[n, j]
                    for c in range(first, j):
                        total -= work[i, c] * work[j, c]
                    if j < i:
                        work[i, j] = total / work[j, j]
                    else:
                        work[i, i] = np.sqrt(total + (n * ROUNDING if attempt else -NEARLY_SINGULAR))
                if not work[i, i] > 0:
                    positive = False
                    break
            if positive:
                break
            if attempt:
                return INDEFINITE, index
            verdict = SINGULAR
        for i in range(n):
            matrices[index, i, i] = max(matrices[index, i, i], 0.0)
    return verdict, 0
