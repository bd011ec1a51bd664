"""One step of the filter on the caller's own arrays, for `fastest.jit`.

These run inside other people's compiled code, which may be cached on disk and knows its sizes only at run time.
So they are plain loops, with no tables and no BLAS. Each writes x and P only if it succeeds.
"""

import math

import numpy as np
from numba import types
from numba.extending import overload

from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import Matrix
from fastest.kernels.linear.factor import ZERO_PIVOT
from fastest.kernels.linear.riccati import NEGATIVE

DONE, NOT_FINITE, INDEFINITE = range(3)
Array = np.ndarray


def entry(A: Matrix, i: int, j: int) -> float:
    """A[i, j], where a number is that multiple of the identity and a 1-D array is a row. For compiled code."""
    raise NotImplementedError


@overload(entry, strict=False)
def _entry(A: Matrix, i: int, j: int) -> Matrix:
    if not isinstance(A, types.Array):
        return lambda A, i, j: float(A) if i == j else 0.0
    return (lambda A, i, j: float(A[j])) if A.ndim == 1 else (lambda A, i, j: float(A[i, j]))


@jit
def _keep(work: Array, x: Array, P: Array) -> int:
    """Copy out the lower triangle of the covariance in the first rows of `work`, and the mean in the next."""
    n, check = len(x), 0.0
    for i in range(n):
        check += 0.0 * work[i, i] + 0.0 * work[n, i]
    if check != 0.0:
        return NOT_FINITE
    for i in range(n):
        x[i] = work[n, i]
        for j in range(i + 1):
            P[i, j] = P[j, i] = work[i, j]
    return DONE


@jit
def predict(x: Array, P: Array, F: Matrix, Q: Matrix) -> int:
    n = len(x)
    work = np.empty((n + 2, n))
    for i in range(n):
        mean = 0.0
        for j in range(n):
            mean += entry(F, i, j) * x[j]
            total = 0.0
            for c in range(n):
                total += entry(F, i, c) * P[j, c]
            work[n + 1, j] = total  # row i of F P
        work[n, i] = mean
        for j in range(i + 1):
            total = entry(Q, i, j)
            for c in range(n):
                total += work[n + 1, c] * entry(F, j, c)
            work[i, j] = total
    return _keep(work, x, P)


@jit
def _decorrelate(y: Matrix, H: Matrix, R: Matrix, n: int, sensors: Array) -> int:
    """Give row i of `sensors` the H, y and column of R of sensor i, less its regression on the earlier noises."""
    m = len(sensors)
    for i in range(m):
        for c in range(n):
            sensors[i, c] = entry(H, i, c)
        sensors[i, n] = entry(y, 0, i)
        for j in range(m):
            sensors[i, n + 1 + j] = entry(R, i, j)
    for j in range(m):
        if math.isnan(entry(y, 0, j)):
            continue
        noise, given = sensors[j, n + 1 + j], entry(R, j, j)
        if not math.isfinite(noise):
            return NOT_FINITE
        if noise < -NEGATIVE * given or given < 0:
            return INDEFINITE
        if noise <= ZERO_PIVOT * given:
            sensors[j, n + 1 + j] = 0.0
            continue
        for i in range(j + 1, m):
            share = sensors[i, n + 1 + j] / noise
            if share != 0:
                for c in range(n + 1 + m):
                    sensors[i, c] -= share * sensors[j, c]
    return DONE


@jit
def update(x: Array, P: Array, y: Matrix, H: Matrix, R: Matrix, m: int) -> tuple[int, float]:
    """One sensor at a time, in Joseph form. Returns a status, and the log-likelihood."""
    n, loglik = len(x), 0.0
    work = np.empty((n + 3 + m, n + 1 + m))
    mean, Ph, K, sensors = work[n], work[n + 1], work[n + 2], work[n + 3 :]
    status = _decorrelate(y, H, R, n, sensors)
    if status != DONE:
        return status, 0.0
    for i in range(n):
        mean[i] = x[i]
        for j in range(n):
            work[i, j] = P[i, j]
    for s in range(m):
        if math.isnan(entry(y, 0, s)):
            continue
        nu, noise = sensors[s, n], sensors[s, n + 1 + s]
        Pi = noise
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += work[i, j] * sensors[s, j]
            Ph[i] = total
            Pi += sensors[s, i] * total
            nu -= sensors[s, i] * mean[i]
        if not math.isfinite(Pi + nu):
            return NOT_FINITE, 0.0
        if noise == 0 or Pi <= 0:  # an exact sensor that is determined by the earlier ones counts as missing
            size = 0.0
            for i in range(n):
                size += (abs(sensors[s, i]) + abs(entry(H, s, i))) * math.sqrt(abs(P[i, i]))
            if noise > 0 or Pi < -NEGATIVE * size * size:
                return INDEFINITE, 0.0
            if Pi <= ZERO_PIVOT * size * size:
                continue
        loglik -= 0.5 * (math.log(math.tau * Pi) + nu * nu / Pi)
        for i in range(n):
            K[i] = Ph[i] / Pi
            mean[i] += K[i] * nu
        for i in range(n):  # P ← (I - K h) P (I - K h)ᵀ + K r Kᵀ
            total = 0.0
            for j in range(n):
                work[i, j] -= K[i] * Ph[j]
                total += work[i, j] * sensors[s, j]
            for j in range(n):
                work[i, j] -= (total - noise * K[i]) * K[j]
        for i in range(n):  # a state that is now known must not pass its rounding on to the next call as a variance
            if noise == 0 and abs(work[i, i]) <= ZERO_PIVOT * K[i] * Ph[i]:
                for j in range(n):
                    work[i, j] = work[j, i] = 0.0
    return _keep(work, x, P), loglik
