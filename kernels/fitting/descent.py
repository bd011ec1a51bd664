"""Quasi-Newton searches that ask for one point at a time, so that their points can be evaluated together.

A search measures the Hessian, takes some BFGS steps from it, and measures again. Only a measured one can end it.
"""

import math

import numpy as np

from fastest.kernels.base.jit import jit
from fastest.kernels.base.routines import routine
from fastest.kernels.fitting.chart import reach
from fastest.kernels.fitting.hessian import SETTLED, judge, noise, probe, probed
from fastest.kernels.fitting.state import (
    CONVERGED,
    FINISHING,
    IMPOSSIBLE,
    JUDGE,
    MEASURE,
    OVERTAKEN,
    PROBING,
    STALLED,
    STARTING,
    STEPPING,
    UPDATE,
    Descent,
)

TRIES = 30  # along one step
FAR = 50.0  # go on along a step while doubling it promises this much
CLOSE = 0.1  # with less than this to gain, a step points at its minimum


@routine
def _stepped(one: Descent, f: float, g: np.ndarray) -> int:
    """The line search. It chooses the next length, or leaves the best one in `short`."""
    me, before, now = one.numbers[0], 0.0, 0.0
    for i in range(len(g)):
        before, now = before + one.g[i] * one.step[i], now + g[i] * one.step[i]
    length, rounding = me.length, noise(me.f)
    me.tries += 1
    if f <= min(me.f + 1e-4 * length * before, me.f_short) + rounding and (f < me.f - rounding or now < -before):
        me.short, me.f_short = length, f
        for i in range(len(g)):
            one.g_short[i] = g[i]
        if now >= 0.9 * before and -now * length < FAR:
            return UPDATE
    else:
        me.long = length
    if me.tries >= TRIES or (me.short > 0 and me.long < (1.1 if me.f_short > me.f - 1e-3 else 5.0) * me.short):
        return UPDATE if me.short > 0 else MEASURE
    if me.long == np.inf:
        me.length *= 4.0 if me.tries < 4 else 16.0
    elif me.short > 0:
        me.length = math.sqrt(me.short * me.long)
    elif -before * length < rounding and f < me.f + 100 * rounding:
        return MEASURE
    else:  # to the bottom of the parabola, within limits
        me.length *= min(max(-before * length / (2 * (f - me.f - before * length)), 0.1 if me.tries < 4 else 0.01), 0.5)
    return STEPPING


@routine
def _update(one: Descent, Cy: np.ndarray) -> int:
    """Move to the end of the line search, and mend C by BFGS. Then choose the next step."""
    me, p = one.numbers[0], len(one.z)
    sy = yCy = 0.0
    for i in range(p):
        one.step[i] *= me.short
        Cy[i] = 0.0
        for j in range(p):
            Cy[i] += one.C[i, j] * (one.g_short[j] - one.g[j])
        sy, yCy = sy + one.step[i] * (one.g_short[i] - one.g[i]), yCy + Cy[i] * (one.g_short[i] - one.g[i])
    gain, me.f, me.updates = me.f - me.f_short, me.f_short, me.updates + 1
    for i in range(p):
        one.z[i], one.g[i] = one.z[i] + one.step[i], one.g_short[i]
    if not sy > 0 or me.short > 50 or me.short < 1e-3:  # C is no guide here
        return MEASURE
    for i in range(p):
        for j in range(p):
            a, b = one.step[i], one.step[j]
            one.C[i, j] += ((1 + yCy / sy) * a * b - a * Cy[j] - Cy[i] * b) / sy
    me.left = 0.0
    for i in range(p):
        one.step[i] = 0.0
        for j in range(p):
            one.step[i] -= one.C[i, j] * one.g[j]
        me.left -= one.step[i] * one.g[i] / 2
    return STEPPING if me.left > SETTLED / 10 and gain > noise(me.f) and me.updates < 3 * p + 8 else MEASURE


@routine
def _advance(one: Descent, shapes: np.ndarray, f: float, g: np.ndarray, work: np.ndarray) -> int:
    """Take in the value and the gradient at `trial`, and choose the next. Returns the new phase."""
    me, p = one.numbers[0], len(one.z)
    was = phase = me.phase
    if was == STARTING or (was == FINISHING and f <= me.f + 1e-6 + noise(me.f)):
        me.f = f
        for i in range(p):
            one.z[i], one.g[i] = one.trial[i], g[i]
    if was == STARTING:
        phase = MEASURE if f < np.inf else IMPOSSIBLE
    elif was == PROBING:
        phase = probed(one, shapes, f, g)
    elif was == STEPPING:
        phase = _stepped(one, f, g)
    else:
        return CONVERGED
    if phase in (JUDGE, UPDATE):
        phase = judge(one, shapes, work) if phase == JUDGE else _update(one, work[0, 0])
        me.tries, me.short, me.f_short, me.long, me.length = 0, 0.0, me.f, np.inf, 1.0
        for i in range(p):
            if abs(one.step[i]) * me.length > reach(shapes[i], one.z[i]):
                me.length = reach(shapes[i], one.z[i]) / abs(one.step[i])
    if phase == MEASURE:
        me.probe, me.tries, me.short, me.long = 0, 0, 0.0, np.inf
        return probe(one)
    if phase == STEPPING:
        for i in range(p):
            one.trial[i] = one.z[i] + me.length * one.step[i]
    return phase


@routine
def _is_overtaken(many: Descent, s: int, rival: int) -> bool:
    """Whether both aim at one minimum, to a fraction of each coordinate's unit, and the rival is lower."""
    me, other, gap = many.numbers[s], many.numbers[rival], 0.0
    if not (other.f < me.f and max(me.left, other.left) < CLOSE and other.phase <= CONVERGED):
        return False
    for i in range(many.z.shape[1]):
        apart = many.z[s, i] + many.step[s, i] - many.z[rival, i] - many.step[rival, i]
        gap += (abs(many.H[s, i, i]) + abs(many.H[rival, i, i])) * apart * apart
    return gap < CLOSE


@jit
def advance(
    many: Descent, series: int, active: np.ndarray, shapes: np.ndarray, found: tuple[np.ndarray, ...], work: np.ndarray
) -> int:
    """Give the `active` searches the values and gradients that they asked for, and keep those that go on at its front.

    Returns how many do. Descent s belongs to series s, modulo their number.
    """
    (values, gradients), going, p = found, 0, len(shapes)
    for a in range(len(active)):
        s, f = active[a], values[a]
        vectors = many.z[s], many.g[s], many.trial[s], many.step[s], many.g_short[s], many.h[s], many.fate[s]
        one = Descent(many.numbers[s : s + 1], *vectors, many.H[s], many.C[s])
        for i in range(p):
            f = f if abs(f) + abs(gradients[a, i]) < np.inf else np.inf
        me = one.numbers[0]
        me.phase, me.budget = _advance(one, shapes, f, gradients[a], work), me.budget - 1
        if me.phase < FINISHING and me.budget < 0:
            me.phase = STALLED
        for rival in range(s % series, len(many.z), series):
            if me.phase == STEPPING and _is_overtaken(many, s, rival):
                me.phase = OVERTAKEN
        if me.phase < CONVERGED:
            active[going], going = s, going + 1
    return going
