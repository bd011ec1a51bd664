"""NumPy's products and `numpy.linalg`, for arrays of tracers."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.kernels.graph.node import equal
from fastest.tracing import factorizations
from fastest.tracing.kinds import COMPLEXES, FLOATS
from fastest.tracing.pairs import parts
from fastest.tracing.tape import may_catch
from fastest.tracing.tracers import (
    ROUTINES,
    Operation,
    Traced,
    apply,
    from_operands,
    kind_of,
    on_objects,
    operands,
    plain,
    raise_if,
)


class QR(NamedTuple):
    Q: Traced
    R: Traced


class SignedLog(NamedTuple):
    sign: Traced
    logabsdet: Traced


def on_matrices(function: Callable[..., np.ndarray], *arrays: Traced) -> Traced:
    """A function of matrices of operands, on each of the stacks that these arrays make."""
    kind = np.complex128 if kind_of(arrays) in COMPLEXES else np.float64
    given = operands(*arrays)
    if min(a.ndim for a in given) < 2:
        raise np.linalg.LinAlgError("the array must have at least two dimensions")
    lead = np.broadcast_shapes(*[a.shape[:-2] for a in given])
    stacks = [np.broadcast_to(a, lead + a.shape[-2:]) for a in given]
    results = [function(*[stack[at] for stack in stacks]) for at in np.ndindex(lead)]
    return from_operands(np.stack(results).reshape(lead + results[0].shape), kind)


def shape(a: Traced) -> tuple[int, ...]:
    return np.shape(plain(a))


def _objects(a: Traced) -> np.ndarray:
    return np.array(a, object)


def on_columns(function: Callable[..., np.ndarray], A: Traced, B: Traced) -> Traced:
    """The same for a right-hand side that may be a vector."""
    if len(shape(B)) == 1:
        return on_matrices(function, A, _objects(B)[:, None])[..., 0][()]
    return on_matrices(function, A, B)


def square(A: np.ndarray, B: np.ndarray | None = None) -> np.ndarray:
    if len(A) != A.shape[1] or (B is not None and len(B) != len(A)):
        raise np.linalg.LinAlgError(f"the matrix must be square, and match any right-hand side; got {A.shape}")
    return A


def _inexact(original: Operation) -> Callable[[Operation], Operation]:
    """Register a product of floats. Booleans, integers and options are left to NumPy's loop over objects."""

    def register(function: Operation) -> Operation:
        def product(*args: Traced, **options: Traced) -> Traced:
            if options or len(args) != 2 or kind_of(args) not in FLOATS + COMPLEXES or () in map(shape, args):
                return on_objects(original, original, args, options)
            return function(*args)

        ROUTINES[original] = product
        return function

    return register


@_inexact(np.matmul)
def _matmul(A: Traced, B: Traced) -> Traced:
    if len(shape(A)) > 1:
        return on_columns(factorizations.matmul, A, B)
    product = on_columns(factorizations.matmul, _objects(A)[None], B)
    return (product[..., 0] if len(shape(B)) == 1 else product[..., 0, :])[()]


@_inexact(np.dot)
def _dot(A: Traced, B: Traced) -> Traced:
    return _matmul(A, B) if len(shape(B)) < 3 else on_objects(np.dot, np.dot, (A, B), {})


def _contracted(A: np.ndarray, a: str, B: np.ndarray, b: str, needed: str) -> tuple[Traced, str]:
    """Two operands of `einsum` as a stack of matrix products, with the labels of the result."""
    sizes = dict(zip(a + b, A.shape + B.shape, strict=True))
    stacked, summed = ([c for c in a if c in b and (c in needed) == is_kept] for is_kept in (True, False))
    left, right = [c for c in a if c not in b], [c for c in b if c not in a]

    def grouped(M: np.ndarray, labels: str, *groups: list[str]) -> np.ndarray:
        order = [labels.index(c) for group in groups for c in group]
        return M.transpose(order).reshape([math.prod(sizes[c] for c in group) for group in groups])

    product = _matmul(grouped(A, a, stacked, left, summed), grouped(B, b, stacked, summed, right))
    return product.reshape([sizes[c] for c in stacked + left + right]), "".join(stacked + left + right)


def _einsum(subscripts: Traced, *arrays: Traced, optimize: Traced = None, **options: Traced) -> Traced:
    """Products are taken in pairs, from the left. What is no plain product is left to NumPy's loop over objects."""
    if isinstance(subscripts, str) and not options and kind_of(arrays) in FLOATS + COMPLEXES:
        given, arrow, result = subscripts.replace(" ", "").partition("->")
        labels = given.split(",")
        result = result if arrow else "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))
        sizes = {pair for term, a in zip(labels, arrays, strict=True) for pair in zip(term, shape(a), strict=False)}
        is_plain = all(term.isalpha() and len(set(term)) == len(term) for term in labels)
        if is_plain and len(labels) > 1 and len(sizes) == len(dict(sizes)):
            A, a = arrays[0], labels[0]
            for i, (B, b) in enumerate(zip(arrays[1:], labels[1:], strict=True), 2):
                A, a = _contracted(_objects(A), a, _objects(B), b, "".join([*labels[i:], result]))
            if not a:
                return A[()]
            subscripts, arrays = f"{a}->{result}", (A,)
    return on_objects(np.einsum, np.einsum, (subscripts, *arrays), options)


def _solved(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    U, n = factorizations.eliminate(np.hstack([square(A, B), B])).U, len(A)
    if may_catch():
        is_singular = sum(math.prod(equal(part, 0.0) for part in parts(pivot)) for pivot in U.diagonal())
        raise_if(is_singular, np.linalg.LinAlgError("Singular matrix"))
    return factorizations.solve_triangular(U[:, :n], U[:, n:], lower=False)


def solve(a: Traced, b: Traced) -> Traced:
    return on_columns(_solved, a, b)


def inv(a: Traced) -> Traced:
    return solve(a, np.eye(shape(a)[-1]))


def _factors_of_det(a: Traced) -> Traced:
    def factors(A: np.ndarray) -> np.ndarray:
        U, sign = factorizations.eliminate(square(A))
        return np.array([*U.diagonal(), sign], object)

    return on_matrices(factors, a)


def det(a: Traced) -> Traced:
    return _factors_of_det(a).prod(axis=-1)


def _slogdet(a: Traced) -> SignedLog:
    factors = _factors_of_det(a)
    sizes = abs(factors)
    signs = np.where(sizes == 0, 0.0, factors / sizes) if kind_of(a) in COMPLEXES else np.sign(factors)
    return SignedLog(signs.prod(axis=-1), np.log(sizes[..., :-1]).sum(axis=-1))


def _lower_factor(A: np.ndarray) -> np.ndarray:
    L = factorizations.cholesky(square(A))
    if may_catch():  # a NaN need not reach the last pivot, where A has zeros
        total = sum(L.diagonal())
        raise_if(equal(equal(total, total), 0.0), np.linalg.LinAlgError("Matrix is not positive definite"))
    return L


def cholesky(a: Traced, *, upper: bool = False) -> Traced:
    return on_matrices((lambda A: _lower_factor(A.T).T) if upper else _lower_factor, a)


def qr(a: Traced, mode: str = "reduced") -> Traced:
    if mode not in ("reduced", "complete", "r"):
        raise TypeError(f"mode {mode!r} is not supported")
    m, n = shape(a)[-2:]
    rows = m if mode == "complete" else min(m, n)
    columns = 0 if mode == "r" else rows
    both = on_matrices(lambda A: np.hstack(factorizations.qr(A, columns)), a)
    R = both[..., :rows, columns:].copy()
    return R if mode == "r" else QR(both[..., :columns].copy(), R)


def _matrix_power(a: Traced, n: int) -> Traced:
    if abs(n) < 2:
        return apply("positive", a) if n == 1 else inv(a) if n else np.eye(shape(a)[-1]) + np.zeros(shape(a))
    half = _matrix_power(a, int(n / 2))
    return half @ half @ _matrix_power(a, n - 2 * int(n / 2)) if n % 2 else half @ half


ROUTINES |= {
    np.einsum: _einsum,
    np.vdot: lambda a, b: _matmul(apply("conjugate", _objects(a).ravel()), _objects(b).ravel()),
    np.vecdot: lambda a, b, axis=-1: apply("multiply", apply("conjugate", a), b).sum(axis=axis),
    np.linalg.multi_dot: lambda arrays: functools.reduce(_matmul, arrays),
    np.linalg.matrix_power: _matrix_power,
    np.linalg.solve: solve,
    np.linalg.inv: inv,
    np.linalg.det: det,
    np.linalg.slogdet: _slogdet,
    np.linalg.cholesky: cholesky,
    np.linalg.qr: qr,
}
