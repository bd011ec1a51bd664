"""The gradient kernel's workspace. A model's numbers lie in one row of *slots*, and lists say which are where."""

from typing import NamedTuple

import numpy as np

from fastest.kernels.base.routines import inline, routine
from fastest.kernels.base.vectors import Grid, Number, after, corner, integer_at, put_integer
from fastest.kernels.linear.lyapunov import GRIDS
from fastest.kernels.linear.prior import STATE_ROWS

# The words of an entry in a list. Its number at step k is in slot SLOT + k STRIDE. Row 0 of a list holds its length.
ROW, COLUMN, SLOT, STRIDE, NOTE = WORDS = range(5)
ONE, FIRST, FOUR = range(3)  # the notes in a matrix: an entry begins its row, or a run of four
PEAK, FLOOR, WEIGHED, VALUE, USED, TERMS = range(6)  # the rows of `Workspace.notes`
# The rows of `Workspace.columns`: 1 if the entry of δ has a prior; the logarithm of the factor by which changes of
# basis have scaled its column; and a spare one.
PROPER, LOG_SCALE, CHOSEN = range(3)
CHANGE_NUMBERS = 2**20  # the most that the changes of basis may keep


class Dimensions(NamedTuple):
    n: int
    m: int
    inputs: int
    diffuse: int  # the states whose prior may be diffuse or huge
    stationary: int  # the leading states whose prior is
    centred: int  # 1 if their mean is stationary too
    is_constant: int  # 1 if the matrices are constant, so that a δ that is well known now will stay so
    kept: int  # the rows of [Z | P] that the backward pass needs
    slots: int
    moments: int  # the first slot of the smoothed moments
    bins: int  # their last steps are set apart, one to a bin, and the first bin has all the others; 0 for no moments


class Lists(NamedTuple):
    """Of a symmetric matrix, the lower triangle."""

    A: Grid  # by rows, none of them empty
    A_T: Grid  # the same, for the transpose
    noise: Grid
    offsets: Grid
    prior: Grid  # [x0 | P0]
    marks: Grid  # for each of those `diffuse` states, 1 if it is diffuse and else 0
    kept: Grid  # only its ROW matters
    wanted_A: Grid  # the NOTE is the place of its column in `kept`
    wanted_noise: Grid
    wanted_offsets: Grid
    wanted_prior: Grid


class Workspace(NamedTuple):
    values: Grid
    sums: Grid  # the gradient, by slot
    W: Grid  # [Z | P], with the sensors' rows and columns; going back, its adjoint
    B: Grid  # A W; going back, Aᵀ W
    spare: Grid
    third: Grid
    u: Grid
    notes: Grid
    U: Grid  # the rest is for `diffuse`
    basis: Grid
    images: Grid
    V: Grid
    columns: Grid
    factor: Grid  # Xᵀ for the huge part of the prior, and then the states' weights
    scratch: Grid  # for the prior
    changes: Grid  # each change of δ's basis, a row with its step, and its columns
    tape: Grid  # for each step, a row [v | K | w] for each sensor, and then the kept rows
    end: Grid


@inline
def most_changes(d: int, steps: int) -> int:
    return min(steps, CHANGE_NUMBERS // (d + 1) ** 2 + 2)


@routine
def layout(start: Grid, size: Dimensions, steps: int) -> Workspace:
    N, c = size.n + size.m, size.diffuse + 1
    values = after(start, 0, size.slots)
    sums = after(values, 1, size.slots)
    W = after(sums, 1, (c + N) | 1)  # an odd stride keeps a column from crowding one set of the cache
    B = after(W, N, (c + N) | 1)
    spare = after(B, N, c + N)
    third = after(spare, N + c, c + N)
    u = after(third, N + c, size.inputs + 1)
    notes = after(u, 1, c + N)
    U = after(notes, 6, c)
    basis = after(U, c + 1, c)
    images = after(basis, c, c)
    V = after(images, size.n, c)
    columns = after(V, c, c)
    factor = after(columns, 3, size.n)
    scratch = after(factor, size.n + 1, size.n + 1)
    changes = after(scratch, GRIDS * size.n + 2 * size.m + STATE_ROWS + 2, c)
    tape = after(changes, (c + size.n) * most_changes(size.diffuse, steps), c + N)
    end = after(tape, steps * (size.m + size.kept), 0)
    return Workspace(
        values, sums, W, B, spare, third, u, notes, U, basis, images, V, columns, factor, scratch, changes, tape, end
    )


@inline
def length(entries: Grid) -> int:
    return integer_at(entries, 0, 0)


@inline
def _next(entries: Grid) -> Grid:
    return corner(entries, length(entries), 0)


@routine
def read_lists(start: Grid, words: np.ndarray) -> Lists:
    """The lists that follow one another in `words`, copied to a narrow grid."""
    A = after(start, 0, words.shape[1])
    for e in range(len(words)):
        for j in range(words.shape[1]):
            put_integer(A, e, j, words[e, j])
    A_T = _next(A)
    noise = _next(A_T)
    offsets = _next(noise)
    prior = _next(offsets)
    marks = _next(prior)
    kept = _next(marks)
    wanted_A = _next(kept)
    wanted_noise = _next(wanted_A)
    wanted_offsets = _next(wanted_noise)
    return Lists(
        A, A_T, noise, offsets, prior, marks, kept, wanted_A, wanted_noise, wanted_offsets, _next(wanted_offsets)
    )


@inline
def entry(entries: Grid, e: int, k: int) -> tuple[int, int, int]:
    """Its row, its column, and its slot at step k."""
    return (
        integer_at(entries, e, ROW),
        integer_at(entries, e, COLUMN),
        integer_at(entries, e, SLOT) + k * integer_at(entries, e, STRIDE),
    )


@inline
def fill(A: Grid, rows: int, columns: int, value: Number) -> None:
    for i in range(rows):
        for j in range(columns):
            A[i, j] = value
