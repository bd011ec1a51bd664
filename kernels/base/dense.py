"""Matrix operations on 2-D arrays of any size: what the algebra of large matrices compiles to."""

from collections.abc import Callable

import numpy as np
from numba.extending import overload, register_jitable

from fastest.kernels.base import products
from fastest.kernels.base.aliases import Kernel
from fastest.kernels.base.routines import vectorised
from fastest.kernels.graph.node import Entry, select

Array = np.ndarray


@overload(select)
def _select_numbers(mask: Entry, a: Entry, b: Entry) -> Callable[..., Entry]:
    def choose(mask: Entry, a: Entry, b: Entry) -> Entry:
        return a if mask else b

    return choose


@vectorised
def _spread(A: Array, rows: int, columns: int) -> Array:
    """The entries of A, broadcast to this shape."""
    if A.shape == (rows, columns):
        return A
    out = np.empty((rows, columns))
    for i in range(rows):
        row = i if len(A) > 1 else 0
        for j in range(columns):
            out[i, j] = A[row, j] if A.shape[1] > 1 else A[row, 0]
    return out


def _elementwise(name: str, scalar: Callable[..., float]) -> Kernel:
    """`scalar` over one, two or three arrays that broadcast."""
    entry = register_jitable(error_model="numpy")(scalar)

    def unary(A: Array) -> Array:
        out = np.empty_like(A)
        for i in range(A.size):
            out.flat[i] = entry(A.flat[i])
        return out

    def binary(A: Array, B: Array) -> Array:
        rows, columns = max(A.shape[0], B.shape[0]), max(A.shape[1], B.shape[1])
        a, b, out = _spread(A, rows, columns), _spread(B, rows, columns), np.empty((rows, columns))
        for i in range(out.size):
            out.flat[i] = entry(a.flat[i], b.flat[i])
        return out

    def ternary(A: Array, B: Array, C: Array) -> Array:
        rows, columns = max(A.shape[0], B.shape[0], C.shape[0]), max(A.shape[1], B.shape[1], C.shape[1])
        a, b, c = _spread(A, rows, columns), _spread(B, rows, columns), _spread(C, rows, columns)
        out = np.empty((rows, columns))
        for i in range(out.size):
            out.flat[i] = entry(a.flat[i], b.flat[i], c.flat[i])
        return out

    loop: Kernel = (unary, binary, ternary)[scalar.__code__.co_argcount - 1]
    loop.__qualname__, scalar.__qualname__ = name, f"{name}_entry"
    return vectorised(loop)


add = _elementwise("add", lambda a, b: a + b)
subtract = _elementwise("subtract", lambda a, b: a - b)
multiply = _elementwise("multiply", lambda a, b: a * b)
divide = _elementwise("divide", lambda a, b: a / b)
less = _elementwise("less", lambda a, b: a < b)
at_most = _elementwise("at_most", lambda a, b: a <= b)
equal = _elementwise("equal", lambda a, b: a == b)
absolute = _elementwise("absolute", lambda a: abs(a))
sqrt = _elementwise("sqrt", lambda a: np.sqrt(a))
log = _elementwise("log", lambda a: np.log(a))
where = _elementwise("where", lambda mask, a, b: a if mask != 0 else b)


@vectorised
def constant(value: float) -> Array:
    out = np.empty((1, 1))
    out[0, 0] = value
    return out


@vectorised
def transpose(A: Array) -> Array:
    out = np.empty((A.shape[1], A.shape[0]))
    for i in range(A.shape[1]):
        for j in range(A.shape[0]):
            out[i, j] = A[j, i]
    return out


@vectorised
def product(A: Array, B: Array, flip: bool, lower: bool) -> Array:
    """A B, or Aᵀ B. With `lower`, only the lower triangle of a square result is wanted."""
    return products.product(1.0, A, B, flip, 0.0, A, lower)


@vectorised
def add_product(X: Array, temporary: bool, sign: float, A: Array, B: Array, flip: bool, lower: bool) -> Array:
    """X + sign A B in one pass. A `temporary` X is no view of a table, so it can serve as the result."""
    rows, columns = A.shape[1] if flip else A.shape[0], B.shape[1]
    if X.shape[0] > rows or X.shape[1] > columns:  # the product is broadcast
        return add(X, products.product(sign, A, B, flip, 0.0, A, lower))
    if not any_set(B):  # noises are mostly uncorrelated
        return _spread(X if temporary else X.copy(), rows, columns)
    return products.product(sign, A, B, flip, 1.0, _spread(X, rows, columns), lower)


@vectorised
def any_set(mask: Array) -> bool:
    for i in range(mask.size):  # noqa: SIM110 (Numba compiles no generator)
        if mask.flat[i] != 0:
            return True
    return False


# The loops below also run as plain Python on small matrices of lanes, so they never branch on an entry.


@vectorised
def diagonal(A: Array) -> Array:
    """The diagonal, as a column."""
    out = np.empty((len(A), 1), A.dtype)
    for i in range(len(A)):
        out[i, 0] = A[i, i]
    return out


@vectorised
def with_diagonal(A: Array, column: Array) -> Array:
    out = A.copy()
    for i in range(len(A)):
        out[i, i] = column[i, 0]
    return out


@vectorised
def symmetric(A: Array) -> Array:
    """The lower triangle, mirrored. The upper one of a small matrix is then never computed."""
    out = np.empty_like(A)
    for i in range(len(A)):
        for j in range(i + 1):
            out[i, j] = out[j, i] = A[i, j]
    return out


@vectorised
def column_sums(A: Array) -> Array:
    out = np.zeros((1, A.shape[1]), A.dtype)
    for i in range(len(A)):
        for j in range(A.shape[1]):
            out[0, j] += A[i, j]
    return out


@vectorised
def eliminate(S: Array, floor: Array) -> Array:
    """For S = L D Lᵀ, the inverse of L with the pivots D in place of its unit diagonal.

    An entry whose pivot is not above its `floor` takes no part in eliminating the later ones.
    """
    size = len(S)
    A, T = S.copy(), np.zeros((size, size), S.dtype)
    for j in range(size):
        T[j, j] = 1.0
        weight = select(A[j, j] > floor[j, 0], 1.0 / A[j, j], 0.0)
        for i in range(j + 1, size):
            factor = A[j, i] * weight
            for c in range(size - i):
                A[i, i + c] -= factor * A[j, i + c]
            for c in range(j + 1):
                T[i, c] -= factor * T[j, c]
        T[j, j] = A[j, j]
    return T


@vectorised
def solve(A: Array, B: Array) -> Array:
    """A⁻¹ B for any square A, by elimination with the largest pivot of each column."""
    size, columns = B.shape
    U, X = A.copy(), B.copy()
    for j in range(size):
        for i in range(j + 1, size):
            swap = abs(U[j, j]) < abs(U[i, j])
            for c in range(j, size):
                U[j, c], U[i, c] = select(swap, U[i, c], U[j, c]), select(swap, U[j, c], U[i, c])
            for c in range(columns):
                X[j, c], X[i, c] = select(swap, X[i, c], X[j, c]), select(swap, X[j, c], X[i, c])
        U[j, j] = 1.0 / U[j, j]
        for i in range(j + 1, size):
            factor = U[i, j] * U[j, j]
            for c in range(j + 1, size):
                U[i, c] -= factor * U[j, c]
            for c in range(columns):
                X[i, c] -= factor * X[j, c]
    for j in range(size - 1, -1, -1):
        for i in range(j + 1, size):
            factor = U[j, i]
            for c in range(columns):
                X[j, c] -= factor * X[i, c]
        factor = U[j, j]
        for c in range(columns):
            X[j, c] *= factor
    return X
