"""The state at step 0."""

import math

from fastest.kernels.base.routines import routine
from fastest.kernels.base.vectors import Grid, choose, corner, fma, number, some
from fastest.kernels.gradient.products import dot
from fastest.kernels.gradient.room import Dimensions, Grids, Lists, entry, fill, length

DOUBLINGS = 46  # after so many, an eigenvalue that has not died is on the unit circle, but for rounding
DEAD = 1e-40


@routine
def _product(out: Grid, A: Grid, X: Grid, size: int, columns: int) -> None:
    fill(out, size, columns, 0.0)
    for i in range(size):
        for l in range(size):
            for j in range(columns if some(A[i, l]) else 0):
                out[i, j] = fma(A[i, l], X[l, j], out[i, j])


@routine
def settle(X: Grid, F: Grid, values: Grid, size: int, A: Grid, work: Grid) -> None:
    """X = [c | Q] becomes [Σ Fᵏ c | Σ Fᵏ Q Fᵏᵀ], with twice the terms each round. It is NaN if they do not die."""
    fill(A, size, size, 0.0)
    for e in range(1, length(F)):
        i, j, slot = entry(F, e, 0)
        if max(i, j) < size:
            A[i, j] = values[0, slot]
    alive = number(A, 1.0)
    for _ in range(DOUBLINGS):
        _product(work, A, X, size, size + 1)
        for i in range(size):
            X[i, 0] += work[i, 0]
            for j in range(i + 1):
                X[j, 1 + i] = X[i, 1 + j] = X[i, 1 + j] + dot(corner(work, 0, 1), i, A, j, 0, size)
        _product(work, A, A, size, size)
        alive = number(A, 0.0)
        for i in range(size):
            for j in range(size):
                A[i, j] = choose(abs(work[i, j]) < DEAD, 0.0, work[i, j])
                alive += abs(A[i, j])
        if not some(alive):
            break
    X[0, 1] = choose(alive, math.nan, X[0, 1])


@routine
def _widen(P: Grid, lists: Lists, values: Grid, size: Dimensions, variance: Grid) -> None:
    """Give each diffuse state the variance of the noise that reaches it.

    That leaves the likelihood as it is, and a sensor without noise then has an innovation variance all the same.
    """
    n = size.n
    for i in range(n + size.m):
        variance[0, i] = P[i, i] if i < n else number(P, 0.0)
    for e in range(1, length(lists.noise)):
        i, j, slot = entry(lists.noise, e, 0)
        if i == j:
            variance[0, i] += values[0, slot]
    spreading = True
    while spreading:
        spreading = False
        for e in range(1, length(lists.A)):
            i, j, slot = entry(lists.A, e, 0)
            gained = choose(variance[0, i], 0.0, values[0, slot] * values[0, slot] * variance[0, j])
            variance[0, i] += gained
            spreading |= some(gained > 0.0)
    for e in range(1, length(lists.A)):  # a sensor that no noise reaches has no scale but its own
        i, j, slot = entry(lists.A, e, 0)
        if i >= n:
            h = choose(variance[0, i], 0.0, values[0, slot])
            variance[0, j] = choose(h, 1.0 / (h * h), variance[0, j])
    for e in range(1, length(lists.marks)):
        i, _, slot = entry(lists.marks, e, 0)
        P[i, i] += values[0, slot] * variance[0, i]


@routine
def start(room: Grids, lists: Lists, size: Dimensions) -> None:
    values, d = room.values, size.diffuse
    X = corner(room.W, 0, d)
    fill(room.W, size.n, d + 1 + size.n, 0.0)
    if size.stationary:
        for e in range(1, length(lists.noise)):
            i, j, slot = entry(lists.noise, e, 0)
            if i < size.stationary:
                X[i, 1 + j] = X[j, 1 + i] = values[0, slot]
        for e in range(1, length(lists.offsets) * size.centred):
            i, j, slot = entry(lists.offsets, e, 0)
            if i < size.stationary and j == size.inputs:
                X[i, 0] = values[0, slot]
        settle(X, lists.A, values, size.stationary, room.spare, room.third)
    for e in range(1, length(lists.prior)):
        i, j, slot = entry(lists.prior, e, 0)
        X[i, j] = values[0, slot]
        if j:
            X[j - 1, 1 + i] = values[0, slot]
    for e in range(1, length(lists.marks)):
        i, _, slot = entry(lists.marks, e, 0)
        room.W[i, e - 1] = values[0, slot]
    if d:
        _widen(corner(X, 0, 1), lists, values, size, room.spare)
