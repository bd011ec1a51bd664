"""The integrals of `integrals` as a graph, for a fit whose parameters pass through `discretize`.

Over a short time h they are Taylor series, with L(Q) = A Q + Q Aᵀ:

    F - I = Σ hʲ Aʲ / j!        ∫ F Q Fᵀ = Σ hʲ Lʲ⁻¹(Q) / j!        ∫ F B = Σ hʲ Aʲ⁻¹ B / j!        j = 1, 2, ...

Their coefficients do not depend on h, so a scan computes them only once. A loop then doubles h up to the time step.
"""

import functools

import numpy as np

from fastest.core import complexes
from fastest.core.parameters import is_complex
from fastest.core.recording import current_recorder
from fastest.kernels.base.matrix import LARGEST, Matrix, small
from fastest.kernels.graph.function import while_loop
from fastest.kernels.graph.node import Entry, Node, detach, divide, is_exactly, less
from fastest.kernels.graph.simplify import select
from fastest.statespace.integrals import Integrals, doubled
from fastest.tracing.pairs import Pair
from fastest.tracing.tracers import from_operands, operands

SHORT = 0.25  # the norm of A h
TERMS = 11  # that reach the last bit then. Q's first term in an entry may be that of order 2 n - 1, so 2 n are added


def _is_nilpotent(A: Matrix) -> bool:
    """By its pattern of zeros, as in a chain of integrators. The series then end by themselves."""
    pattern = np.array([[not is_exactly(a, 0) for a in row] for row in A.tolist()])
    return not np.linalg.matrix_power(pattern, len(A)).any()


def _mirrored(Q: Matrix) -> Matrix:
    return small(np.where(np.tri(len(Q), dtype=bool), Q, Q.T))


def _series(A: Matrix, Q: Matrix, B: Matrix, h: Entry, terms: int) -> list[Matrix]:
    """F - I, and the other two integrals divided by h."""
    coefficients = [(A, Q, B)]
    for j in range(2, terms + 1):
        change, noise, held = ((1 / j) * (A @ X) for X in coefficients[-1])
        coefficients.append((change, _mirrored(noise + noise.T), held))
    change, noise, held = (
        functools.reduce(lambda total, X: _times(total, h) + X, reversed(each))
        for each in zip(*coefficients, strict=True)
    )
    return [_times(change, h), noise, held]


def _times(A: Matrix, factor: Entry) -> Matrix:
    return A * small(factor)


def _norm(A: Matrix) -> Entry:
    """The largest sum of a row or a column, or 1 for a matrix of zeros. It only sets a scale."""
    largest: Entry = 0.0
    for line in (*A.tolist(), *A.T.tolist()):
        size = sum(map(abs, line), 0.0)
        largest = select(less(largest, size), size, largest)
    return detach(select(less(0.0, largest), largest, 1.0))


def _short_share(length: Entry) -> Entry:
    """The power of two that makes `length` short."""

    def halved(values: list[Node]) -> list[Entry]:
        return [less(2 * SHORT, length * values[1]), 0.5 * values[1]]

    return while_loop([select(less(length, LARGEST), less(SHORT, length), 0.0), 1.0], halved)[1]


def _doubled_to_whole(matrices: list[Matrix], share: Entry) -> list[Matrix]:
    """From the integrals over a share of the time. The loop carries no zeros, and one triangle of Q."""
    carried = [np.array([[not is_exactly(a, 0) for a in row] for row in X.tolist()]) for X in matrices]
    carried[1] = np.tril(carried[1])

    def packed(matrices: list[Matrix]) -> list[Entry]:
        return [a for X, mask in zip(matrices, carried, strict=True) for a in np.asarray(X)[mask]]

    def unpacked(values: list[Entry]) -> list[Matrix]:
        rest = iter(values)
        change, Q, held = (small([[next(rest) if a else 0.0 for a in row] for row in mask]) for mask in carried)
        return [change, _mirrored(Q), held]

    def body(values: list[Node]) -> list[Entry]:
        change, Q, held = unpacked(values[2:])
        F = change + np.eye(len(change))
        return [less(values[1], 0.5), 2.0 * values[1], *packed(list(doubled(F, F.T, change, Q, held)))]

    return unpacked(while_loop([less(share, 1.0), share, *packed(matrices)], body)[2:])


def _of_real(A: Matrix, Q: Matrix, B: Matrix, dt: Entry) -> list[Matrix]:
    if _is_nilpotent(A):
        change, Q, B = _series(A, _mirrored(Q), B, dt, 2 * len(A))
        return [change + np.eye(len(A)), _times(Q, dt), _times(B, dt)]
    norm = _norm(A)
    share = _short_share(detach(norm * dt))
    h = dt * share
    change, Q, B = _series(_times(A, divide(1.0, norm)), _mirrored(Q), B, norm * h, TERMS + 2 * len(A))
    change, Q, B = _doubled_to_whole([change, _times(Q, h), _times(B, h)], share)
    return [change + np.eye(len(A)), Q, B]


def _as_tracers(X: Matrix, is_lowered: bool, stays_complex: bool) -> np.ndarray:
    X = np.asarray(X)
    if is_lowered and stays_complex:
        return from_operands(np.frompyfunc(Pair, 2, 1)(X[::2, ::2], X[1::2, ::2]), np.complex128)
    return from_operands(X[::2, ::2] if is_lowered else X, np.float64)


def traced_integrals(A: np.ndarray, Q: np.ndarray, B: np.ndarray, dt: np.ndarray) -> Integrals:
    """Each of the intervals `dt` gets the same tracers, which take their interval from the current step."""
    are_complex = [is_complex(A) or is_complex(X) for X in (A, Q, B)]
    given = map(complexes.lower_map, (A, Q, B)) if any(are_complex) else (A, Q, B)
    *matrices, interval = operands(*given, current_recorder().window(dt))
    A, Q, B = map(small, matrices)
    found = (
        _as_tracers(X, any(are_complex), a) for X, a in zip(_of_real(A, Q, B, interval[0]), are_complex, strict=True)
    )
    return Integrals(*[np.broadcast_to(np.asarray(X), (len(dt), *X.shape)) for X in found])
