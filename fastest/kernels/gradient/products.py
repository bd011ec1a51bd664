"""The products of a step, the same on the way there and back."""

from fastest.kernels.base.routines import inline
from fastest.kernels.base.vectors import Grid, Number, fma, number, whole
from fastest.kernels.gradient.room import NOTE, entry, length


@inline
def multiply(out: Grid, A: Grid, values: Grid, k: int, X: Grid, first: int, last: int) -> None:
    """out = A X, in these columns."""
    for e in range(1, length(A)):
        i, l, slot = entry(A, e, k)
        a = values[0, slot]
        if whole(A, e, NOTE):
            for j in range(first, last):
                out[i, j] = a * X[l, j]
        else:
            for j in range(first, last):
                out[i, j] = fma(a, X[l, j], out[i, j])


@inline
def sandwich(out: Grid, A: Grid, values: Grid, k: int, B: Grid) -> None:
    """The lower triangle of A Bᵀ."""
    for e in range(1, length(A)):
        i, l, slot = entry(A, e, k)
        a = values[0, slot]
        if whole(A, e, NOTE):
            for j in range(i + 1):
                out[i, j] = a * B[j, l]
        else:
            for j in range(i + 1):
                out[i, j] = fma(a, B[j, l], out[i, j])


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
