"""The Bryson–Frazier smoother: the filter's two operations, transposed, on L = [-Λ | λ for each column of W].

With the filtered P and Z, the smoothed columns are Z + P λ, and their error is P - P Λ P.
"""

import math
from typing import NamedTuple

import numpy as np

from fastest.kernels.base.aliases import Flag, Table
from fastest.kernels.base.grids import copy
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import LARGEST
from fastest.kernels.base.records import by_reference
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
    fetch,
    integer_at,
    lanes,
    number,
    origin,
    put,
    put_integer,
    row_floats,
    sizes,
    some,
    store,
)
from fastest.kernels.linear.prior import flushed_dot
from fastest.kernels.sequential import diffuse, forward
from fastest.kernels.sequential.forward import FREE, IN_P
from fastest.kernels.sequential.information import NOISY, POSTERIOR_NOTES
from fastest.kernels.sequential.matrices import load_step
from fastest.kernels.sequential.report import write
from fastest.kernels.sequential.steps import add_product, joseph_update, move
from fastest.kernels.sequential.workspace import (
    CANCELLED,
    COLLAPSED,
    MOVED,
    OVERFLOWED,
    FilterState,
    Matrices,
    Results,
    Task,
    Workspace,
)

ENOUGH = 1e-6  # of its terms: a smaller variance has lost too many digits


class SmootherState(NamedTuple):
    """What later data tell of a predicted state: its smoothed value is x + P λ. Λ has no steps if it is not wanted."""

    lam: Table
    Lam: Table


@routine
def _back_across_collapse(L: Grid, workspace: Workspace, q: int, columns: int, square: bool) -> bool:
    """Go back across the collapse. Returns whether digits were lost.

    There the error gained Y ε, with δ = E[δ] + Γ ε and Y = X Γ. Later data leave ε the mean Yᵀ λ and the covariance
    I - Yᵀ Λ Y = C Cᵀ. Given δ, Woodbury's identity turns Λ into Λ + V Vᵀ, with V = Λ Y C⁻ᵀ, and λ is affine in δ.
    """
    n, posterior, X, span = workspace.n, workspace.posterior, workspace.link, chunks(L, workspace.n)
    Y, V, C = (
        workspace.images,
        corner(workspace.images, q, 0),
        corner(workspace.images, 2 * q, 0),
    )  # the first two are transposed
    kinds, lam = corner(posterior, q + columns, 0), corner(L, 0, n)
    copy(Y, None, 2 * q, span)
    for j in range(q):
        for i in range(n * (kinds[0, j] == NOISY)):
            Y[j, i] = flushed_dot(X, i, posterior, j, chunks(L, q), 0.0)
        for column in range(columns):
            total = 0.0
            for i in range(n):
                total += Y[j, i] * lam[i, column]
            for c in range(q):
                posterior[q + column, c] += total * posterior[j, c]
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
            posterior[j, c] *= C[j, j]
            for i in range(j + 1, q):
                posterior[j, c] += posterior[i, c] * C[i, j]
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
            lam[i, column] -= flushed_dot(corner(lam, 0, columns), i, posterior, q + column, chunks(L, q), 0.0)
    return False


@routine
def _report(
    is_diffuse: bool | None,
    W: Grid,
    L: Grid,
    M: Grid,
    workspace: Workspace,
    q: int,
    task: Task,
    out: Results,
    at: tuple[int, int],
) -> bool:
    """Write a smoothed row. Returns whether a variance has lost too many digits."""
    n, columns, square, P, lost = workspace.n, task.columns, len(out.cov) > 0, workspace.third, False
    span, first = chunks(W, n + columns + 2 * q), 0 if square else chunks(W, n + 1) - 1
    add_product(M, workspace.zeros, W, L, n, n, first, span)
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
    if is_diffuse is not None and q:
        diffuse.add_posterior(P, corner(M, 0, n), n, q, columns, workspace.posterior, workspace.images, square)
    write(P, corner(M, 0, n), n, columns, out, at[0], at[1])
    return lost


@routine
def _backward_pass(
    is_diffuse: bool | None,
    model: Matrices,
    pattern: Table,
    trajectory: int,
    steps: tuple[int, int, int],
    workspace: Workspace,
    task: Task,
    out: Results,
    kept: tuple[Grid, int, Grid, int],
    halt: Flag,
) -> bool:
    """From L in `workspace.W`, back from step `last` to `first`, reporting those before `shown`. L ends there too."""
    (first, last, shown), (history, height, posteriors, depth) = steps, kept
    n, m, columns, square, L, spare = (
        workspace.n,
        workspace.m,
        task.columns,
        len(out.cov) > 0,
        workspace.W,
        workspace.spare,
    )
    collapsed, lost, free = integer_at(workspace.marks, 0, COLLAPSED), False, corner(workspace.rows, FREE, 0)
    begin, reach = 0 if square else chunks(L, n + 1) - 1, (0, chunks(L, n) * square)
    for k in range(last, first - 1, -1):
        now, q = corner(history, k * height, 0), task.q * (k < collapsed)
        span = chunks(L, n + columns + 2 * q)
        if is_diffuse is not None and q and (k == last or k + 1 == collapsed):
            copy(workspace.posterior, corner(posteriors, k * depth, 0), depth, chunks(L, q))
            if k + 1 == collapsed and _back_across_collapse(L, workspace, q, columns, square):
                return True
        load_step(model, pattern, trajectory, k, workspace, task.coupled, True)
        move(spare, L, workspace, workspace.zeros, begin, span, square)
        L, spare = spare, L
        if k < shown:
            lost |= _report(is_diffuse, now, L, spare, workspace, q, task, out, (trajectory, k))
        for i in range(m - 1, -1, -1):
            weight = now[n + m + i, 0]
            if some(weight):
                K, h = corner(now, n + i, 0), workspace.K
                for v in range(span):
                    put(free, 0, v, choose(chunk(workspace.rows, IN_P, v), 0.0, weight * chunk(now, n + m + i, v)))
                copy(h, corner(workspace.H, i, 0), 1, chunks(L, n))
                add_product(free, free, K, L, 1, n, begin, span)
                joseph_update(L, n, h, free, K, reach, -weight if square else 0.0 * weight, (begin, span))
        if halted(halt):
            break
    copy(workspace.W, L, n, chunks(L, n + columns))
    return lost


def step_floats(wide: bool, n: int, m: int, task: Task, is_lagged: bool = False) -> int:
    """What `smooth` keeps of each step of a group."""
    q, columns = task.q, task.columns
    posterior = (q + columns + POSTERIOR_NOTES) * row_floats(wide, q)
    return (n + 2 * m) * row_floats(wide, n + columns + 2 * q) + is_lagged * posterior


@jit
def smooth(
    width: Static,
    is_diffuse: bool | None,
    model: Matrices,
    data: tuple[Table, Table],
    start: FilterState,
    end: FilterState,
    groups: int,
    task: Task,
    lag: int,
    links: tuple[SmootherState, SmootherState],
    out: Results,
    past: np.ndarray,
    halt: Flag,
) -> int:
    """Filter each group, then smooth the rows of `out` over `lag` steps.

    `links` are what later data tell of the step after the last, and space for the same of the first step.
    `past` has `step_floats` for each step, and two chunks to spare. It comes from NumPy, which asks for huge pages.
    """
    later, earlier = links
    (_, m, n), steps, q, columns, status = sizes(model.H), len(data[1]), task.q, task.columns, 0
    memory, grids = forward.new_workspace(width, n, m, by_reference(task))
    workspace, model, start, end, task, out = (
        by_reference(grids),
        by_reference(model),
        by_reference(start),
        by_reference(end),
        by_reference(task),
        by_reference(out),
    )
    full, height, depth = n + columns + 2 * q, n + 2 * m, (q + columns + POSTERIOR_NOTES) * (q > 0 and lag < steps)
    history = after(origin(width, past.ctypes.data), 0, full)
    kept, L = (history, height, after(history, steps * height, q), depth), workspace.W
    for g in range(groups):
        trajectory = g * lanes(L)
        forward.begin(is_diffuse, start, trajectory, workspace, task)
        status |= forward.run(is_diffuse, None, model, data, trajectory, 0, workspace, task, end, out, kept, halt)[1]
        if status & OVERFLOWED or halted(halt):
            break
        put_integer(workspace.marks, 0, MOVED, -1)
        copy(workspace.K, None, 1, chunks(L, full))
        for last in range(min(lag, steps - 1), min(steps, len(out.mean) + lag)):
            copy(L, None, n, chunks(L, full))
            copy(workspace.spare, None, n, chunks(L, full))
            for i in range(n * (last == steps - 1 and len(later.lam) > 0)):
                for column in range(columns):
                    lam = fetch(L, later.lam, trajectory * columns + column * lanes(L), 0, i, 0)
                    L[i, n + column] = choose(abs(lam) <= LARGEST, lam, 0.0)  # of a trajectory that is unsound anyway
                for j in range(n if later.Lam else 0):
                    L[i, j] = -fetch(L, later.Lam, trajectory, 0, i, j)
            first = max(last - lag, 0)
            window = first, last, len(out.mean) if last == steps - 1 else first + 1
            status |= CANCELLED * _backward_pass(
                is_diffuse, model, data[0], trajectory, window, workspace, task, out, kept, halt
            )
        for i in range(n if earlier.lam else 0):
            for column in range(columns):
                store(L[i, n + column], earlier.lam, trajectory * columns + column * lanes(L), 0, i, 0)
            for j in range(n if earlier.Lam else 0):
                store(-L[i, j], earlier.Lam, trajectory, 0, i, j)
    return status + 0 * len(memory)
