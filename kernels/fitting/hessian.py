"""The Hessian from differences of exact gradients, and what it says of a point.

A coordinate's unit is the length over which its curvature changes the value by about 1. Everything here is in those
units, so nothing depends on the parameters' own.
"""

import math

import numpy as np

from fastest.kernels.base.routines import routine
from fastest.kernels.fitting.bounds import TWO_SIDED, nearest_bound
from fastest.kernels.fitting.eigen import diagonalise
from fastest.kernels.fitting.state import (
    ASSESS,
    AT_BOUND,
    FINISHING,
    INSIDE,
    MEASURE,
    PROBING,
    STALLED,
    STEPPING,
    UNDETERMINED,
    Search,
)

PROBE = 2e-5  # in units
CENTRAL = 15.0  # central differences can afford probes so much longer
TARGET_GAIN = 1e-9  # what may be left to gain
GAIN_TOLERANCE = 1e-5  # the same, where rounding stops the descent: less than a hundredth of a standard error
NEAR = 1e-3  # with no more than this to gain, the next Hessian may be the last
VALLEY = 3e-3  # a smaller curvature needs central differences
FLAT = 1e-7  # and one this small cannot be told from none


@routine
def noise(f: float) -> float:
    """The rounding errors in a value."""
    return 1e-14 * max(abs(f), 100.0)


@routine
def probe(search: Search) -> int:
    """Ask for the next probe."""
    state, p = search.scalars[0], len(search.z)
    for j in range(p):
        search.trial[j] = search.z[j]
    i = state.probe % p
    search.trial[i] += search.h[i] * (1.0 if not state.central else CENTRAL if state.probe < p else -CENTRAL)
    return PROBING


@routine
def record_probe(search: Search, shapes: np.ndarray, f: float, g: np.ndarray) -> int:
    """Take a row of the Hessian from a probe, or try again with a better length."""
    state, p = search.scalars[0], len(search.z)
    i = state.probe % p
    h = search.trial[i] - search.z[i]
    if not state.central:
        change = abs((g[i] - search.g[i]) * h) / (PROBE**2 * max(1.0, 1e-4 * abs(state.f))) if f < np.inf else np.inf
        least, most = (1e-2, 30.0) if state.gain_left < NEAR else (1e-4, 1e4)
        length, longest = abs(search.h[i]), 1e-2 if shapes[i] == TWO_SIDED else np.inf
        better = min(length / math.sqrt(min(max(change, 1e-6), 1e6)), longest)
        if (change > most or (change < least and length < longest)) and state.tries < 10:
            state.short, state.long = (length, state.long) if change < 1 else (state.short, length)
            better = better if state.short < better < state.long else math.sqrt(state.short * state.long)
            search.h[i] = math.copysign(better, search.h[i] if f < np.inf else -search.h[i])
            state.tries += 1
            return probe(search)
        search.h[i] = math.copysign(better, search.h[i]) if change > 0 else PROBE * max(abs(search.z[i]), 1.0)
    if f == np.inf:
        return STALLED
    for j in range(p):
        slope = (g[j] - search.g[j]) / h if h else 0.0
        search.H[i, j] = slope if state.probe < p else (search.H[i, j] + slope) / 2
    state.probe, state.tries, state.short, state.long = state.probe + 1, 0, 0.0, np.inf
    return ASSESS if state.probe == p * (1 + state.central) else probe(search)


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
def _invert(search: Search, units: np.ndarray, M: np.ndarray, V: np.ndarray, resolution: float, is_last: bool) -> None:
    """C and Newton's step. Curvatures count as positive; in the last step, those below `resolution` are left out."""
    p = len(units)
    for i in range(p):
        search.step[i] = 0.0
        for j in range(p):
            total = 0.0
            for k in range(p):
                if M[k, k] > resolution or not is_last:
                    total += V[k, i] * V[k, j] / max(abs(M[k, k]), resolution)
            search.C[i, j] = total * units[i] * units[j]
            search.step[i] -= search.C[i, j] * search.g[j]


@routine
def _conclude(
    search: Search, shapes: np.ndarray, units: np.ndarray, M: np.ndarray, V: np.ndarray, resolution: float
) -> int:
    """Set each parameter's status, and ask for a last point: Newton's, with those at a bound exactly on it."""
    p = len(units)
    for i in range(p):
        gap = search.z[i] - nearest_bound(shapes[i], search.z[i])
        search.status[i] = AT_BOUND if search.H[i, i] > 0 and search.H[i, i] * gap * gap < 1e-6 else INSIDE
        if search.status[i] == AT_BOUND:
            units[i] = 0.0
    _axes(search.H, units, M, V)
    _invert(search, units, M, V, resolution, True)
    for i in range(p):
        at_bound = search.status[i] == AT_BOUND
        search.trial[i] = nearest_bound(shapes[i], search.z[i]) if at_bound else search.z[i] + search.step[i]
        for k in range(p):
            if M[k, k] <= resolution and abs(V[k, i]) > 1e-3 and not at_bound:
                search.status[i] = UNDETERMINED
    return FINISHING


@routine
def assess(search: Search, shapes: np.ndarray, work: np.ndarray) -> int:
    """From a new Hessian: finish, measure it better, or choose a step. `work` is (3, p, p)."""
    state, p = search.scalars[0], len(search.z)
    M, V, units = work[0], work[1], work[2, 0]
    for i in range(p):
        curvature = abs(search.H[i, i]) if search.H[i, i] else search.g[i] ** 2
        # Between two bounds z has a range of about 1, so there is an absolute sense in which it can be flat.
        is_flat = shapes[i] == TWO_SIDED and curvature + abs(search.g[i]) < GAIN_TOLERANCE / 10
        units[i] = 1 / math.sqrt(curvature) if curvature and not (is_flat and state.central) else 0.0
    asymmetry = _axes(search.H, units, M, V)
    for i in range(p):
        M[i, i] += units[i] == 0
    resolution = min((FLAT if state.central else 1e-5) + asymmetry, 0.1)
    left, squares, lowest, slope_there = 0.0, 0.0, 0, 0.0
    for k in range(p):
        slope = 0.0
        for i in range(p):
            slope += V[k, i] * units[i] * search.g[i]
        left, squares = left + slope * slope / (2 * max(abs(M[k, k]), resolution)), squares + slope * slope
        if M[k, k] <= M[lowest, lowest]:
            lowest, slope_there = k, slope
    if not left < np.inf:
        return STALLED
    least = M[lowest, lowest]
    threshold = resolution + 3 * math.sqrt(squares)  # off its floor, a flat valley seems curved
    state.idle = state.idle + 1 if state.f > state.f_assessed - 10 * noise(state.f) else 0
    was_near, stuck = state.gain_left < NEAR, state.idle > 2
    state.gain_left, state.f_assessed, state.updates = left, state.f, 0
    if stuck or (left < TARGET_GAIN and least > -threshold and (least > threshold or squares < FLAT**2)):
        if not was_near and not stuck:
            return MEASURE
        if not state.central and (least < VALLEY or asymmetry > 1e-3 or left > GAIN_TOLERANCE):
            state.central = 1
            return MEASURE
        is_minimum = left < GAIN_TOLERANCE and asymmetry < 0.05
        return _conclude(search, shapes, units, M, V, threshold) if is_minimum else STALLED
    _invert(search, units, M, V, resolution, False)
    if least < -threshold and left < 1e-2:  # a saddle
        for i in range(p):
            search.step[i] -= math.copysign(0.5 / math.sqrt(-least), slope_there) * V[lowest, i] * units[i]
    state.central = state.central and least < VALLEY
    return STEPPING
