"""The stationary moments of x ← F x + c + w: the covariance V = F V Fᵀ + Q, and the mean Σ Fᵏ c.

Smith's doubling method sums Fᵏ Q Fᵏᵀ with twice the terms each round. Every test compares an entry with its own size,
so the units of the states do not matter.
"""

import math
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.aliases import Table
from fastest.kernels.base.grids import copy
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import EPSILON, LARGEST
from fastest.kernels.base.routines import routine
from fastest.kernels.base.vectors import (
    ONE_LANE,
    Grid,
    Number,
    after,
    choose,
    chunk,
    chunks,
    corner,
    fetch,
    fma,
    number,
    origin,
    put,
    sizes,
    some,
    square_root,
    store,
)

DOUBLINGS = 46  # after so many, an eigenvalue that has not died is on the unit circle, but for rounding
PROOF = 30  # powers that have died out by then prove that F is stable by much more than rounding
GRIDS = 7  # in the workspace, each of n rows and n + 1 columns


class Equation(NamedTuple):
    """The first grids of the workspace."""

    F: Grid  # with a last column of zeros
    given: Grid  # [Q | c]
    solution: Grid


@routine
def cleared_equation(start: Grid, n: int) -> Equation:
    F = after(start, 0, n + 1)
    copy(F, None, GRIDS * n, chunks(F, n + 1))
    return Equation(F, corner(F, n, 0), corner(F, 2 * n, 0))


@routine
def _multiply(out: Grid, A: Grid, B: Grid, n: int) -> None:
    """The zeros of A cost no arithmetic, and a companion matrix has little else."""
    span = chunks(B, n + 1)
    copy(out, None, n, span)
    for i in range(n):
        for j in range(n):
            for v in range(span * some(A[i, j])):
                put(out, i, v, fma(A[i, j], chunk(B, j, v), chunk(out, i, v)))


@routine
def _propagate(out: Grid, A: Grid, X: Grid, spare: Grid, n: int) -> None:
    """[A Q Aᵀ | A c], for X = [Q | c]."""
    _multiply(out, A, X, n)
    for i in range(n):
        spare[i, n] = X[i, n]
        for j in range(n):
            spare[i, j] = out[j, i]
    _multiply(out, A, spare, n)


@routine
def _sum_powers(X: Grid, F: Grid, n: int) -> Number:
    """In place, with three spare grids after X. Returns 1 where that took too long, and NaN where it never ended."""
    A, terms, spare = corner(X, n, 0), corner(X, 2 * n, 0), corner(X, 3 * n, 0)
    slow = going = number(X, 0.0)
    copy(A, F, n, chunks(X, n + 1))
    for doubling in range(DOUBLINGS):
        _propagate(terms, A, X, spare, n)
        _multiply(spare, A, A, n)
        A, spare = spare, A
        change = size = number(X, 0.0)
        for i in range(n):
            for j in range(n + 1):
                old = X[i, j]
                X[i, j] = old + 0.5 * (terms[i, j] + (terms[j, i] if j < n else terms[i, j]))
                change, size = change + abs(X[i, j] - old), size + abs(A[i, j])
        going = choose(size < 0.5, change, 1.0)
        slow = going if doubling == PROOF else slow
        if not some(choose(size + change <= LARGEST, going, 0.0)):
            break
    return choose(going, math.nan, choose(slow, 1.0, 0.0))


@routine
def solve(equation: Equation, n: int, refinements: int) -> Number:
    """Returns 0 where the solution is sound, 1 where it is in doubt, and NaN where F is not stable.

    Squaring loses accuracy where poles cluster. The residual shows it, and each refinement solves again for that.
    """
    F, given, V = equation
    X, spare, status = corner(V, n, 0), corner(V, 2 * n, 0), number(V, 0.0)
    inexact = status
    copy(X, given, n, chunks(X, n + 1))
    for _ in range(refinements + 1):
        status += _sum_powers(X, F, n)
        for i in range(n):
            for j in range(n + 1):
                V[i, j] += X[i, j]
        _propagate(X, F, V, spare, n)
        inexact = number(V, 0.0)
        for i in range(n * (refinements > 0)):
            spare[0, i], X[i, n] = square_root(abs(V[i, i])), 0.0
            for j in range(i + 1):
                X[i, j] = X[j, i] = X[i, j] + given[i, j] - V[i, j]
                inexact = choose(abs(X[i, j]) > 8 * n * EPSILON * spare[0, i] * spare[0, j], 1.0, inexact)
        if not some(inexact):
            break
        for i in range(n):
            for j in range(n):
                X[i, j] *= inexact
    return status + inexact


@jit
def stationary_covariances(F: Table, Q: Table, V: Table, work: np.ndarray) -> int:
    """Of each step of the tables. Returns how many it gave up on: those begin with NaN."""
    n, doubtful = sizes(F)[1], 0
    for k in range(len(V)):
        equation = cleared_equation(origin(ONE_LANE, work.ctypes.data), n)
        transition, given, solution = equation
        for i in range(n):
            for j in range(n):
                transition[i, j], given[i, j] = fetch(given, F, 0, k, i, j), fetch(given, Q, 0, k, i, j)
        if solve(equation, n, 1) != 0:
            solution[0, 0], doubtful = math.nan, doubtful + 1
        for i in range(n):
            for j in range(n):
                store(solution[i, j], V, 0, k, i, j)
    return doubtful
