"""The Kalman filter with scalar updates: one sensor at a time, and then the prediction.

    π = h P hᵀ + r      k = P hᵀ / π      x ← x + k (y - h x)      P ← (I - k h) P (I - k h)ᵀ + k r kᵀ

An argument that is None leaves code out of the compiled kernel: `is_diffuse` if there is no δ, and `predicts` unless
the task is to predict. `trajectory` is the first of a wide group, or the number of a narrow one.
"""

import math

import numpy as np

from fastest.kernels.base.aliases import Flag, Table
from fastest.kernels.base.grids import copy, product
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import LARGEST
from fastest.kernels.base.records import by_reference
from fastest.kernels.base.routines import inline, routine
from fastest.kernels.base.static import Static
from fastest.kernels.base.threads import halted
from fastest.kernels.base.vectors import (
    Grid,
    Number,
    address_of,
    choose,
    chunk,
    chunks,
    corner,
    fetch,
    fma,
    integer_at,
    lanes,
    logarithm,
    number,
    origin,
    put,
    put_integer,
    sizes,
    some,
    store,
)
from fastest.kernels.linear.factor import SHRINKAGE, ZERO_PIVOT
from fastest.kernels.linear.prior import larger
from fastest.kernels.sequential import diffuse, information
from fastest.kernels.sequential.information import AGREEMENT, COUNTS, KIND, LEAST_PIVOT, NEXT_LOOK, NOISY, ROWS, SQUARES
from fastest.kernels.sequential.matrices import load_data, load_offsets, load_step
from fastest.kernels.sequential.report import look_ahead, write
from fastest.kernels.sequential.steps import add_logarithm, dot, joseph_update, move
from fastest.kernels.sequential.workspace import (
    BARELY_DETERMINED,
    COLLAPSED,
    CONTRADICTED,
    DELTA,
    DOUBTED,
    FILTERED,
    FORECAST,
    LARGEST_VARIANCE,
    MOVED,
    NEVER,
    NOISE,
    OVERFLOWED,
    PREDICTED,
    REBASED,
    SEEN,
    SENSED,
    SHRUNK,
    WEIGHED,
    WEIGHT,
    FilterState,
    Matrices,
    Results,
    Task,
    Workspace,
    layout,
)

# The rows of `Workspace.rows`: 1 in the columns of P; the largest variances; for each trajectory, the sum of the
# squares of its standardised innovations, and NaN if its data are invalid; and one for the smoother.
IN_P, PEAK, SUMS, INVALID, FREE = range(5)
DOUBTFUL = 1e-9  # the variance of an exact sensor, beside its terms, below which this filter's rounding may matter
FAINT = 1e-8  # a pivot of δ, beside its terms, that has lost half of its digits


@routine
def begin(is_diffuse: bool | None, start: FilterState, trajectory: int, workspace: Workspace, task: Task) -> None:
    n, q, columns, W, U = workspace.n, task.q, task.columns, workspace.W, workspace.U
    copy(W, None, n, chunks(W, n + columns + 2 * q))
    copy(workspace.rows, None, FREE, chunks(W, n + columns + 2 * q))
    for i in range(n):
        workspace.rows[IN_P, i] = 1.0
        if start.peak:
            workspace.rows[PEAK, i] = fetch(W, start.peak, trajectory, 0, i, 0)
        for j in range(n):
            W[i, j] = fetch(W, start.P, trajectory, 0, i, j)
        for column in range(columns):
            x = fetch(W, start.x, trajectory * columns + column * lanes(W), 0, i, 0)
            W[i, n + column] = choose(abs(x) <= LARGEST, x, 0.0)
            workspace.rows[INVALID, n + column] += 0.0 * x
    copy(corner(workspace.sensors, LARGEST_VARIANCE, 0), None, 1, chunks(W, workspace.m))
    put_integer(workspace.marks, 0, WEIGHED, 0)
    put_integer(workspace.marks, 0, SENSED, -1)
    put_integer(workspace.marks, 0, MOVED, -1)
    put_integer(workspace.marks, 0, COLLAPSED, NEVER if q else 0)
    if is_diffuse is not None and q:
        copy(U, None, q + 7, chunks(U, q + columns + 1))
        is_prior = sizes(start.X)[2] == q
        for j in range(2 * q):
            for i in range(n):
                W[i, n + columns + j] = fetch(W, start.X, trajectory, 0, i, j % q if is_prior else j)
        for i in range(q * is_prior):
            U[i, i] = U[q + 1 + KIND, i] = NOISY * fetch(W, start.U, trajectory, 0, i, 0)
            U[q + 1 + COUNTS, NEXT_LOOK] = float(q)
        for i in range(0 if is_prior else q + 7):
            for j in range(q + 1):
                U[i, j] = fetch(W, start.U, trajectory, 0, i, j)
        if U[q + 1 + COUNTS, NEXT_LOOK] == math.inf:
            put_integer(workspace.marks, 0, COLLAPSED, 0)


@routine
def _save(
    is_diffuse: bool | None, W: Grid, end: FilterState, trajectory: int, workspace: Workspace, task: Task
) -> None:
    n, q, columns = workspace.n, task.q, task.columns
    for column in range(columns):
        for i in range(n):
            x = W[i, n + column] + workspace.rows[INVALID, n + column]
            store(x, end.x, trajectory * columns + column * lanes(W), 0, i, 0)
    for i in range(n):
        store(workspace.rows[PEAK, i], end.peak, trajectory, 0, i, 0)
        for j in range(n):
            store(W[max(i, j), min(i, j)], end.P, trajectory, 0, i, j)
    if is_diffuse is not None and end.U:
        for j in range(2 * q):
            for i in range(n):
                store(
                    W[i, n + columns + j] if integer_at(workspace.marks, 0, COLLAPSED) == NEVER else 0.0,
                    end.X,
                    trajectory,
                    0,
                    i,
                    j,
                )
        for i in range(q + 7):
            for j in range(q + 1):
                store(workspace.U[i, j], end.U, trajectory, 0, i, j)


@routine
def _add_delta_loglik(workspace: Workspace, q: int, columns: int, logdet: float) -> None:
    """Add δ's part of the likelihood, from the tidied U that `information.read` has left."""
    for column in range(columns):
        workspace.rows[SUMS, workspace.n + column] += workspace.U_copy[q + 1 + SQUARES, q + column] + 2 * logdet


@routine
def _collapse(model: Matrices, trajectory: int, k: int, W: Grid, workspace: Workspace, task: Task) -> bool:
    """Collapse δ into the state of step k, if it is ready."""
    n, q, columns, counts = workspace.n, task.q, task.columns, corner(workspace.U, task.q + 1 + COUNTS, 0)
    counts[0, NEXT_LOOK] = math.floor(1.25 * counts[0, ROWS]) + 1.0
    logdet = information.read(workspace.U, workspace.U_copy, q, columns, workspace.posterior)
    if not diffuse.is_ready(model, trajectory, k, W, workspace, q, columns):
        return False
    _add_delta_loglik(workspace, q, columns, logdet)
    diffuse.add_posterior(W, corner(W, 0, n), n, q, columns, workspace.posterior, workspace.images, True)
    for i in range(n):
        for j in range(2 * q):
            if j < q:
                workspace.link[i, j] = W[i, n + columns + j]
            W[i, n + columns + j] = 0.0
    counts[0, NEXT_LOOK] = math.inf
    put_integer(workspace.marks, 0, COLLAPSED, k)
    return True


@routine
def _is_contradicted(W: Grid, workspace: Workspace, i: int, columns: int, ignored: Number, size: Number) -> bool:
    """Whether an entry that the earlier ones determine, in the lanes of `ignored`, differs from what they say."""
    found = False
    for at in range(workspace.n, workspace.n + columns):
        terms = abs(workspace.Y[i, at])
        for j in range(workspace.n):
            terms += abs(workspace.H[i, j] * W[j, at])
        excess = abs(workspace.a[i, at]) - AGREEMENT * terms
        found |= some(ignored * choose(excess > 0.0, choose(excess * excess > 1e3 * ZERO_PIVOT * size, 1.0, 0.0), 0.0))
    return found


@routine
def _note_terms(W: Grid, workspace: Workspace) -> None:
    """Count the terms of each h P hᵀ as an earlier variance. They cancel if P grows where no sensor sees it."""
    for i in range(workspace.m):
        terms = number(W, 0.0)
        for j in range(integer_at(workspace.H_at, i, 0), integer_at(workspace.H_at, i, 1)):
            terms = fma(workspace.H[i, j] * W[j, j], workspace.H[i, j], terms)
        workspace.sensors[LARGEST_VARIANCE, i] = larger(workspace.sensors[LARGEST_VARIANCE, i], terms)


@inline
def _update(
    is_diffuse: bool | None, W: Grid, workspace: Workspace, i: int, q: int, task: Task, span: int
) -> tuple[Number, int]:
    """Take in sensor i. Returns 2π times its innovation's variance, or 1 if it does not count, and a status."""
    n, rows, status = workspace.n, workspace.rows, 0
    a, h, K = corner(workspace.a, i, 0), corner(workspace.H, i, 0), corner(workspace.K, i, 0)
    first, last = integer_at(workspace.H_at, i, 0), integer_at(workspace.H_at, i, 1)
    reach, r, used = (
        (chunks(W, first + 1) - 1, chunks(W, last)),
        workspace.sensors[NOISE, i],
        workspace.sensors[SEEN, i],
    )
    product(a, corner(workspace.Y, i, 0), h, (first, last), W, 1, 0, span)
    signal = dot(a, 0, h, 0, reach[0], reach[1])
    variance = choose(signal < 0.0, 0.0, signal) + r
    if task.exact and some(r == 0.0):
        size = number(W, 0.0)
        for j in range(first, last):
            size += h[0, j] * h[0, j] * rows[PEAK, j]
        size, seen = choose(r == 0.0, size, 0.0), used
        used = choose(variance <= ZERO_PIVOT * size, 0.0, used)
        if not q and some(choose(variance <= DOUBTFUL * size, seen, 0.0)):
            status = DOUBTED + CONTRADICTED * _is_contradicted(W, workspace, i, task.columns, seen - used, size)
    workspace.sensors[WEIGHT, i] = weight = choose(used, 1.0 / variance, 0.0)
    density = choose(used, math.tau * variance, 1.0)
    if is_diffuse is not None and q:
        counts, contradicted = diffuse.add_row(W, workspace, i, weight, q, task.columns)
        density, status = math.tau if counts and not weight else density, CONTRADICTED * contradicted
    for v in range(span):
        part = chunk(a, 0, v)
        put(K, 0, v, choose(chunk(rows, IN_P, v), weight * part, 0.0))
        put(rows, INVALID, v, fma(0.0, part, chunk(rows, INVALID, v)))
        if not q:
            put(rows, SUMS, v, fma(weight * part, part, chunk(rows, SUMS, v)))
    joseph_update(W, n, K, a, h, reach, r, (0, span))
    workspace.sensors[LARGEST_VARIANCE, i] = largest = larger(workspace.sensors[LARGEST_VARIANCE, i], variance)
    status |= SHRUNK * some(choose(SHRINKAGE * abs(largest) * weight > 1.0, 1.0, 0.0))
    return density, status | OVERFLOWED * some(choose(used, 0.0 * variance, 0.0))


@routine
def run(
    is_diffuse: bool | None,
    predicts: bool | None,
    model: Matrices,
    data: tuple[Table, Table],
    trajectory: int,
    k: int,
    workspace: Workspace,
    task: Task,
    end: FilterState,
    out: Results,
    kept: tuple[Grid, int, Grid, int],
    halt: Flag,
) -> tuple[int, int]:
    """Filter one group from step k. Returns the step that it came to, and a status.

    `kept` is the smoother's history, with the rows that it has for each step, and the same for the posteriors of δ.
    """
    (pattern, y), (history, height, posteriors, depth), begun = data, kept, k
    n, m, columns, W, spare, rows = workspace.n, workspace.m, task.columns, workspace.W, workspace.spare, workspace.rows
    q, status, square = task.q * (integer_at(workspace.marks, 0, COLLAPSED) > 0), 0, len(out.cov) > 0
    norm, logs, invalid, first = number(W, 1.0), number(W, 0.0), corner(rows, INVALID, n), trajectory * columns
    while k < len(y) and not halted(halt) and (q or not task.stops):
        span, plain, used = chunks(W, n + columns + 2 * q), n + columns + q, False
        if predicts is not None and task.reports == PREDICTED and (k == 0 or k + task.ahead <= len(out.mean)):
            if is_diffuse is not None and q:
                information.read(workspace.U, workspace.U_copy, q, columns, workspace.posterior)
            steps = k + (task.ahead - 1) * (k > 0), min(k + task.ahead, len(out.mean))
            look_ahead(is_diffuse, model, trajectory, k, steps, W, workspace, q, task, out)
        for j in range(n * task.exact):
            rows[PEAK, j] = choose(W[j, j] > rows[PEAK, j], W[j, j], rows[PEAK, j])
        is_stale = integer_at(workspace.marks, 0, MOVED) < 0
        load_step(model, pattern, trajectory, k, workspace, task.coupled, False)
        load_data(y, model.d, first, k, workspace, task, invalid)
        if is_stale or k < len(model.c) or model.S:
            load_offsets(model.c, first, k, workspace, columns, m * (len(model.S) > 0))
        if k % 32 == 31 or k == len(y) - 1:
            _note_terms(W, workspace)
        for i in range(m):
            workspace.sensors[WEIGHT, i] = 0.0
            if some(workspace.sensors[SEEN, i]):
                density, found = _update(is_diffuse, W, workspace, i, q, task, span)
                status, used, (logs, norm) = status | found, True, add_logarithm(logs, norm, density)
        if status & OVERFLOWED:
            return k, status
        if height:
            now = corner(history, k * height, 0)
            copy(now, W, n, span)
            copy(corner(now, n, 0), workspace.K, m, span)
            copy(corner(now, n + m, 0), workspace.a, m, span)
            for i in range(m):
                now[n + m + i, 0] = workspace.sensors[WEIGHT, i]
        if is_diffuse is not None and q and (depth or task.reports == FILTERED):
            information.read(workspace.U, workspace.U_copy, q, columns, workspace.posterior)
            copy(corner(posteriors, k * depth, 0), workspace.posterior, depth, chunks(W, q))
        if task.reports == FILTERED:
            shown = W
            if is_diffuse is not None and q:
                copy(shown := spare, W, n, span)
                diffuse.add_posterior(
                    shown, corner(shown, 0, n), n, q, columns, workspace.posterior, workspace.images, square
                )
            write(shown, corner(shown, 0, n), n, columns, out, trajectory, k)
        move(spare, W, workspace, workspace.Q, 0, span, True)
        W, spare, k = spare, W, k + 1
        for j in range(n * (q > 0 or k % 16 == 0 or k == len(y))):
            if some(0.0 * W[j, j]):
                return k, status | OVERFLOWED
        if is_diffuse is not None and q:
            diffuse.move_plain(corner(W, 0, plain), corner(spare, 0, plain), workspace.F, workspace.F_at, n, q)
            counts = corner(workspace.U, q + 1 + COUNTS, 0)
            if not used or counts[0, ROWS] > q:
                status |= REBASED * diffuse.change_basis(
                    model, trajectory, W, workspace, q, columns, history, k * (height > 0), height
                )
            if (
                k >= task.earliest
                and counts[0, ROWS] >= counts[0, NEXT_LOOK]
                and _collapse(model, trajectory, k, W, workspace, task)
            ):
                q = 0
                copy(workspace.K, None, m, span)
    if is_diffuse is not None and q:
        _add_delta_loglik(
            workspace, q, columns, information.read(workspace.U, workspace.U_copy, q, columns, workspace.posterior)
        )
        pivot = workspace.U_copy[q + 1 + COUNTS, LEAST_PIVOT]
        status |= SHRUNK * (abs(pivot) < FAINT) | BARELY_DETERMINED * (-10 * FAINT < pivot < 0)
        for column in range(columns * (task.reports == DELTA)):
            for j in range(q):
                store(workspace.posterior[q + column, j], out.mean, first + column, 0, j, 0)
    if predicts is not None and task.reports == FORECAST and k == len(y):
        look_ahead(is_diffuse, model, trajectory, k, (k, k + len(out.mean)), W, workspace, q, task, out)
    for column in range(columns * (len(out.loglik) > 0 and k > begun)):
        at, total = first + column * lanes(W), logs + logarithm(norm) + rows[SUMS, n + column]
        if at < sizes(y)[0]:
            store(fetch(W, out.loglik, at, 0, 0, 0) - 0.5 * total, out.loglik, at, 0, 0, 0)
    if end.x:
        _save(is_diffuse, W, end, trajectory, workspace, task)
    return k, status


@routine
def new_workspace(width: Static, n: int, m: int, task: Task) -> tuple[np.ndarray, Workspace]:
    """The workspace lasts only as long as its memory is held."""
    memory = np.zeros(address_of(layout(origin(width, 0), n, m, task).end) // 8 + 16)
    return memory, layout(origin(width, memory.ctypes.data), n, m, task)


@jit
def forward_pass(
    width: Static,
    is_diffuse: bool | None,
    predicts: bool | None,
    model: Matrices,
    data: tuple[Table, Table],
    start: FilterState,
    end: FilterState,
    steps: np.ndarray,
    task: Task,
    out: Results,
    halt: Flag,
) -> int:
    """Filter each group g from step `steps[g, 0]`, which becomes its last. `steps[g, 1]` gets its collapse."""
    (_, m, n), status = sizes(model.H), 0
    memory, grids = new_workspace(width, n, m, by_reference(task))
    workspace, model, start, end, task, out = (
        by_reference(grids),
        by_reference(model),
        by_reference(start),
        by_reference(end),
        by_reference(task),
        by_reference(out),
    )
    for g in range(len(steps)):
        trajectory = g * lanes(workspace.W)
        begin(is_diffuse, start, trajectory, workspace, task)
        kept = workspace.end, 0, workspace.end, 0
        steps[g, 0], found = run(
            is_diffuse, predicts, model, data, trajectory, steps[g, 0], workspace, task, end, out, kept, halt
        )
        steps[g, 1], status = integer_at(workspace.marks, 0, COLLAPSED), status | found
    return status + 0 * len(memory)
