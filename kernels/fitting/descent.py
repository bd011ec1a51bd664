"""Quasi-Newton searches that ask for one point at a time, so that their points can be evaluated together.

A search measures the Hessian, takes some BFGS steps from it, and measures again. It can end only on a measured Hessian.
"""

import math

import numpy as np

from fastest.kernels.base.jit import jit
from fastest.kernels.base.routines import routine
from fastest.kernels.fitting.bounds import longest_step, principal
from fastest.kernels.fitting.hessian import TARGET_GAIN, assess, noise, probe, record_probe
from fastest.kernels.fitting.state import (
    ASSESS,
    BAD_START,
    CONVERGED,
    FINISHING,
    MEASURE,
    OUTDONE,
    PROBING,
    STALLED,
    STARTING,
    STEPPING,
    UPDATE,
    Search,
)
from fastest.kernels.fitting.unowned import unowned

TRIES = 30  # along one step
FAR = 50.0  # go on along a step while doubling it promises this much
CLOSE = 0.1  # with less than this to gain, a step points at its minimum
CRAWLING = 30  # evaluations for each coordinate, after which a search that is still behind gives up
BEHIND = 300.0  # a search gives up if another is lower by this many times what it expects to gain


@routine
def _line_search(search: Search, f: float, g: np.ndarray) -> int:
    """The line search. It chooses the next length, or leaves the best one in `short`."""
    state, before, now = search.scalars[0], 0.0, 0.0
    for i in range(len(g)):
        before, now = before + search.g[i] * search.step[i], now + g[i] * search.step[i]
    length, rounding = state.length, noise(state.f)
    state.tries += 1
    is_lower = f <= min(state.f + 1e-4 * length * before, state.f_short) + rounding  # Armijo's condition
    if is_lower and (f < state.f - rounding or now < -before):
        state.short, state.f_short = length, f
        for i in range(len(g)):
            search.g_short[i] = g[i]
        if now >= 0.9 * before and -now * length < FAR:
            return UPDATE
    else:
        state.long = length
    ratio = 1.1 if state.f_short > state.f - 1e-3 else 5.0  # of a bracket that is narrow enough
    if state.tries >= TRIES or (state.short > 0 and state.long < ratio * state.short):
        return UPDATE if state.short > 0 else MEASURE
    if state.long == np.inf:
        state.length *= 4.0 if state.tries < 4 else 16.0
    elif state.short > 0:
        state.length = math.sqrt(state.short * state.long)
    elif -before * length < rounding and f < state.f + 100 * rounding:
        return MEASURE
    else:  # to the bottom of the parabola, within limits
        bottom = -before * length / (2 * (f - state.f - before * length))
        state.length *= min(max(bottom, 0.1 if state.tries < 4 else 0.01), 0.5)
    return STEPPING


@routine
def _bfgs_update(search: Search, Cy: np.ndarray) -> int:
    """Move to the end of the line search, and update C by BFGS. Then choose the next step."""
    state, p = search.scalars[0], len(search.z)
    sy = yCy = 0.0
    for i in range(p):
        search.step[i] *= state.short
        Cy[i] = 0.0
        for j in range(p):
            Cy[i] += search.C[i, j] * (search.g_short[j] - search.g[j])
        change = search.g_short[i] - search.g[i]
        sy, yCy = sy + search.step[i] * change, yCy + Cy[i] * change
    gain, state.f, state.updates = state.f - state.f_short, state.f_short, state.updates + 1
    for i in range(p):
        search.z[i], search.g[i] = search.z[i] + search.step[i], search.g_short[i]
    if not sy > 0 or state.short > 50 or state.short < 1e-3:  # C does not describe the surface here
        return MEASURE
    for i in range(p):
        for j in range(p):
            a, b = search.step[i], search.step[j]
            search.C[i, j] += ((1 + yCy / sy) * a * b - a * Cy[j] - Cy[i] * b) / sy
    state.gain_left = 0.0
    for i in range(p):
        search.step[i] = 0.0
        for j in range(p):
            search.step[i] -= search.C[i, j] * search.g[j]
        state.gain_left -= search.step[i] * search.g[i] / 2
    is_gaining = state.gain_left > TARGET_GAIN / 10 and gain > noise(state.f)
    return STEPPING if is_gaining and state.updates < 3 * p + 8 else MEASURE


@routine
def _advance(search: Search, shapes: np.ndarray, f: float, g: np.ndarray, work: np.ndarray) -> int:
    """Take in the value and the gradient at `trial`, and choose the next. Returns the new phase."""
    state, p = search.scalars[0], len(search.z)
    was = phase = state.phase
    if was == STARTING or (was == FINISHING and f <= state.f + 1e-6 + noise(state.f)):
        state.f = f
        for i in range(p):
            search.z[i], search.g[i] = search.trial[i], g[i]
    if was == STARTING:
        phase = MEASURE if f < np.inf else BAD_START
    elif was == PROBING:
        phase = record_probe(search, shapes, f, g)
    elif was == STEPPING:
        phase = _line_search(search, f, g)
    else:
        return CONVERGED
    if phase in (ASSESS, UPDATE):
        phase = assess(search, shapes, work) if phase == ASSESS else _bfgs_update(search, work[0, 0])
        state.tries, state.short, state.f_short, state.long, state.length = 0, 0.0, state.f, np.inf, 1.0
        for i in range(p):
            if abs(search.step[i]) * state.length > longest_step(shapes[i], search.z[i]):
                state.length = longest_step(shapes[i], search.z[i]) / abs(search.step[i])
    if phase == MEASURE:
        state.probe, state.tries, state.short, state.long = 0, 0, 0.0, np.inf
        return probe(search)
    if phase == STEPPING:
        for i in range(p):
            search.trial[i] = search.z[i] + state.length * search.step[i]
    return phase


@routine
def _is_outdone(searches: Search, shapes: np.ndarray, s: int, rival: int) -> bool:
    """Given a lower rival: whether this search crawls, or is near a minimum that is higher or the rival's own."""
    state, other, p = searches.scalars[s], searches.scalars[rival], len(shapes)
    if other.phase == CONVERGED and state.evaluations > CRAWLING * p:
        return True
    if not state.gain_left < CLOSE:
        return False
    if state.f - other.f > BEHIND * (state.gain_left + 1e-4):
        return True
    if not (other.gain_left < CLOSE and other.phase <= CONVERGED):
        return False
    gap = 0.0
    for i in range(p):
        aim, other_aim = searches.z[s, i] + searches.step[s, i], searches.z[rival, i] + searches.step[rival, i]
        apart = principal(shapes[i], aim) - principal(shapes[i], other_aim)
        gap += (abs(searches.H[s, i, i]) + abs(searches.H[rival, i, i])) * apart * apart
    return gap < CLOSE


@jit
def advance(
    searches: Search,
    series: int,
    active: np.ndarray,
    shapes: np.ndarray,
    found: tuple[np.ndarray, ...],
    work: np.ndarray,
) -> int:
    """Give the `active` searches the values and gradients that they asked for, and keep those that go on at its front.

    Returns how many do. Search s belongs to series s, modulo their number.
    """
    searches, (values, gradients), (shapes, work) = unowned(searches), unowned(found), unowned((shapes, work))
    going, p = 0, len(shapes)
    for a in range(len(active)):
        s, f = active[a], values[a]
        points = searches.z[s], searches.g[s], searches.trial[s], searches.step[s], searches.g_short[s]
        curvature = searches.h[s], searches.status[s], searches.H[s], searches.C[s]
        search = Search(searches.scalars[s : s + 1], *points, *curvature)
        for i in range(p):
            f = f if abs(f) + abs(gradients[a, i]) < np.inf else np.inf
        state = search.scalars[0]
        state.phase, state.evaluations = _advance(search, shapes, f, gradients[a], work), state.evaluations + 1
        if state.phase < FINISHING and state.evaluations > state.budget:
            state.phase = STALLED
        for rival in range(s % series, len(searches.z), series):
            is_behind = state.phase == STEPPING and searches.scalars[rival].f < state.f
            if is_behind and _is_outdone(searches, shapes, s, rival):
                state.phase = OUTDONE
        if state.phase < CONVERGED:
            active[going], going = s, going + 1
    return going
