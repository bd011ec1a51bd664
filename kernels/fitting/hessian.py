"""The Hessian from differences of exact gradients, and what it says of a point.

A coordinate's unit is the length over which its curvature changes the value by about 1. Everything here is in those
units, so nothing depends on the parameters' own.
"""

import math

import numpy as np

from fastest.kernels.base.routines import routine
from fastest.kernels.fitting.chart import BOX, nearest_bound
from fastest.kernels.fitting.eigen import diagonalise
from fastest.kernels.fitting.state import (
    AT_BOUND,
    FINISHING,
    INSIDE,
    JUDGE,
    MEASURE,
    PROBING,
    STALLED,
    STEPPING,
    UNDETERMINED,
    Descent,
)

PROBE = 2e-5  # in units
CENTRAL = 15.0  # central differences can afford probes so much longer
SETTLED = 1e-9  # what may be left to gain
LEFT_TO_GAIN = 1e-5  # the same, where rounding stops the descent: less than a hundredth of a standard error
NEAR = 1e-3  # with no more than this to gain, the next Hessian may be the last
VALLEY = 3e-3  # a smaller curvature needs central differences
FLAT = 1e-7  # and one this small cannot be told from none


@routine
def noise(f: float) -> float:
    """The rounding errors in a value."""
    return 1e-14 * max(abs(f), 100.0)


@routine
def probe(one: Descent) -> int:
    """Ask for the next probe."""
    me, p = one.numbers[0], len(one.z)
    for j in range(p):
        one.trial[j] = one.z[j]
    i = me.probe % p
    one.trial[i] += one.h[i] * (1.0 if not me.central else CENTRAL if me.probe < p else -CENTRAL)
    return PROBING


@routine
def probed(one: Descent, shapes: np.ndarray, f: float, g: np.ndarray) -> int:
    """Take a row of the Hessian from a probe, or try again with a better length."""
    me, p = one.numbers[0], len(one.z)
    i = me.probe % p
    h = one.trial[i] - one.z[i]
    if not me.central:
        change = abs((g[i] - one.g[i]) * h) / (PROBE**2 * max(1.0, 1e-4 * abs(me.f))) if f < np.inf else np.inf
        least, most = (1e-2, 30.0) if me.left < NEAR else (1e-4, 1e4)
        length, longest = abs(one.h[i]), 1e-2 if shapes[i] == BOX else np.inf
        better = min(length / math.sqrt(min(max(change, 1e-6), 1e6)), longest)
        if (change > most or (change < least and length < longest)) and me.tries < 10:
            me.short, me.long = (length, me.long) if change < 1 else (me.short, length)
            better = better if me.short < better < me.long else math.sqrt(me.short * me.long)
            one.h[i] = math.copysign(better, one.h[i] if f < np.inf else -one.h[i])
            me.tries += 1
            return probe(one)
        one.h[i] = math.copysign(better, one.h[i]) if change > 0 else PROBE * max(abs(one.z[i]), 1.0)
    if f == np.inf:
        return STALLED
    for j in range(p):
        slope = (g[j] - one.g[j]) / h if h else 0.0
        one.H[i, j] = slope if me.probe < p else (one.H[i, j] + slope) / 2
    me.probe, me.tries, me.short, me.long = me.probe + 1, 0, 0.0, np.inf
    return JUDGE if me.probe == p * (1 + me.central) else probe(one)


@routine
def _axes(H: np.ndarray, units: np.ndarray, M: np.ndarray, V: np.ndarray) -> float:
    """The curvatures, on M's diagonal, along the rows of V. Returns the asymmetry of H, which shows its errors."""
    asymmetry = 0.0
    for i in range(len(H)):
        for j in range(len(H)):
            M[i, j] = (H[i, j] + H[j, i]) / 2 * units[i] * units[j]
            asymmetry = max(asymmetry, abs(H[i, j] - H[j, i]) * units[i] * units[j])
    diagonalise(M, V)
    return asymmetry


@routine
def _invert(one: Descent, units: np.ndarray, M: np.ndarray, V: np.ndarray, doubt: float, is_last: bool) -> None:
    """C and Newton's step. On the way down every curvature counts as positive; in the end, no doubtful one counts."""
    p = len(units)
    for i in range(p):
        one.step[i] = 0.0
        for j in range(p):
            total = 0.0
            for k in range(p):
                if M[k, k] > doubt or not is_last:
                    total += V[k, i] * V[k, j] / max(abs(M[k, k]), doubt)
            one.C[i, j] = total * units[i] * units[j]
            one.step[i] -= one.C[i, j] * one.g[j]


@routine
def _conclude(one: Descent, shapes: np.ndarray, units: np.ndarray, M: np.ndarray, V: np.ndarray, doubt: float) -> int:
    """Tell what became of each parameter, and ask for a last point: Newton's, with those at a bound right on it."""
    p = len(units)
    for i in range(p):
        gap = one.z[i] - nearest_bound(shapes[i], one.z[i])
        one.fate[i] = AT_BOUND if one.H[i, i] > 0 and one.H[i, i] * gap * gap < 1e-6 else INSIDE
        if one.fate[i] == AT_BOUND:
            units[i] = 0.0
    _axes(one.H, units, M, V)
    _invert(one, units, M, V, doubt, True)
    for i in range(p):
        at_bound = one.fate[i] == AT_BOUND
        one.trial[i] = nearest_bound(shapes[i], one.z[i]) if at_bound else one.z[i] + one.step[i]
        for k in range(p):
            if M[k, k] <= doubt and abs(V[k, i]) > 1e-3 and not at_bound:
                one.fate[i] = UNDETERMINED
    return FINISHING


@routine
def judge(one: Descent, shapes: np.ndarray, work: np.ndarray) -> int:
    """From a new Hessian: finish, measure it better, or choose a step. `work` is (3, p, p)."""
    me, p = one.numbers[0], len(one.z)
    M, V, units = work[0], work[1], work[2, 0]
    for i in range(p):
        curvature = abs(one.H[i, i]) if one.H[i, i] else one.g[i] ** 2
        is_moot = shapes[i] == BOX and curvature + abs(one.g[i]) < LEFT_TO_GAIN / 10  # from one bound to the other
        units[i] = 1 / math.sqrt(curvature) if curvature and not (is_moot and me.central) else 0.0
    asymmetry = _axes(one.H, units, M, V)
    for i in range(p):
        M[i, i] += units[i] == 0
    doubt = min((FLAT if me.central else 1e-5) + asymmetry, 0.1)
    left, squares, lowest, slope_there = 0.0, 0.0, 0, 0.0
    for k in range(p):
        slope = 0.0
        for i in range(p):
            slope += V[k, i] * units[i] * one.g[i]
        left, squares = left + slope * slope / (2 * max(abs(M[k, k]), doubt)), squares + slope * slope
        if M[k, k] <= M[lowest, lowest]:
            lowest, slope_there = k, slope
    if not left < np.inf:
        return STALLED
    least, bent = M[lowest, lowest], doubt + 3 * math.sqrt(squares)  # off its floor, a flat valley seems curved
    me.idle = me.idle + 1 if me.f > me.judged - 10 * noise(me.f) else 0
    was_near, stuck = me.left < NEAR, me.idle > 2
    me.left, me.judged, me.updates = left, me.f, 0
    if stuck or (left < SETTLED and least > -bent and (least > bent or squares < FLAT**2)):
        if not was_near and not stuck:
            return MEASURE
        if not me.central and (least < VALLEY or asymmetry > 1e-3 or left > LEFT_TO_GAIN):
            me.central = 1
            return MEASURE
        return _conclude(one, shapes, units, M, V, bent) if left < LEFT_TO_GAIN and asymmetry < 0.05 else STALLED
    _invert(one, units, M, V, doubt, False)
    if least < -bent and left < 1e-2:  # a saddle
        for i in range(p):
            one.step[i] -= math.copysign(0.5 / math.sqrt(-least), slope_there) * V[lowest, i] * units[i]
    me.central = me.central and least < VALLEY
    return STEPPING
