"""SciPy's functions that are no ufuncs, for arrays of tracers. They are found by name, so SciPy is never imported."""

import functools

import numpy as np

from fastest.tracing import factorizations, linalg
from fastest.tracing.factorizations import conjugates
from fastest.tracing.tape import Untraceable
from fastest.tracing.tracers import Operation, Traced, as_array, dressed, plain

_BANDS = {"diagonal": (0, 0), "lower triangular": (-1, 0), "upper triangular": (0, 1)}  # the sides that are read


def _solve_triangular(
    a: Traced, b: Traced, trans: Traced = 0, lower: bool = False, unit_diagonal: bool = False, *_: bool, **hints: bool
) -> Traced:
    def solved(T: np.ndarray, B: np.ndarray) -> np.ndarray:
        is_turned = trans not in (0, "N")
        T = linalg.square(conjugates(T) if trans in (2, "C") else T, B)
        return factorizations.solve_triangular(T.T if is_turned else T, B, lower != is_turned, unit_diagonal)

    return linalg.on_columns(solved, a, b)


def _cholesky(a: Traced, lower: bool = False, *_: bool, **hints: bool) -> Traced:
    return linalg.cholesky(a, upper=not lower)


def _cho_solve(c_and_lower: Traced, b: Traced, *_: bool, **hints: bool) -> Traced:
    c, lower = c_and_lower
    for trans in ("N", "C") if lower else ("C", "N"):
        b = _solve_triangular(c, b, trans, lower)
    return b


def _solve(a: Traced, b: Traced, lower: bool = False, *, assume_a: str | None = None, **options: bool) -> Traced:
    if assume_a in ("pos", "positive definite"):
        return _cho_solve((_cholesky(a, lower), lower), b)
    a, triangle = as_array(a), np.tril if lower else np.triu
    if assume_a in ("sym", "symmetric", "her", "hermitian"):  # only one triangle is read
        beside = triangle(a, -1 if lower else 1).mT
        a = triangle(a) + (beside.conj() if assume_a.startswith("her") else beside)
    elif assume_a in _BANDS:
        a = np.triu(np.tril(a, _BANDS[assume_a][1] * a.shape[-1]), _BANDS[assume_a][0] * a.shape[-1])
    elif assume_a not in (None, "gen", "general"):
        raise Untraceable(f"it calls solve with assume_a={assume_a!r}, which has no compiled form")
    return linalg.solve(a.mT if options.get("transposed") else a, b)


def _qr(a: Traced, *, mode: str = "full", **hints: bool) -> Traced:
    if hints.get("pivoting"):
        raise TypeError("pivoting is not supported")
    Q, R = linalg.qr(a, {"full": "complete", "r": "complete", "economic": "reduced"}.get(mode, mode))
    return (R,) if mode == "r" else (Q, R)


def _block_diag(*arrays: Traced) -> Traced:
    blocks = [np.atleast_2d(plain(a)) for a in arrays]
    return as_array(np.block([[A if A is B else np.zeros((len(A), B.shape[1])) for B in blocks] for A in blocks]))


def _shifted(a: Traced, axis: Traced) -> tuple[Traced, Traced]:
    """`a` less its largest entries, and those."""
    top = np.max(a := 1.0 * as_array(a), axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    return a - top, top


def _logsumexp(a: Traced, axis: Traced = None, b: Traced = None, keepdims: bool = False) -> Traced:
    shifted, top = _shifted(a if b is None else np.where(as_array(b) == 0, -np.inf, as_array(a)), axis)
    result = np.log(np.sum(np.exp(shifted) * (1.0 if b is None else b), axis=axis, keepdims=True)) + top
    return result if keepdims else dressed(np.squeeze(plain(result), axis))


def _softmax(x: Traced, axis: Traced = None) -> Traced:
    weights = np.exp(_shifted(x, axis)[0])
    return weights / np.sum(weights, axis=axis, keepdims=True)


def _without_hints(function: Operation) -> Operation:
    return functools.wraps(function)(lambda a, *_, **hints: function(a))


STAND_INS: dict[tuple[str, str], Operation] = {
    ("linalg", "solve_triangular"): _solve_triangular,
    ("linalg", "cholesky"): _cholesky,
    ("linalg", "cho_factor"): lambda a, lower=False, *_, **hints: (_cholesky(a, lower), lower),
    ("linalg", "cho_solve"): _cho_solve,
    ("linalg", "solve"): _solve,
    ("linalg", "inv"): _without_hints(linalg.inv),
    ("linalg", "det"): _without_hints(linalg.det),
    ("linalg", "qr"): _qr,
    ("linalg", "norm"): lambda a, *args, check_finite=True, **options: np.linalg.norm(as_array(a), *args, **options),
    ("linalg", "block_diag"): _block_diag,
    ("special", "logsumexp"): _logsumexp,
    ("special", "softmax"): _softmax,
    ("special", "log_softmax"): lambda x, axis=None: as_array(x) - _logsumexp(x, axis, keepdims=True),
}
