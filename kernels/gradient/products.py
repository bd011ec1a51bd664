"""Sparse matrix products, which the forward and the backward pass share."""

from fastest.kernels.base.routines import inline
from fastest.kernels.base.vectors import Grid, Number, fma, integer_at, number
from fastest.kernels.gradient.workspace import FIRST, FOUR, NOTE, ROW, entry, length


@inline
def _term(A: Grid, e: int, values: Grid, k: int) -> tuple[Number, int]:
    _, column, slot = entry(A, e, k)
    return values[0, slot], column


@inline
def _read(X: Grid, l: int, j: int, transposed: bool) -> Number:
    return X[j, l] if transposed else X[l, j]


@inline
def _times(out: Grid, A: Grid, values: Grid, k: int, X: Grid, first: int, last: int, transposed: bool) -> None:
    """A long row's entries go four at a time, since a store costs more than their arithmetic."""
    e = 1
    while e < length(A):
        i, note, (a, l) = integer_at(A, e, ROW), integer_at(A, e, NOTE), _term(A, e, values, k)
        stop = i + 1 if transposed else last
        if note == FIRST:
            for j in range(first, stop):
                out[i, j] = a * _read(X, l, j, transposed)
        elif note == FOUR:
            (b, m), (c, n), (d, o) = _term(A, e + 1, values, k), _term(A, e + 2, values, k), _term(A, e + 3, values, k)
            for j in range(first, stop):
                total = fma(b, _read(X, m, j, transposed), fma(a, _read(X, l, j, transposed), out[i, j]))
                out[i, j] = fma(d, _read(X, o, j, transposed), fma(c, _read(X, n, j, transposed), total))
            e += 3
        else:
            for j in range(first, stop):
                out[i, j] = fma(a, _read(X, l, j, transposed), out[i, j])
        e += 1


@inline
def multiply(out: Grid, A: Grid, values: Grid, k: int, X: Grid, first: int, last: int) -> None:
    """out = A X, in these columns."""
    _times(out, A, values, k, X, first, last, False)


@inline
def sandwich(out: Grid, A: Grid, values: Grid, k: int, B: Grid) -> None:
    """The lower triangle of A Bᵀ."""
    _times(out, A, values, k, B, 0, 0, True)


@inline
def dot(A: Grid, i: int, B: Grid, j: int, first: int, last: int) -> Number:
    """Of two rows, in these columns."""
    total = number(A, 0.0)
    for l in range(first, last):
        total = fma(A[i, l], B[j, l], total)
    return total


@inline
def across(A: Grid, i: int, B: Grid, j: int, size: int) -> Number:
    """Row i of A times column j of B."""
    total = number(A, 0.0)
    for l in range(size):
        total = fma(A[i, l], B[l, j], total)
    return total
