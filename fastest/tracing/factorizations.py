"""Linear algebra on matrices of a graph's entries, real or complex.

Nothing branches on a value: a pivot is chosen by masks. Each factorization works out one column from all the earlier
ones by matrix products, whose long sums are single nodes, so its graph grows with n² and not n³.
"""

import math
from typing import NamedTuple

import numpy as np

from fastest.kernels.graph import products
from fastest.kernels.graph.node import Entry, equal, sqrt
from fastest.kernels.graph.simplify import less, select
from fastest.tracing.pairs import Number, Pair, choose, conjugate, paired, parts, quotient

_pairs = np.frompyfunc(Pair, 2, 1)
_parts = np.frompyfunc(lambda a: parts(paired(a)), 1, 2)
_quotients = np.frompyfunc(quotient, 2, 1)
conjugates = np.frompyfunc(conjugate, 1, 1)


def _zeros(*shape: int) -> np.ndarray:
    return np.full(shape, 0.0, object)


def _times(A: np.ndarray, factor: Number) -> np.ndarray:
    return A * np.array(factor, object)


def matmul(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    if Pair not in map(type, A.flat) and Pair not in map(type, B.flat):
        return products.matmul(A, B)
    (a, b), stacked = _parts(A), np.vstack(_parts(B))
    return _pairs(products.matmul(np.hstack([a, -b]), stacked), products.matmul(np.hstack([b, a]), stacked))


def solve_triangular(T: np.ndarray, B: np.ndarray, lower: bool, unit_diagonal: bool = False) -> np.ndarray:
    if not lower:
        return solve_triangular(T[::-1, ::-1], B[::-1], True, unit_diagonal)[::-1]
    X = B.copy()
    for i in range(len(T)):
        X[i] -= matmul(T[i : i + 1, :i], X[:i])[0]
        if not unit_diagonal:
            X[i] = _times(X[i], quotient(1.0, T[i, i])) if B.shape[1] > 1 else _quotients(X[i], T[i, i : i + 1])
    return X


def cholesky(A: np.ndarray) -> np.ndarray:
    """The lower factor, from the lower triangle. It holds NaN unless A is positive definite."""
    L = _zeros(*A.shape)
    for j in range(len(A)):
        column = A[j:, j] - matmul(L[j:, :j], conjugates(L[j : j + 1, :j].T))[:, 0]
        pivot = paired(column[0]).real
        L[j, j] = select(less(0.0, pivot), sqrt(pivot), math.nan)
        L[j + 1 :, j] = _times(column[1:], quotient(1.0, L[j, j]))
    return L


def _largest(column: np.ndarray, free: list[Entry], is_last: bool) -> list[Entry]:
    """Masks, of which that of the largest `free` entry is set."""
    if is_last:
        return free
    records, largest, is_first = [], 0.0, 1.0
    for a, is_free in zip(column, free, strict=True):
        size = sum(map(abs, parts(a)), 0.0)
        records.append(select(is_free, select(is_first, 1.0, less(largest, size)), 0.0))
        largest, is_first = select(records[-1], size, largest), select(is_free, 0.0, is_first)
    masks, is_beaten = [], 0.0
    for record in reversed(records):
        masks.append(select(is_beaten, 0.0, record))
        is_beaten = select(record, 1.0, is_beaten)
    return masks[::-1]


def _chosen_row(masks: list[Entry], A: np.ndarray) -> np.ndarray:
    if len(A) >= products.LONG:
        return matmul(np.array([masks], object), A)[0]
    row = A[0]
    for mask, other in zip(masks[1:], A[1:], strict=True):
        row = np.fromiter((choose(mask, a, b) for a, b in zip(other, row, strict=True)), object, len(row))
    return row


class Elimination(NamedTuple):
    U: np.ndarray  # upper triangular, and then the columns that stood beside the square matrix
    sign: Entry  # of the order in which the rows were taken


def eliminate(A: np.ndarray) -> Elimination:
    """Gaussian elimination with partial pivoting, in Crout's order. Rows are not moved, but masked as they are used."""
    n = len(A)
    L, U, free, sign = _zeros(n, n), _zeros(*A.shape), [1.0] * n, 1.0
    for j in range(n):
        column = A[:, j : j + 1] - matmul(L[:, :j], U[:j, j : j + 1])
        masks = _largest(column[:, 0], free, j == n - 1)
        signs = _zeros(n, 1)
        for i in range(n):  # each free row above the pivot's is one exchange
            signs[i], sign = sign, select(free[i], -sign, sign)
        *row, sign = _chosen_row(masks, np.hstack([L[:, :j], column, A[:, j + 1 :], signs]))
        U[j, j:], sign = row[j:], paired(sign).real
        U[j, j + 1 :] -= matmul(np.array([row[:j]], object), U[:j, j + 1 :])[0]
        is_zero = math.prod(equal(part, 0.0) for part in parts(U[j, j]))
        L[:, j] = _times(column[:, 0], choose(is_zero, 0.0, quotient(1.0, U[j, j])))
        free = [select(mask, 0.0, is_free) for mask, is_free in zip(masks, free, strict=True)]
    return Elimination(U, sign)


def qr(A: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """So many columns of Q, and all of R, by Householder's reflections with LAPACK's signs. Q is kept as I - V T Vᴴ."""
    (m, n), k = A.shape, min(A.shape)
    V, T, R = _zeros(m, k), _zeros(k, k), _zeros(m, n)
    for j in range(n):
        done, adjoint = min(j, k), conjugates(V[:, :j].T)
        weights = matmul(conjugates(T[:done, :done].T), matmul(adjoint, A[:, j : j + 1]))
        column = A[:, j : j + 1] - matmul(V[:, :done], weights)
        R[:done, j] = column[:done, 0]
        if j < k:
            top, below = column[j, 0], column[j + 1 :]
            real, imag = parts(paired(top))
            rest = paired(matmul(conjugates(below.T), below)[0, 0]).real + imag * imag
            is_done, norm = equal(rest, 0.0), sqrt(rest + real * real)
            R[j, j] = beta = select(is_done, real, select(less(real, 0.0), norm, -norm))
            V[j, j], T[j, j] = 1.0, choose(is_done, 0.0, quotient(beta - top, beta))
            V[j + 1 :, j] = _times(below[:, 0], choose(is_done, 0.0, quotient(1.0, top - beta)))
            T[:j, j] = _times(matmul(T[:j, :j], matmul(adjoint, V[:, j : j + 1]))[:, 0], -T[j, j])
    return np.eye(m, columns).astype(object) - matmul(V, matmul(T, conjugates(V[:columns].T))), R
