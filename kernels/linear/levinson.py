"""Whittle's multichannel form of the Levinson recursion, for a stationary y of m components.

After `order` steps the rows of `ahead` hold, in their last order·m columns, the projections on a run of `order`
samples of y: first that of the next sample, then those of the targets. `behind` holds, in its first columns,
that of the sample before the run.
"""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.aliases import Flag
from fastest.kernels.base.dense import eliminate
from fastest.kernels.base.jit import jit
from fastest.kernels.base.threads import halted
from fastest.kernels.linear.factor import ZERO_PIVOT
from fastest.kernels.linear.riccati import NEGATIVE

DONE, BAD_AUTOCOV, BAD_TARGET = range(3)


class Lags(NamedTuple):
    lagged: np.ndarray  # [c, j m + i] is Cov(y[j + 1][i], y[0][c])
    cross: np.ndarray  # [row, k m + c] is the covariance of that row's variable with y[0][c], for a run y[0..k]
    deviation: np.ndarray  # of each row's variable
    parts: int  # the rows of one variable: 2 if it is complex


class Predictors(NamedTuple):
    ahead: np.ndarray
    behind: np.ndarray
    ahead_error: np.ndarray  # (m, m)
    behind_error: np.ndarray  # (m, m)
    target_error: np.ndarray  # (targets, n): an n by n block for each target


@jit
def _divide(X: np.ndarray, V: np.ndarray, floor: np.ndarray, out: np.ndarray) -> bool:
    """out = X V⁺. Returns whether V is clearly indefinite."""
    m, T = len(V), eliminate(V, floor)
    out.fill(0.0)
    negative = False
    for j in range(m):
        pivot, T[j, j] = T[j, j], 1.0
        negative |= not pivot >= -floor[j, 0] * (NEGATIVE / ZERO_PIVOT)
        for row in range(len(X) if pivot > floor[j, 0] else 0):
            weight = 0.0
            for c in range(j + 1):
                weight += X[row, c] * T[j, c]
            for c in range(j + 1):
                out[row, c] += weight / pivot * T[j, c]
    return negative


@jit
def _subtract(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] -= factor * source[i]


@jit
def levinson(
    moments: Lags, state: Predictors, first: int, stop: int, weights: np.ndarray, errors: np.ndarray, halt: Flag
) -> tuple[int, int]:
    """Go from order `first` to `stop`. Returns a status, and the order of a fault.

    Unless they are empty, `weights[k - first]` gets the targets' weights on y[0..k], and `errors[k]` their error.
    """
    ahead, behind, Vf, Vb, P = state
    m, (rows, end), n = len(Vf), ahead.shape, P.shape[1]
    delta, gain, back_gain = np.empty((rows, m)), np.empty((rows, m)), np.empty((m, m))
    floor, turned, old = np.empty((m, 1)), np.empty((m, m)), np.empty((m, end))
    for k in range(first, stop):
        size = k * m
        for c in range(m):
            terms = (k + 1) * moments.deviation[c] ** 2
            if Vb[c, c] < 1e-3 * moments.deviation[c] ** 2:  # large weights may then amplify the rounding
                for j in range(size):
                    terms += (behind[c, j] * moments.deviation[j % m]) ** 2
            floor[c, 0] = ZERO_PIVOT * terms
            for row in range(rows):  # what is left of each variable, against the sample before the run
                known = np.dot(ahead[row][end - size :], moments.lagged[c][:size]) if k else 0.0
                delta[row, c] = moments.cross[row, size + c] - known
        negative = _divide(delta, Vb, floor, gain)
        for i in range(m):
            for c in range(m):
                turned[c, i] = delta[i, c]
                slack = floor[i, 0] * (NEGATIVE / ZERO_PIVOT), floor[c, 0] * (NEGATIVE / ZERO_PIVOT)
                negative |= delta[i, c] ** 2 > (Vf[i, i] + slack[0]) * (Vb[c, c] + slack[1])
        if _divide(turned, Vf, floor, back_gain) or negative:
            return BAD_AUTOCOV, k
        for c in range(m):
            source, copy = behind[c], old[c]
            for j in range(size):
                copy[j] = source[j]
            for i in range(m):
                _subtract(behind[c][:size], back_gain[c, i], ahead[i][end - size :])
                behind[c, size + i] = back_gain[c, i]
                for j in range(m):
                    Vb[c, j] -= back_gain[c, i] * delta[i, j]
                    Vf[c, j] -= gain[c, i] * delta[j, i]
        for row in range(rows):
            for c in range(m):
                _subtract(ahead[row][end - size :], gain[row, c], old[c])
                ahead[row, end - size - m + c] = gain[row, c]
        for t in range(rows - m):
            for j in range(n):
                for c in range(m):
                    P[t, j] -= gain[m + t, c] * delta[m + t - t % n + j, c]
                if len(errors):
                    errors[k, t, j] = P[t, j]
            first_part = t - t % moments.parts  # only the sum of the parts' variances is known
            variance = P[t, t % n] + P[first_part, first_part % n]
            if (
                t % moments.parts == moments.parts - 1
                and variance < -NEGATIVE * (k + 1) * moments.deviation[m + t] ** 2
            ):
                return BAD_TARGET, k
            if len(weights):
                source, copy = ahead[m + t][end - size - m :], weights[k - first, t]
                for j in range(size + m):
                    copy[j] = source[j]
        if halted(halt):
            break
    return DONE, stop
