"""The filter: one sensor at a time, then the move.

`head` is None where there is no δ, which leaves its code out of the wide kernels, and `looks` is None unless the task
is to predict. `owner` is the first trajectory of a wide group, or the number of a narrow one.
"""

import math

import numpy as np

from fastest.kernels.base.aliases import Flag, Table
from fastest.kernels.base.grids import copy, product
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import LARGEST
from fastest.kernels.base.records import lent
from fastest.kernels.base.routines import inline, routine
from fastest.kernels.base.static import Static
from fastest.kernels.base.threads import halted
from fastest.kernels.base.vectors import (
    Grid,
    Number,
    choose,
    chunk,
    chunks,
    corner,
    deliver,
    fetch,
    fma,
    lanes,
    logarithm,
    number,
    origin,
    place,
    put,
    put_whole,
    sizes,
    some,
    whole,
)
from fastest.kernels.linear.factor import SHRINKAGE, ZERO_PIVOT
from fastest.kernels.linear.prior import larger
from fastest.kernels.sequential import diffuse, information
from fastest.kernels.sequential.information import AGREEMENT, COUNTS, KIND, LEAST_PIVOT, NEXT_LOOK, NOISY, ROWS, SQUARES
from fastest.kernels.sequential.matrices import load_data, load_offsets, load_step
from fastest.kernels.sequential.report import look_ahead, write
from fastest.kernels.sequential.room import (
    BARELY_DETERMINED,
    CONTRADICTED,
    DELTA,
    DOUBTED,
    FILTERED,
    FOLDED,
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
    Knowledge,
    Matrices,
    Results,
    Room,
    Task,
    laid_out,
)
from fastest.kernels.sequential.steps import absorb, dot, move, tally

# The rows of `Room.rows`: 1 in the columns of P; the largest variances; for each trajectory, the sum of the squares of
# its standardised innovations, and NaN if it is unsound; and room for the smoother.
IN_P, PEAK, SUMS, TAINT, FREE = range(5)
DOUBTFUL = 1e-9  # the variance of an exact sensor, beside its terms, below which this filter's rounding may matter
FAINT = 1e-8  # a pivot of δ, beside its terms, that has lost half of its digits


@routine
def begin(head: bool | None, start: Knowledge, owner: int, room: Room, task: Task) -> None:
    n, q, columns, W, U = room.n, task.q, task.columns, room.W, room.U
    copy(W, None, n, chunks(W, n + columns + 2 * q))
    copy(room.rows, None, FREE, chunks(W, n + columns + 2 * q))
    for i in range(n):
        room.rows[IN_P, i] = 1.0
        if start.peak:
            room.rows[PEAK, i] = fetch(W, start.peak, owner, 0, i, 0)
        for j in range(n):
            W[i, j] = fetch(W, start.P, owner, 0, i, j)
        for column in range(columns):
            x = fetch(W, start.x, owner * columns + column * lanes(W), 0, i, 0)
            W[i, n + column] = choose(abs(x) <= LARGEST, x, 0.0)
            room.rows[TAINT, n + column] += 0.0 * x
    copy(corner(room.sensors, LARGEST_VARIANCE, 0), None, 1, chunks(W, room.m))
    put_whole(room.marks, 0, WEIGHED, 0)
    put_whole(room.marks, 0, SENSED, -1)
    put_whole(room.marks, 0, MOVED, -1)
    put_whole(room.marks, 0, FOLDED, NEVER if q else 0)
    if head is not None and q:
        copy(U, None, q + 7, chunks(U, q + columns + 1))
        is_prior = sizes(start.X)[2] == q
        for j in range(2 * q):
            for i in range(n):
                W[i, n + columns + j] = fetch(W, start.X, owner, 0, i, j % q if is_prior else j)
        for i in range(q * is_prior):
            U[i, i] = U[q + 1 + KIND, i] = NOISY * fetch(W, start.U, owner, 0, i, 0)
            U[q + 1 + COUNTS, NEXT_LOOK] = float(q)
        for i in range(0 if is_prior else q + 7):
            for j in range(q + 1):
                U[i, j] = fetch(W, start.U, owner, 0, i, j)
        if U[q + 1 + COUNTS, NEXT_LOOK] == math.inf:
            put_whole(room.marks, 0, FOLDED, 0)


@routine
def _save(head: bool | None, W: Grid, end: Knowledge, owner: int, room: Room, task: Task) -> None:
    n, q, columns = room.n, task.q, task.columns
    for column in range(columns):
        for i in range(n):
            x = W[i, n + column] + room.rows[TAINT, n + column]
            deliver(x, end.x, owner * columns + column * lanes(W), 0, i, 0)
    for i in range(n):
        deliver(room.rows[PEAK, i], end.peak, owner, 0, i, 0)
        for j in range(n):
            deliver(W[max(i, j), min(i, j)], end.P, owner, 0, i, j)
    if head is not None and end.U:
        for j in range(2 * q):
            for i in range(n):
                deliver(W[i, n + columns + j] if whole(room.marks, 0, FOLDED) == NEVER else 0.0, end.X, owner, 0, i, j)
        for i in range(q + 7):
            for j in range(q + 1):
                deliver(room.U[i, j], end.U, owner, 0, i, j)


@routine
def _count_in(room: Room, q: int, columns: int, logdet: float) -> None:
    """Add δ's part of the likelihood, from the tidied U that a reading has left."""
    for column in range(columns):
        room.rows[SUMS, room.n + column] += room.U_copy[q + 1 + SQUARES, q + column] + 2 * logdet


@routine
def _fold(model: Matrices, owner: int, k: int, W: Grid, room: Room, task: Task) -> bool:
    """Fold δ into the state of step k, if it is ready."""
    n, q, columns, counts = room.n, task.q, task.columns, corner(room.U, task.q + 1 + COUNTS, 0)
    counts[0, NEXT_LOOK] = math.floor(1.25 * counts[0, ROWS]) + 1.0
    logdet = information.read(room.U, room.U_copy, q, columns, room.reading)
    if not diffuse.is_ready(model, owner, k, W, room, q, columns):
        return False
    _count_in(room, q, columns, logdet)
    diffuse.add_posterior(W, corner(W, 0, n), n, q, columns, room.reading, room.images, True)
    for i in range(n):
        for j in range(2 * q):
            if j < q:
                room.link[i, j] = W[i, n + columns + j]
            W[i, n + columns + j] = 0.0
    counts[0, NEXT_LOOK] = math.inf
    put_whole(room.marks, 0, FOLDED, k)
    return True


@routine
def _is_contradicted(W: Grid, room: Room, i: int, columns: int, ignored: Number, size: Number) -> bool:
    """Whether an entry that the earlier ones determine, in the lanes of `ignored`, differs from what they say."""
    found = False
    for at in range(room.n, room.n + columns):
        terms = abs(room.Y[i, at])
        for j in range(room.n):
            terms += abs(room.H[i, j] * W[j, at])
        excess = abs(room.a[i, at]) - AGREEMENT * terms
        found |= some(ignored * choose(excess > 0.0, choose(excess * excess > 1e3 * ZERO_PIVOT * size, 1.0, 0.0), 0.0))
    return found


@routine
def _note_terms(W: Grid, room: Room) -> None:
    """Count the terms of each h P hᵀ as an earlier variance. They cancel if P grows where no sensor sees it."""
    for i in range(room.m):
        terms = number(W, 0.0)
        for j in range(whole(room.H_at, i, 0), whole(room.H_at, i, 1)):
            terms = fma(room.H[i, j] * W[j, j], room.H[i, j], terms)
        room.sensors[LARGEST_VARIANCE, i] = larger(room.sensors[LARGEST_VARIANCE, i], terms)


@inline
def _update(head: bool | None, W: Grid, room: Room, i: int, q: int, task: Task, span: int) -> tuple[Number, int]:
    """Take in sensor i. Returns 2π times its innovation's variance, or 1 if it does not count, and what was met."""
    n, rows, met = room.n, room.rows, 0
    a, h, K = corner(room.a, i, 0), corner(room.H, i, 0), corner(room.K, i, 0)
    first, last = whole(room.H_at, i, 0), whole(room.H_at, i, 1)
    reach, r, used = (chunks(W, first + 1) - 1, chunks(W, last)), room.sensors[NOISE, i], room.sensors[SEEN, i]
    product(a, corner(room.Y, i, 0), h, (first, last), W, 1, 0, span)
    signal = dot(a, 0, h, 0, reach[0], reach[1])
    variance = choose(signal < 0.0, 0.0, signal) + r
    if task.exact and some(r == 0.0):
        size = number(W, 0.0)
        for j in range(first, last):
            size += h[0, j] * h[0, j] * rows[PEAK, j]
        size, seen = choose(r == 0.0, size, 0.0), used
        used = choose(variance <= ZERO_PIVOT * size, 0.0, used)
        if not q and some(choose(variance <= DOUBTFUL * size, seen, 0.0)):
            met = DOUBTED + CONTRADICTED * _is_contradicted(W, room, i, task.columns, seen - used, size)
    room.sensors[WEIGHT, i] = weight = choose(used, 1.0 / variance, 0.0)
    density = choose(used, math.tau * variance, 1.0)
    if head is not None and q:
        counts, contradicted = diffuse.learn(W, room, i, weight, q, task.columns)
        density, met = math.tau if counts and not weight else density, CONTRADICTED * contradicted
    for v in range(span):
        part = chunk(a, 0, v)
        put(K, 0, v, choose(chunk(rows, IN_P, v), weight * part, 0.0))
        put(rows, TAINT, v, fma(0.0, part, chunk(rows, TAINT, v)))
        if not q:
            put(rows, SUMS, v, fma(weight * part, part, chunk(rows, SUMS, v)))
    absorb(W, n, K, a, h, reach, r, (0, span))
    room.sensors[LARGEST_VARIANCE, i] = largest = larger(room.sensors[LARGEST_VARIANCE, i], variance)
    met |= SHRUNK * some(choose(SHRINKAGE * abs(largest) * weight > 1.0, 1.0, 0.0))
    return density, met | OVERFLOWED * some(choose(used, 0.0 * variance, 0.0))


@routine
def run(
    head: bool | None,
    looks: bool | None,
    model: Matrices,
    data: tuple[Table, Table],
    owner: int,
    k: int,
    room: Room,
    task: Task,
    end: Knowledge,
    out: Results,
    kept: tuple[Grid, int, Grid, int],
    halt: Flag,
) -> tuple[int, int]:
    """Filter one group from step k. Returns the step that it came to, and what it met.

    `kept` is the smoother's history, with the rows that it has for each step, and the same for the readings of δ.
    """
    (pattern, y), (history, height, readings, depth), begun = data, kept, k
    n, m, columns, W, spare, rows = room.n, room.m, task.columns, room.W, room.spare, room.rows
    q, met, square = task.q * (whole(room.marks, 0, FOLDED) > 0), 0, len(out.cov) > 0
    norm, logs, taint, first = number(W, 1.0), number(W, 0.0), corner(rows, TAINT, n), owner * columns
    while k < len(y) and not halted(halt) and (q or not task.stops):
        span, plain, used = chunks(W, n + columns + 2 * q), n + columns + q, False
        if looks is not None and task.reports == PREDICTED and (k == 0 or k + task.ahead <= len(out.mean)):
            if head is not None and q:
                information.read(room.U, room.U_copy, q, columns, room.reading)
            steps = k + (task.ahead - 1) * (k > 0), min(k + task.ahead, len(out.mean))
            look_ahead(head, model, owner, k, steps, W, room, q, task, out)
        for j in range(n * task.exact):
            rows[PEAK, j] = choose(W[j, j] > rows[PEAK, j], W[j, j], rows[PEAK, j])
        is_stale = whole(room.marks, 0, MOVED) < 0
        load_step(model, pattern, owner, k, room, task.coupled, False)
        load_data(y, model.d, first, k, room, task, taint)
        if is_stale or k < len(model.c) or model.S:
            load_offsets(model.c, first, k, room, columns, m * (len(model.S) > 0))
        if k % 32 == 31 or k == len(y) - 1:
            _note_terms(W, room)
        for i in range(m):
            room.sensors[WEIGHT, i] = 0.0
            if some(room.sensors[SEEN, i]):
                density, found = _update(head, W, room, i, q, task, span)
                met, used, (logs, norm) = met | found, True, tally(logs, norm, density)
        if met & OVERFLOWED:
            return k, met
        if height:
            now = corner(history, k * height, 0)
            copy(now, W, n, span)
            copy(corner(now, n, 0), room.K, m, span)
            copy(corner(now, n + m, 0), room.a, m, span)
            for i in range(m):
                now[n + m + i, 0] = room.sensors[WEIGHT, i]
        if head is not None and q and (depth or task.reports == FILTERED):
            information.read(room.U, room.U_copy, q, columns, room.reading)
            copy(corner(readings, k * depth, 0), room.reading, depth, chunks(W, q))
        if task.reports == FILTERED:
            shown = W
            if head is not None and q:
                copy(shown := spare, W, n, span)
                diffuse.add_posterior(shown, corner(shown, 0, n), n, q, columns, room.reading, room.images, square)
            write(shown, corner(shown, 0, n), n, columns, out, owner, k)
        move(spare, W, room, room.Q, 0, span, True)
        W, spare, k = spare, W, k + 1
        for j in range(n * (q > 0 or k % 16 == 0 or k == len(y))):
            if some(0.0 * W[j, j]):
                return k, met | OVERFLOWED
        if head is not None and q:
            diffuse.move_plain(corner(W, 0, plain), corner(spare, 0, plain), room.F, room.F_at, n, q)
            counts = corner(room.U, q + 1 + COUNTS, 0)
            if not used or counts[0, ROWS] > q:
                met |= REBASED * diffuse.refresh(model, owner, W, room, q, columns, history, k * (height > 0), height)
            if k >= task.earliest and counts[0, ROWS] >= counts[0, NEXT_LOOK] and _fold(model, owner, k, W, room, task):
                q = 0
                copy(room.K, None, m, span)
    if head is not None and q:
        _count_in(room, q, columns, information.read(room.U, room.U_copy, q, columns, room.reading))
        pivot = room.U_copy[q + 1 + COUNTS, LEAST_PIVOT]
        met |= SHRUNK * (abs(pivot) < FAINT) | BARELY_DETERMINED * (-10 * FAINT < pivot < 0)
        for column in range(columns * (task.reports == DELTA)):
            for j in range(q):
                deliver(room.reading[q + column, j], out.mean, first + column, 0, j, 0)
    if looks is not None and task.reports == FORECAST and k == len(y):
        look_ahead(head, model, owner, k, (k, k + len(out.mean)), W, room, q, task, out)
    for column in range(columns * (len(out.loglik) > 0 and k > begun)):
        at, total = first + column * lanes(W), logs + logarithm(norm) + rows[SUMS, n + column]
        if at < sizes(y)[0]:
            deliver(fetch(W, out.loglik, at, 0, 0, 0) - 0.5 * total, out.loglik, at, 0, 0, 0)
    if end.x:
        _save(head, W, end, owner, room, task)
    return k, met


@routine
def new_room(width: Static, n: int, m: int, task: Task) -> tuple[np.ndarray, Room]:
    """The room lasts only as long as its memory is held."""
    memory = np.zeros(place(laid_out(origin(width, 0), n, m, task).end) // 8 + 16)
    return memory, laid_out(origin(width, memory.ctypes.data), n, m, task)


@jit
def sweep(
    width: Static,
    head: bool | None,
    looks: bool | None,
    model: Matrices,
    data: tuple[Table, Table],
    start: Knowledge,
    end: Knowledge,
    steps: np.ndarray,
    task: Task,
    out: Results,
    halt: Flag,
) -> int:
    """Filter each group g from step `steps[g, 0]`, which becomes the step it came to. `steps[g, 1]` gets its fold."""
    (_, m, n), met = sizes(model.H), 0
    memory, grids = new_room(width, n, m, lent(task))
    room, model, start, end, task, out = lent(grids), lent(model), lent(start), lent(end), lent(task), lent(out)
    for g in range(len(steps)):
        owner = g * lanes(room.W)
        begin(head, start, owner, room, task)
        kept = room.end, 0, room.end, 0
        steps[g, 0], found = run(head, looks, model, data, owner, steps[g, 0], room, task, end, out, kept, halt)
        steps[g, 1], met = whole(room.marks, 0, FOLDED), met | found
    return met + 0 * len(memory)
