"""The smoother: the filter's two operations, transposed, on the grid L = [-Λ | λ for each column of W].

With the filtered P and Z, the smoothed columns are Z + P λ, and their error is P - P Λ P.
"""

import math
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.aliases import Flag, Table
from fastest.kernels.base.grids import copy
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import LARGEST
from fastest.kernels.base.records import lent
from fastest.kernels.base.routines import routine
from fastest.kernels.base.static import Static
from fastest.kernels.base.threads import halted
from fastest.kernels.base.vectors import (
    Grid,
    after,
    choose,
    chunk,
    chunks,
    corner,
    deliver,
    fetch,
    lanes,
    number,
    origin,
    put,
    put_whole,
    row_floats,
    sizes,
    some,
    whole,
)
from fastest.kernels.linear.prior import flushed_dot
from fastest.kernels.sequential import diffuse, forward
from fastest.kernels.sequential.forward import FREE, IN_P
from fastest.kernels.sequential.information import NOISY
from fastest.kernels.sequential.matrices import load_step
from fastest.kernels.sequential.report import write
from fastest.kernels.sequential.room import (
    CANCELLED,
    FOLDED,
    MOVED,
    OVERFLOWED,
    Knowledge,
    Matrices,
    Results,
    Room,
    Task,
)
from fastest.kernels.sequential.steps import absorb, add_product, move

ENOUGH = 1e-6  # of its terms: a smaller variance has lost too many digits


class Carried(NamedTuple):
    """What later data tell of a predicted state: its smoothed value is x + P λ. Λ has no steps if it is not wanted."""

    lam: Table
    Lam: Table


@routine
def _unfold(L: Grid, room: Room, q: int, columns: int, square: bool) -> bool:
    """Go back across the fold. Returns whether digits were lost.

    There the error gained Y ε, with δ = E[δ] + Γ ε and Y = X Γ. Later data leave ε the mean Yᵀ λ and the covariance
    I - Yᵀ Λ Y = C Cᵀ. Given δ, Woodbury's identity turns Λ into Λ + V Vᵀ, with V = Λ Y C⁻ᵀ, and λ is affine in δ.
    """
    n, reading, X, span = room.n, room.reading, room.link, chunks(L, room.n)
    Y, V, C = room.images, corner(room.images, q, 0), corner(room.images, 2 * q, 0)  # the first two are transposed
    kinds, lam = corner(reading, q + columns, 0), corner(L, 0, n)
    copy(Y, None, 2 * q, span)
    for j in range(q):
        for i in range(n * (kinds[0, j] == NOISY)):
            Y[j, i] = flushed_dot(X, i, reading, j, chunks(L, q), 0.0)
        for column in range(columns):
            total = 0.0
            for i in range(n):
                total += Y[j, i] * lam[i, column]
            for c in range(q):
                reading[q + column, c] += total * reading[j, c]
    for j in range(q * square):
        terms = 1.0
        for i in range(n):
            V[j, i] = -flushed_dot(L, i, Y, j, span, 0.0)
            terms += Y[j, i] ** 2 * abs(L[i, i])
        pivot = 1.0 - flushed_dot(V, j, Y, j, span, 0.0)
        for i in range(j):
            C[j, i] = share = -flushed_dot(V, i, Y, j, span, 0.0)  # as row i of V has been divided by C already
            pivot -= share * share
        if not pivot > ENOUGH * terms:
            return True
        C[j, j] = math.sqrt(pivot)
        for c in range(n):
            for i in range(j):
                V[j, c] -= C[j, i] * V[i, c]
            V[j, c] /= C[j, j]
    for j in range(q * square):  # Γ ← Γ C, and Λ
        for c in range(q * (kinds[0, j] == NOISY)):
            reading[j, c] *= C[j, j]
            for i in range(j + 1, q):
                reading[j, c] += reading[i, c] * C[i, j]
        for i in range(n):
            for v in range(span):
                put(L, i, v, chunk(L, i, v) - V[j, i] * chunk(V, j, v))
    for i in range(n * square):
        for j in range(q):
            total = 0.0
            for c in range(n):
                total += L[i, c] * X[c, j]
            lam[i, columns + j] = total
        for column in range(columns):
            lam[i, column] -= flushed_dot(corner(lam, 0, columns), i, reading, q + column, chunks(L, q), 0.0)
    return False


@routine
def _report(
    head: bool | None, W: Grid, L: Grid, M: Grid, room: Room, q: int, task: Task, out: Results, at: tuple[int, int]
) -> bool:
    """Write a smoothed row. Returns whether a variance has lost too many digits."""
    n, columns, square, P, lost = room.n, task.columns, len(out.cov) > 0, room.third, False
    span, first = chunks(W, n + columns + 2 * q), 0 if square else chunks(W, n + 1) - 1
    add_product(M, room.zeros, W, L, n, n, first, span)
    if square:
        for v in range(0, chunks(W, n), 4):  # the lower triangle
            top = v * 8 // lanes(W)
            rest = corner(P, top, 0), corner(W, top, 0), corner(M, top, 0)
            add_product(rest[0], rest[1], rest[2], W, n - top, n, v, min(v + 4, chunks(W, n)))
        gain = number(W, 0.0)  # the terms of P Λ P are about this many times P
        for i in range(n * (q == 0)):
            gain += abs(W[i, i] * L[i, i])
        for i in range(n * (q == 0)):  # with an exact sensor, a variance may be truly zero
            lost |= some(gain > 1e-2 / ENOUGH) if task.exact else some(P[i, i] < ENOUGH * gain * W[i, i])
    for i in range(n):
        for v in range(chunks(W, n + 1) - 1, span):
            put(M, i, v, chunk(M, i, v) + chunk(W, i, v))
    if head is not None and q:
        diffuse.add_posterior(P, corner(M, 0, n), n, q, columns, room.reading, room.images, square)
    write(P, corner(M, 0, n), n, columns, out, at[0], at[1])
    return lost


@routine
def _sweep_back(
    head: bool | None,
    model: Matrices,
    pattern: Table,
    owner: int,
    steps: tuple[int, int, int],
    room: Room,
    task: Task,
    out: Results,
    kept: tuple[Grid, int, Grid, int],
    halt: Flag,
) -> bool:
    """From L in `room.W`, back from step `last` to `first`, reporting those before `shown`. L ends there too."""
    (first, last, shown), (history, height, readings, depth) = steps, kept
    n, m, columns, square, L, spare = room.n, room.m, task.columns, len(out.cov) > 0, room.W, room.spare
    folded, lost, free = whole(room.marks, 0, FOLDED), False, corner(room.rows, FREE, 0)
    begin, reach = 0 if square else chunks(L, n + 1) - 1, (0, chunks(L, n) * square)
    for k in range(last, first - 1, -1):
        now, q = corner(history, k * height, 0), task.q * (k < folded)
        span = chunks(L, n + columns + 2 * q)
        if head is not None and q and (k == last or k + 1 == folded):
            copy(room.reading, corner(readings, k * depth, 0), depth, chunks(L, q))
            if k + 1 == folded and _unfold(L, room, q, columns, square):
                return True
        load_step(model, pattern, owner, k, room, task.coupled, True)
        move(spare, L, room, room.zeros, begin, span, square)
        L, spare = spare, L
        if k < shown:
            lost |= _report(head, now, L, spare, room, q, task, out, (owner, k))
        for i in range(m - 1, -1, -1):
            weight = now[n + m + i, 0]
            if some(weight):
                K, h = corner(now, n + i, 0), room.K
                for v in range(span):
                    put(free, 0, v, choose(chunk(room.rows, IN_P, v), 0.0, weight * chunk(now, n + m + i, v)))
                copy(h, corner(room.H, i, 0), 1, chunks(L, n))
                add_product(free, free, K, L, 1, n, begin, span)
                absorb(L, n, h, free, K, reach, -weight if square else 0.0 * weight, (begin, span))
        if halted(halt):
            break
    copy(room.W, L, n, chunks(L, n + columns))
    return lost


def step_floats(wide: bool, n: int, m: int, task: Task, is_lagged: bool = False) -> int:
    """What `smooth` keeps of each step of a group."""
    q, columns = task.q, task.columns
    return (n + 2 * m) * row_floats(wide, n + columns + 2 * q) + is_lagged * (q + columns + 1) * row_floats(wide, q)


@jit
def smooth(
    width: Static,
    head: bool | None,
    model: Matrices,
    data: tuple[Table, Table],
    start: Knowledge,
    end: Knowledge,
    groups: int,
    task: Task,
    lag: int,
    links: tuple[Carried, Carried],
    out: Results,
    past: np.ndarray,
    halt: Flag,
) -> int:
    """Filter each group, then smooth the rows of `out` over `lag` steps.

    `links` are what later data tell of the step after the last, and room for the same of the first step.
    `past` has `step_floats` for each step, and two chunks to spare. It comes from NumPy, which asks for huge pages.
    """
    later, earlier = links
    (_, m, n), steps, q, columns, met = sizes(model.H), len(data[1]), task.q, task.columns, 0
    memory, grids = forward.new_room(width, n, m, lent(task))
    room, model, start, end, task, out = lent(grids), lent(model), lent(start), lent(end), lent(task), lent(out)
    full, height, depth = n + columns + 2 * q, n + 2 * m, (q + columns + 1) * (q > 0 and lag < steps)
    history = after(origin(width, past.ctypes.data), 0, full)
    kept, L = (history, height, after(history, steps * height, q), depth), room.W
    for g in range(groups):
        owner = g * lanes(L)
        forward.begin(head, start, owner, room, task)
        met |= forward.run(head, None, model, data, owner, 0, room, task, end, out, kept, halt)[1]
        if met & OVERFLOWED or halted(halt):
            break
        put_whole(room.marks, 0, MOVED, -1)
        copy(room.K, None, 1, chunks(L, full))
        for last in range(min(lag, steps - 1), min(steps, len(out.mean) + lag)):
            copy(L, None, n, chunks(L, full))
            copy(room.spare, None, n, chunks(L, full))
            for i in range(n * (last == steps - 1 and len(later.lam) > 0)):
                for column in range(columns):
                    lam = fetch(L, later.lam, owner * columns + column * lanes(L), 0, i, 0)
                    L[i, n + column] = choose(abs(lam) <= LARGEST, lam, 0.0)  # of a trajectory that is unsound anyway
                for j in range(n if later.Lam else 0):
                    L[i, j] = -fetch(L, later.Lam, owner, 0, i, j)
            first = max(last - lag, 0)
            window = first, last, len(out.mean) if last == steps - 1 else first + 1
            met |= CANCELLED * _sweep_back(head, model, data[0], owner, window, room, task, out, kept, halt)
        for i in range(n if earlier.lam else 0):
            for column in range(columns):
                deliver(L[i, n + column], earlier.lam, owner * columns + column * lanes(L), 0, i, 0)
            for j in range(n if earlier.Lam else 0):
                deliver(-L[i, j], earlier.Lam, owner, 0, i, j)
    return met + 0 * len(memory)
