"""Covariances given as a product A(t) B(s)ᴴ."""

import numpy as np

from fastest.core import complexes
from fastest.core.arguments import Arguments, Numbers, numbers
from fastest.core.errors import EstimationError
from fastest.core.evaluate import evaluate
from fastest.core.parameters import require_steps
from fastest.core.pickles import stored
from fastest.core.recording import is_traced, violated
from fastest.core.varying import Varying
from fastest.kernels.base.matrix import EPSILON
from fastest.signals.covariance import Covariance, Part, Term, TermShape, TimeGrid
from fastest.signals.generators import Factors, previous

TINY = np.finfo(float).tiny


def _out_of_range(name: str, what: str, bad: np.ndarray, time_grid: TimeGrid) -> EstimationError:
    step = time_grid.start + int(np.argmax(bad.reshape(len(bad), -1).any(axis=1)))
    return EstimationError(
        f"the factor {name} {what} at step {step}; the named covariances (fe.cov.exponential, matern, arma, "
        "state_space) cannot overflow or underflow"
    )


def _values(name: str, factor: Numbers, time_grid: TimeGrid) -> np.ndarray:
    if not isinstance(factor, Varying):
        values = evaluate(name, factor, time_grid.now)
    else:
        require_steps(name, len(factor.values), time_grid.stop)
        values = time_grid.rows(factor.values)
    values = numbers(name, values)
    if values.ndim > 3 or not values.size:
        raise ValueError(f"each value of {name} must be a number, a row or a matrix; got {values.shape[1:]}")
    if violated(bad := ~np.isfinite(values)):
        raise _out_of_range(name, "overflows or is NaN", bad, time_grid)
    return values


def _balance(A: np.ndarray, Bs: list[np.ndarray], time_grid: TimeGrid) -> np.ndarray:
    """For each step and column, the power of two that would bring A and B to one size. It changes no digit."""
    a, b = (np.max(abs(X), axis=1, keepdims=True) for X in (A, np.concatenate(Bs, axis=1)))
    if is_traced(a) or is_traced(b):
        return np.exp2(np.where((a > 0) & (b > 0), np.floor((np.log2(b) - np.log2(a)) / 2), 0.0))
    least = EPSILON * np.maximum.accumulate((a * b).max(axis=2, keepdims=True))
    for name, own, other in (("A", a, b), ("B", b, a)):
        if (lost := (own < TINY) & (other * TINY > least) & (least > 0)).any():
            raise _out_of_range(name, "underflows", lost, time_grid)
    power = np.frexp(b)[1] - np.frexp(a)[1]
    return np.ldexp(1.0, np.where((a > 0) & (b > 0), power // 2, power).clip(-1020, 1020))


@stored("factorized")
class _Factorized(Term):
    def __init__(self, factors: Arguments) -> None:
        self._given = factors
        arrays = [factor.values for factor in factors.values() if isinstance(factor, Varying)]
        self.is_complex = "B_pseudo" in factors or any(map(np.iscomplexobj, arrays))

    def __repr__(self) -> str:
        return "factorized(...)"

    def _tables(self, time_grid: TimeGrid) -> tuple[list[np.ndarray], bool]:
        """A, B and perhaps B_pseudo as tables, and whether they were those of a scalar signal."""
        values = [_values(name, factor, time_grid) for name, factor in self._given.items()]
        tables = [v if v.ndim == 3 else v.reshape(len(v), 1, -1) for v in values]
        A, B, last = tables[0], tables[1], tables[-1]
        if A.shape[2] != B.shape[2]:
            raise ValueError(f"A and B must have the same number of terms; got {A.shape[2]} and {B.shape[2]}")
        if last.shape != B.shape:
            raise ValueError(f"B_pseudo must have the shape of B, {B.shape[1:]}; got {last.shape[1:]}")
        return tables, all(v.ndim < 3 for v in values)

    def shape(self, time_grid: TimeGrid) -> TermShape:
        tables, scalar = self._tables(TimeGrid(0, 1, time_grid.times))
        is_complex = self.is_complex or any(map(np.iscomplexobj, tables))
        return TermShape(tables[0].shape[1], tables[1].shape[1], scalar, is_complex)

    def has_tracers(self, time_grid: TimeGrid) -> bool:
        return any(map(is_traced, self._tables(TimeGrid(0, 1, time_grid.times))[0]))

    def factors(self, time_grid: TimeGrid) -> Factors:
        ((A, *Bs), _), is_complex = self._tables(time_grid), self.shape(time_grid).is_complex
        if not is_complex and any(map(np.iscomplexobj, (A, *Bs))):
            raise ValueError("A and B are real at the first time and complex later: return complex values throughout")
        with np.errstate(all="ignore"):
            scale = _balance(A, Bs, time_grid)
            before = previous(scale)[: len(scale)]
            F, C = before / scale * np.eye(A.shape[2]), A * before
            right = [Bs[0].conj().mT, *(B.mT for B in Bs[1:])]
            W, Z = [B / scale.mT for B in right], [A @ B for B in right]
        if violated(bad := ~np.isfinite(Z[0])):
            raise _out_of_range("A times B", "overflows", bad, time_grid)
        if not is_complex:
            return Factors(F, C, W[0], Z[0])
        return Factors(complexes.lower_map(F), complexes.lower_map(C), complexes.lower_cov(*W), complexes.lower_cov(*Z))


def factorized(A: Numbers, B: Numbers, B_pseudo: Numbers = None) -> Covariance:
    """Cov(z(t), z(s)) = A(t) B(s)ᴴ for s <= t, and E[z(t) z(s)ᵀ] = A(t) B_pseudo(s)ᵀ.

    Each factor is a function of one time, or a `per_step` array. A value is a number, a row of M terms
    for a scalar signal, or an n by M matrix.

    >>> bridge = fe.cov.factorized(lambda t: 1 - t, lambda s: s)
    >>> bridge.dense([0.25, 0.5])
    array([[0.1875, 0.125 ],
           [0.125 , 0.25  ]])
    """
    given = {"A": A, "B": B} if B_pseudo is None else {"A": A, "B": B, "B_pseudo": B_pseudo}
    for name, factor in given.items():
        if not (callable(factor) or (isinstance(factor, Varying) and not factor.by_trajectory)):
            raise TypeError(f"{name} must be a function of time or a per_step array; got {factor!r:.60}")
    return Covariance((Part(_Factorized(given)),))
