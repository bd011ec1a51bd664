"""The diffuse phase of the filter: de Jong's augmented Kalman filter, and its collapse to the ordinary one.

x[0] = x0 + X δ with δ flat. The ordinary filter runs on the columns of X beside the data, and `information` gathers
their innovations. P never holds the variance of a δ that is barely known, so no digit is lost however nearly collinear
the first rows are. Once that variance is moderate, it moves into P, and the columns are dropped. This is all narrow.
"""

import math

from fastest.kernels.base.grids import copy
from fastest.kernels.base.routines import routine
from fastest.kernels.base.vectors import Grid, chunks, corner, fetch, integer_at, put_integer
from fastest.kernels.linear import prior
from fastest.kernels.linear.factor import CANCELLED
from fastest.kernels.linear.prior import flushed_dot
from fastest.kernels.sequential import information
from fastest.kernels.sequential.information import (
    AGREEMENT,
    COUNTS,
    EMPTY,
    EXACT,
    KIND,
    NOISY,
    RANK,
    ROWS,
    SCALE,
    SHIFT,
    WEIGHT,
)
from fastest.kernels.sequential.workspace import WEIGHED, Matrices, Workspace

MODERATE = 300.0  # times the variance of an innovation: the smoother loses the square of this in accuracy
ENORMOUS = 1e200  # the square of an entry this large is an infinite variance


@routine
def add_row(W: Grid, workspace: Workspace, i: int, weight: float, q: int, columns: int) -> tuple[bool, bool]:
    """Take in the innovations of sensor i, whose variance is 1 / `weight`, or zero if that is.

    Returns whether the row counts, and whether it is contradicted by the earlier ones.
    """
    n, U, H, a, work = workspace.n, workspace.U, workspace.H, workspace.a, workspace.U_copy
    notes, first, last, unit = (
        corner(U, q + 1, 0),
        integer_at(workspace.H_at, i, 0),
        integer_at(workspace.H_at, i, 1),
        0.0,
    )
    for c in range(first, last):
        unit = max(unit, abs(H[i, c]))
    root = math.sqrt(weight) if weight else 1.0
    for j in range(q + columns):
        at, terms, plain = n + columns + j if j < q else n + j - q, 0.0, 0.0
        for c in range(first, last):
            terms += abs(H[i, c] * W[c, at])
            plain += abs(H[i, c] * W[c, at + q * (j < q)])
        U[q, j], work[1, j] = root * a[i, at], terms + abs(workspace.Y[i, at])
        if j < q:
            a[i, at + q] = 0.0
            if terms and (plain or notes[SCALE, j]):
                notes[SCALE, j] = max(notes[SCALE, j], terms / unit)
            else:
                U[q, j] = 0.0
    notes[KIND, q], notes[WEIGHT, q] = NOISY if weight else EXACT, root * unit
    notes[COUNTS, ROWS] += 1.0
    if weight or information.is_new(U, work, q, columns):
        information.insert(U, q, columns)
        return True, False
    contradicted = False
    for j in range(q, q + columns):
        contradicted |= abs(work[0, j]) > AGREEMENT * work[1, j]
    return False, contradicted


@routine
def move_plain(out: Grid, X: Grid, A: Grid, A_at: Grid, rows: int, q: int) -> None:
    """Give `out`, which is A X already, exact zeros where it cancels: they tell which states δ still reaches."""
    for i in range(rows):
        if integer_at(A_at, i, 0) == 1 and abs(A[i, 0]) <= 1.0:  # it neither cancels nor grows
            continue
        for j in range(q):
            total = terms = 0.0
            for e in range(integer_at(A_at, i, 0)):
                term = A[i, e] * X[integer_at(A_at, i, e + 1), j]
                total, terms = total + term, terms + abs(term)
            out[i, j] = 0.0 if abs(total) <= RANK * terms else max(min(total, ENORMOUS), -ENORMOUS)


@routine
def _weights(model: Matrices, trajectory: int, workspace: Workspace) -> Grid:
    """The reciprocal of a moderate deviation for each state."""
    if not integer_at(workspace.marks, 0, WEIGHED):
        scales, _ = prior.measure_tables(
            corner(workspace.weights, 1, 0), model.F, model.H, model.Q, model.R, trajectory
        )
        copy(workspace.weights, corner(scales.states, prior.WEIGHT, 0), 1, chunks(workspace.W, workspace.n))
        put_integer(workspace.marks, 0, WEIGHED, 1)
    return workspace.weights


@routine
def change_basis(
    model: Matrices,
    trajectory: int,
    W: Grid,
    workspace: Workspace,
    q: int,
    columns: int,
    history: Grid,
    steps: int,
    height: int,
) -> bool:
    """Make the columns that no sensor has seen orthonormal again, before they decay or merge into rounding.

    Returns whether that was due. The `steps` copies of W in `history`, `height` rows apart, follow the change of basis.
    """
    n, notes, X = workspace.n, corner(workspace.U, q + 1, 0), corner(W, 0, workspace.n + columns)
    basis, A, unseen, count = workspace.images, corner(workspace.images, q, 0), corner(workspace.images, 2 * q, 0), 0.0
    for j in range(q):
        unseen[0, j] = 1.0 * (notes[SCALE, j] == 0 and notes[KIND, j] == EMPTY)
        count += unseen[0, j]
    if not (
        count and prior.orthonormalise(corner(X, 0, q), _weights(model, trajectory, workspace), unseen, n, q, basis, A)
    ):
        return False
    for j in range(q - 1, -1, -1):
        if A[j, j]:
            notes[SHIFT, j] += math.log(A[j, j])
            for c in range(n):
                X[c, j] = X[c, q + j] = basis[j, c]
            for k in range(steps):
                past = corner(history, k * height, n + columns)
                for c in range(n):
                    total = 0.0
                    for i in range(j + 1):
                        total += max(min(A[j, i] * past[c, q + i], ENORMOUS), -ENORMOUS) if A[i, i] else 0.0
                    past[c, j] = past[c, q + j] = total
    return True


@routine
def factor_rows(X: Grid, size: int, q: int, columns: int, posterior: Grid, images: Grid) -> bool:
    """The first `size` rows of `images` become X times the factor of δ's covariance.

    As many more show how each row depends on the part of δ that is still diffuse. Returns whether any does.
    """
    span, kinds, reaches = chunks(X, q), corner(posterior, q + columns, 0), False
    errors = corner(kinds, 1, 0)
    copy(images, None, 2 * size, span)
    for i in range(size):
        largest, error, is_reached = 0.0, 0.0, False
        for j in range(q):
            error += abs(X[i, q + j]) * errors[0, j] if kinds[0, j] != EMPTY else 0.0
        for j in range(q):
            if kinds[0, j] == NOISY:
                images[i, j] = flushed_dot(X, i, posterior, j, span, 1e-2 * RANK)
            elif kinds[0, j] == EMPTY:
                images[size + i, j] = flushed_dot(corner(X, 0, q), i, posterior, j, span, CANCELLED)
                largest = max(largest, abs(images[size + i, j]))
                is_reached |= abs(images[size + i, j]) > error * errors[0, j]
        for j in range(q):
            images[size + i, j] = images[size + i, j] / largest if is_reached else 0.0
        reaches |= is_reached
    return reaches


@routine
def add_posterior(
    P: Grid, x: Grid, size: int, q: int, columns: int, posterior: Grid, images: Grid, square: bool
) -> None:
    """x ← x + X E[δ], for the X that follows x in its grid, and with `square`, P ← P + X Cov(δ) Xᵀ."""
    X, span = corner(x, 0, columns), chunks(x, q)
    reaches = square and factor_rows(X, size, q, columns, posterior, images)
    for i in range(size):
        for column in range(columns):
            x[i, column] += flushed_dot(X, i, posterior, q + column, span, 0.0)
    for i in range(size * square):
        for j in range(i + 1):
            P[i, j] += flushed_dot(images, i, images, j, span, 0.0)
            part = flushed_dot(images, size + i, images, size + j, span, CANCELLED) if reaches else 0.0
            if part:
                P[i, j] = math.inf * part
            P[j, i] = P[i, j]


@routine
def is_ready(model: Matrices, trajectory: int, k: int, W: Grid, workspace: Workspace, q: int, columns: int) -> bool:
    """Whether δ, as `workspace.posterior` has it, would add only a moderate variance to what any later sensor sees.

    No cancellation is counted on, so a δ that is known well only in some combinations is not ready.
    """
    n, images = workspace.n, workspace.images
    if factor_rows(corner(W, 0, n + columns), n, q, columns, workspace.posterior, images):
        return False
    variances = corner(images, 2 * n, 0)  # now, and at most after one more step
    for i in range(n):
        variances[0, i] = variances[1, i] = flushed_dot(images, i, images, i, chunks(W, q), 0.0)
    for step in range(min(k, len(model.F) - 1), len(model.F)):
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += fetch(W, model.F, trajectory, step, i, j) ** 2 * variances[0, j]
            variances[1, i] = max(variances[1, i], total)
    steps = max(len(model.H), len(model.R))
    for step in range(min(k, steps - 1), steps):
        for i in range(workspace.m):
            added, noise = 0.0, fetch(W, model.R, trajectory, step, i, i)
            for j in range(n):
                square = fetch(W, model.H, trajectory, step, i, j) ** 2
                added, noise = added + square * variances[1, j], noise + square * abs(W[j, j])
            if not added <= MODERATE * noise:
                return False
    weights, added, present = (
        _weights(model, trajectory, workspace),
        0.0,
        1.0,
    )  # a state may take many steps to reach a sensor
    for i in range(n):
        added = max(added, weights[0, i] * variances[0, i] * weights[0, i])
        present += weights[0, i] * abs(W[i, i]) * weights[0, i]
    return added <= prior.MODERATE * present
