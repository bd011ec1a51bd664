"""Diffuse and huge priors, in the one form that all the filters take them: x[0] = x0 + X δ + an error of covariance P.

δ is flat for a diffuse state and standard normal for a huge variance, so that P stays moderate. What is moderate is
judged by the *information* on state j: the largest (h Fᵏ)[j]² / Var(y[k] | x[0]) over the sensors and the first steps.
It has the units of 1 / P[j, j], so nothing here depends on the units of the model.
"""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.aliases import Table
from fastest.kernels.base.grids import copy
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import EPSILON
from fastest.kernels.base.routines import inline, routine
from fastest.kernels.base.static import Static
from fastest.kernels.base.vectors import (
    ONE_LANE,
    Grid,
    Number,
    after,
    choose,
    chunk,
    chunks,
    corner,
    everywhere,
    fetch,
    fma,
    lanes,
    number,
    origin,
    put,
    row_floats,
    sizes,
    some,
    square_root,
    store,
    summed,
)

VAGUE = 1e6  # a prior this far beyond the noise would cost P as many digits
MODERATE = 1e3  # of such a prior, the directions up to this stay in P
NEARLY_EXACT = 1e-6  # a sensor's own share of its noise, below which the filter is near that of an exact sensor
PARALLEL = 1e-4  # columns of X that have come so near to dependent are made orthogonal again
ROUNDING = 1e-12  # of a sum, beside its terms

# The rows of `Scales.states`. `GAIN` is the information as if every noise were 1, for states of exact sensors only.
# `WEIGHT` is the root of the one or the other, and never zero. The rest are spare.
INFORMATION, GAIN, WEIGHT, _ROW, _NEXT, _TERMS, _REACHED, STATE_ROWS = range(8)


class Scales(NamedTuple):
    A: Grid  # [F; H], each entry at the step where it is largest
    noise: Grid  # a row with the diagonals of Q and R, each entry at the step where it is least but not zero
    states: Grid
    end: Grid


def scales_floats(wide: bool, n: int, m: int) -> int:
    """The workspace of a kernel of this module."""
    return (3 * n + m + STATE_ROWS) * row_floats(wide, n) + row_floats(wide, n + m) + 8


@routine
def cleared_scales(start: Grid, n: int, m: int) -> Scales:
    noise = after(start, 0, n + m)
    A = after(noise, 1, n)
    copy(noise, None, 1, chunks(A, n + m))
    copy(A, None, n + m + STATE_ROWS, chunks(A, n))
    return Scales(A, noise, corner(A, n + m, 0), corner(A, n + m + STATE_ROWS, 0))


@inline
def larger(a: Number, b: Number) -> Number:
    """In magnitude; `a` if either is NaN."""
    return choose(abs(b) > abs(a), b, a)


@inline
def least_positive(a: Number, b: Number) -> Number:
    return choose(b > 0.0, choose(a, choose(b < a, b, a), b), a)


@inline
def flushed_dot(A: Grid, i: int, B: Grid, j: int, span: int, rounding: float) -> Number:
    """Of two rows; zero where it is within `rounding` of its terms."""
    total = terms = everywhere(0.0)
    for v in range(span):
        part = chunk(A, i, v) * chunk(B, j, v)
        total, terms = total + part, terms + abs(part)
    value = summed(A, total)
    return choose(abs(value) < rounding * summed(A, terms), 0.0, value)


@routine
def _times_F(S: Grid, F: Grid, n: int) -> None:
    """The row h Fᵏ becomes h Fᵏ⁺¹, with exact zeros where it cancels."""
    span = chunks(S, n)
    copy(corner(S, _NEXT, 0), None, 2, span)
    for j in range(n):
        for v in range(span * some(S[_ROW, j])):
            term = S[_ROW, j] * chunk(F, j, v)
            put(S, _NEXT, v, chunk(S, _NEXT, v) + term)
            put(S, _TERMS, v, chunk(S, _TERMS, v) + abs(term))
    for v in range(span):
        put(S, _ROW, v, choose(abs(chunk(S, _NEXT, v)) > ROUNDING * chunk(S, _TERMS, v), chunk(S, _NEXT, v), 0.0))


@routine
def measure(scales: Scales, n: int, m: int) -> Number:
    """Fill `scales.states`. Returns the least share that a sensor's own noise has in the variance of what it sees.

    Many sensors are each followed for fewer steps, unless they go on meeting new states.
    """
    A, noise, S, _ = scales
    least_share, lightest = number(A, 1.0), number(A, 0.0)
    for i in range(n, n + m):
        copy(corner(S, _ROW, 0), corner(A, i, 0), 1, chunks(A, n))
        copy(corner(S, _REACHED, 0), None, 1, chunks(A, n))
        variance = noise[0, i]
        for k in range(n):
            fresh = number(A, 0.0)
            for j in range(n):
                square = S[_ROW, j] * S[_ROW, j]
                variance, fresh = fma(square, noise[0, j], variance), choose(S[_REACHED, j], fresh, fresh + square)
                S[_REACHED, j] = larger(S[_REACHED, j], square)
            weight = choose(variance, 1.0 / variance, 0.0)
            for j in range(n * (k > 2 or k == n - 1)):  # noise may take a few steps to show
                S[INFORMATION, j] = larger(S[INFORMATION, j], weight * S[_REACHED, j])
                S[GAIN, j] = larger(S[GAIN, j], S[_REACHED, j])
            if k * m > 2 * n + 3 * m and not some(fresh):
                break
            _times_F(S, A, n)
        least_share = choose(noise[0, i] < least_share * variance, noise[0, i] / variance, least_share)
    for j in range(n):
        S[WEIGHT, j] = square_root(choose(S[INFORMATION, j], S[INFORMATION, j], S[GAIN, j]))
        lightest = least_positive(lightest, S[WEIGHT, j])
    for j in range(n):
        S[WEIGHT, j] = choose(S[WEIGHT, j], S[WEIGHT, j], choose(lightest, lightest, 1.0))
    return least_share


@routine
def _gather(scales: Scales, top: int, matrix: Table, cov: Table, trajectory: int) -> None:
    (_, rows, n), A, noise = sizes(matrix), corner(scales.A, top, 0), corner(scales.noise, 0, top)
    for k in range(len(matrix)):
        for i in range(rows):
            for j in range(n):
                A[i, j] = larger(A[i, j], fetch(A, matrix, trajectory, k, i, j))
    for k in range(len(cov)):
        for i in range(rows):
            noise[0, i] = least_positive(noise[0, i], fetch(A, cov, trajectory, k, i, i))


@routine
def measure_tables(start: Grid, F: Table, H: Table, Q: Table, R: Table, trajectory: int) -> tuple[Scales, Number]:
    _, m, n = sizes(H)
    scales = cleared_scales(start, n, m)
    _gather(scales, 0, F, Q, trajectory)
    _gather(scales, n, H, R, trajectory)
    return scales, measure(scales, n, m)


@routine
def is_vague(P: Grid, information: Grid, n: int) -> Number:
    size = number(P, 0.0)
    for j in range(n):
        size = fma(P[j, j], information[0, j], size)
    return choose(size > VAGUE, 1.0, 0.0)


@routine
def split(P: Grid, Xt: Grid, information: Grid, allowed: Grid, n: int, seed: Number) -> None:
    """Move the huge columns of the Cholesky factor of P to the rows of `Xt`, if they are `allowed`.

    The other rows become zero. Of each huge column, `seed` times the variance of the noise stays in P.
    """
    moved = number(P, 0.0)
    for j in range(n):
        for i in range(n):
            Xt[j, i] = P[j, i] if i >= j else number(P, 0.0)
        for l in range(j):
            for i in range(j, n * some(Xt[l, j])):
                Xt[j, i] = fma(-Xt[l, j], Xt[l, i], Xt[j, i])
        scale, size = choose(Xt[j, j] > 8 * n * EPSILON * P[j, j], 1.0 / square_root(Xt[j, j]), 0.0), number(P, 0.0)
        for i in range(j, n):
            Xt[j, i] *= scale
            size = fma(Xt[j, i] * Xt[j, i], information[0, i], size)
        allowed[0, j] = choose(allowed[0, j] * size > MODERATE, seed / size, 1.0)  # now the share that stays
        moved += 1.0 - allowed[0, j]
    for i in range(n):
        for j in range(n):
            P[i, j] = choose(moved, 0.0, P[i, j])
    for l in range(n):
        stays, goes = choose(moved, allowed[0, l], 0.0), square_root(1.0 - allowed[0, l])
        for i in range(n - 1, l - 1, -1):
            for j in range(l, (i + 1) * some(Xt[l, i])):
                P[j, i] = P[i, j] = fma(stays * Xt[l, i], Xt[l, j], P[i, j])
            Xt[l, i] *= goes


@routine
def orthonormalise(X: Grid, weights: Grid, chosen: Grid, n: int, q: int, basis: Grid, A: Grid) -> Number:
    """Gram–Schmidt on the `chosen` columns of X. Returns where they have merged or faded so far that it is due.

    Row j of `basis` becomes the sum of A[j, i] times column i. A[j, j] is zero if column j is to stay as it is: it is
    not chosen, or a singular F has truly merged it with the others.
    """
    span, due = chunks(X, n), number(X, 0.0)
    copy(basis, None, q, span)
    copy(A, None, q, chunks(X, q))
    for j in range(q):
        size = number(X, 0.0)
        for c in range(n * some(chosen[0, j])):
            basis[j, c] = choose(chosen[0, j], weights[0, c] * X[c, j], 0.0)
            size = larger(size, abs(basis[j, c]))
        if not some(size):
            continue
        A[j, j] = choose(size, 1.0 / size, 0.0)
        for v in range(span):
            put(basis, j, v, A[j, j] * chunk(basis, j, v))
        for i in range(j):
            share = flushed_dot(basis, j, basis, i, span * some(A[i, i]), ROUNDING)
            for v in range(span * some(share)):
                rest = chunk(basis, j, v) - share * chunk(basis, i, v)
                put(basis, j, v, choose(abs(rest) > ROUNDING * abs(chunk(basis, j, v)), rest, 0.0))
            for v in range(chunks(X, i + 1) * some(share)):
                put(A, j, v, chunk(A, j, v) - share * chunk(A, i, v))
        left = square_root(flushed_dot(basis, j, basis, j, span, 0.0))
        due += choose(left < PARALLEL, left, choose(size + 1.0 / size > 1e80, 1.0, 0.0))
        scale = choose(left, 1.0 / left, 0.0)
        for v in range(span):
            put(basis, j, v, scale * chunk(basis, j, v))
        for v in range(chunks(X, q)):
            put(A, j, v, scale * chunk(A, j, v))
    for j in range(q):
        for c in range(n * some(due)):
            basis[j, c] /= weights[0, c]
    return choose(due, 1.0, 0.0)


@jit
def survey(
    width: Static, F: Table, H: Table, Q: Table, R: Table, P: Table, out: Table, work: np.ndarray
) -> tuple[bool, bool]:
    """Whether any trajectory has a vague prior, and whether any has a sensor that is nearly exact.

    Each gets a column in `out`: the information on its states, and then those two answers.
    """
    n, any_vague, any_exact = sizes(F)[1], False, False
    start = origin(width, work.ctypes.data)
    for trajectory in range(0, sizes(out)[0], lanes(start)):
        scales, share = measure_tables(start, F, H, Q, R, trajectory)
        for j in range(n):
            scales.A[j, j] = fetch(scales.A, P, trajectory, 0, j, j)
            store(scales.states[INFORMATION, j], out, trajectory, 0, j, 0)
        vague, exact = is_vague(scales.A, scales.states, n), choose(share < NEARLY_EXACT, 1.0, 0.0)
        store(vague, out, trajectory, 0, n, 0)
        store(exact, out, trajectory, 0, n + 1, 0)
        any_vague, any_exact = any_vague | some(vague), any_exact | some(exact)
    return any_vague, any_exact


@jit
def split_priors(surveyed: Table, P: Table, X: Table, work: np.ndarray) -> None:
    """`split` for each trajectory, in place."""
    n = sizes(P)[1]
    cov = after(origin(ONE_LANE, work.ctypes.data), 0, n)
    Xt, information, allowed = corner(cov, n, 0), corner(cov, 2 * n, 0), corner(cov, 2 * n + 1, 0)
    for trajectory in range(sizes(P)[0]):
        for i in range(n):
            information[0, i] = fetch(cov, surveyed, trajectory, 0, i, 0)
            allowed[0, i] = fetch(cov, surveyed, trajectory, 0, n, 0)
            for j in range(n):
                cov[i, j] = fetch(cov, P, trajectory, 0, i, j)
        split(cov, Xt, information, allowed, n, fetch(cov, surveyed, trajectory, 0, n + 1, 0))
        for i in range(n):
            for j in range(n):
                store(cov[i, j], P, trajectory, 0, i, j)
                store(Xt[j, i], X, trajectory, 0, i, j)
