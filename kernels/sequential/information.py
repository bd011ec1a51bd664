"""The posterior of δ, the diffuse part of the prior, by a square-root information filter with Givens rotations.

The first q rows of the grid U are [T | t for each trajectory], and |T δ + t|² is what δ adds to the sum of squares. Row
q is the one on its way in. Rotations keep the accuracy of a QR solution of the whole problem, and no rank is decided on
the way: `read` judges it afresh, on a copy. A row from a sensor without noise is a constraint, of infinite weight.

The rounding error of T[j, i] is about ε times the `WEIGHT` of row j and the `SCALE` of column i.
"""

import math

from fastest.kernels.base.grids import copy
from fastest.kernels.base.routines import inline, routine
from fastest.kernels.base.vectors import Grid, chunk, chunks, corner, fma, put
from fastest.kernels.linear.factor import CANCELLED
from fastest.kernels.linear.prior import flushed_dot

EMPTY, NOISY, EXACT = 0.0, 1.0, 2.0  # the kinds of row
KIND, WEIGHT, SCALE, SHIFT, COUNTS, SQUARES = range(6)  # the rows of notes, which follow row q
# The counts. `read` adds the last to its copy: the least pivot kept, beside its terms; negative if any was dropped.
ROWS, NEXT_LOOK, LEAST_PIVOT = range(3)
POSTERIOR_NOTES = 2  # the last rows of the posterior that `read` gives
RANK = 1e-12  # a pivot this small, beside what it was made from, is rounding
ROUNDING = 1e-15  # of an entry of a diffuse direction, beside all its entries
RESIDUE = 1e-40  # between equal columns, each rotation leaves the rounding of the last one's, and that would underflow
AGREEMENT = 1e-6  # within which data that the model determines must match it


@routine
def _length(a: float, b: float) -> float:
    squares = a * a + b * b
    return math.sqrt(squares) if 1e-280 < squares < 1e280 else math.hypot(a, b)


@inline
def _add_row(A: Grid, i: int, factor: float, B: Grid, j: int, span: int) -> None:
    for v in range(span):
        put(A, i, v, fma(factor, chunk(B, j, v), chunk(A, i, v)))


@routine
def insert(U: Grid, q: int, columns: int) -> None:
    """Work row q into the triangle."""
    notes = corner(U, q + 1, 0)
    for j in range(q):
        kind, own, weight, other = notes[KIND, j], notes[KIND, q], notes[WEIGHT, j], notes[WEIGHT, q]
        if abs(U[q, j]) <= (RANK if own == EXACT else RESIDUE) * other * notes[SCALE, j]:
            U[q, j] = 0.0
        pivot, entry = U[j, j], U[q, j]
        if entry == 0:
            continue
        if kind == own:
            size = 1.0 / _length(pivot, entry)
            a, b, c, d = pivot * size, entry * size, -entry * size, pivot * size
        elif kind > own:
            a, b, c, d = 1.0, 0.0, -entry / pivot, 1.0
        else:  # the heavier row takes the place
            a, b, c, d = 0.0, 1.0, 1.0, -pivot / entry
            notes[KIND, j], notes[KIND, q] = own, kind
        for v in range(chunks(U, j + 1) - 1, chunks(U, q + columns)):
            upper, lower = chunk(U, j, v), chunk(U, q, v)
            put(U, j, v, fma(a, upper, b * lower))
            put(U, q, v, fma(c, upper, d * lower))
        U[q, j], notes[WEIGHT, j], notes[WEIGHT, q] = (
            0.0,
            _length(a * weight, b * other),
            _length(c * weight, d * other),
        )
        if kind == EMPTY:
            return
    for column in range(q, q + columns * (notes[KIND, q] == NOISY)):
        notes[SQUARES, column] += U[q, column] ** 2


@routine
def is_new(U: Grid, work: Grid, q: int, columns: int) -> bool:
    """Whether the constraint in row q is independent of the earlier ones.

    If not, row 0 of `work` is what they leave of it. Row 1 starts as the size of its terms, and gains theirs.
    """
    notes = corner(U, q + 1, 0)
    weight = notes[WEIGHT, q]
    copy(work, corner(U, q, 0), 1, chunks(U, q + columns))
    for j in range(q):
        if notes[KIND, j] == EXACT:
            factor = work[0, j] / U[j, j]
            weight += abs(factor) * notes[WEIGHT, j]
            for v in range(chunks(U, q + columns)):
                put(work, 0, v, chunk(work, 0, v) - factor * chunk(U, j, v))
                put(work, 1, v, chunk(work, 1, v) + abs(factor * chunk(U, j, v)))
        elif abs(work[0, j]) > CANCELLED * weight * notes[SCALE, j]:
            return True
    return False


@routine
def read(given: Grid, U: Grid, q: int, columns: int, posterior: Grid) -> float:
    """The posterior of δ. Returns log |det T|, over the directions that are known. U becomes a tidied copy of `given`.

    `posterior` gets q directions, the mean for each trajectory, a row with the directions' kinds, and a row of errors.
    The NOISY directions are a factor of the covariance, and the EMPTY ones an orthonormal basis of what is still
    diffuse. As in the limit of a prior κ I, all the others are orthogonal to the EMPTY ones. Entry i of an EMPTY
    direction j is exact if i is EMPTY too, and otherwise good to error i times error j.
    """
    notes, span, kinds, logdet = corner(U, q + 1, 0), chunks(U, q), corner(posterior, q + columns, 0), 0.0
    copy(U, given, q + 7, chunks(U, q + columns + 1))
    copy(posterior, None, q + columns + POSTERIOR_NOTES, span)
    errors = corner(kinds, 1, 0)
    least = sign = 1.0
    for j in range(q):  # the columns of T⁻¹
        posterior[j, j], terms = 1.0, 0.0
        for i in range(j):
            if notes[KIND, i] != EMPTY:
                _add_row(posterior, j, -U[i, j], posterior, i, chunks(U, i + 1))
        for i in range(j + 1):
            terms += abs(posterior[j, i]) * notes[SCALE, i]
        if notes[KIND, j] == NOISY and abs(U[j, j]) <= RANK * math.sqrt(notes[COUNTS, ROWS]) * notes[WEIGHT, j] * terms:
            errors[0, j] = 2 * abs(U[j, j]) / notes[WEIGHT, j]
            U[j, j], notes[KIND, j], notes[KIND, q], notes[WEIGHT, q] = 0.0, EMPTY, NOISY, notes[WEIGHT, j]
            copy(corner(U, q, 0), corner(U, j, 0), 1, chunks(U, q + columns))
            copy(corner(U, j, 0), None, 1, chunks(U, q + columns))
            insert(U, q, columns)
            sign = -1.0
        if notes[KIND, j] == NOISY and abs(U[j, j]) < least * notes[WEIGHT, j] * terms:
            least = abs(U[j, j]) / (notes[WEIGHT, j] * terms)
        kinds[0, j] = notes[KIND, j]
        if kinds[0, j] == EMPTY:
            for i in range(j):
                size = abs(posterior[j, i]) * notes[SCALE, i]
                if size <= RANK * terms:
                    posterior[j, i], errors[0, j] = 0.0, max(errors[0, j], 2 * size)
            errors[0, j] += ROUNDING * terms
            continue
        errors[0, j] = 1.0 / notes[SCALE, j] if notes[SCALE, j] else 0.0
        logdet += math.log(abs(U[j, j])) - notes[SHIFT, j]
        for v in range(span):
            put(posterior, j, v, chunk(posterior, j, v) / U[j, j])
        for column in range(q, q + columns):
            _add_row(posterior, column, -U[j, column], posterior, j, span)
    for j in range(q):
        if kinds[0, j] == EMPTY:
            size = math.sqrt(flushed_dot(posterior, j, posterior, j, span, 0.0))
            logdet += math.log(size)
            errors[0, j] /= size
            for v in range(span):
                put(posterior, j, v, chunk(posterior, j, v) / size)
            for i in range(q + columns):
                if i > j or kinds[0, i] != EMPTY:
                    share = flushed_dot(posterior, i, posterior, j, span, RANK)
                    if i < q and kinds[0, i] == EMPTY:
                        errors[0, i] += abs(share) * errors[0, j]
                    for v in range(span * (share != 0)):
                        old = chunk(posterior, i, v)
                        new = old - share * chunk(posterior, j, v)
                        put(posterior, i, v, new * (abs(new) > 1e-2 * RANK * abs(old)))
    notes[COUNTS, LEAST_PIVOT] = sign * least
    return logdet
