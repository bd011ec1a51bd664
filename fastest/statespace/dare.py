"""The discrete algebraic Riccati equation of control, solved as the steady state of its dual filter."""

import math
import warnings

import numpy as np

from fastest.core import complexes, memory
from fastest.core.arguments import Numbers, Shape, finite
from fastest.core.errors import EstimationError
from fastest.core.parameters import first_of
from fastest.kernels.base.path import mapped, select
from fastest.kernels.linear.definite import ROUNDING
from fastest.kernels.linear.form import Form
from fastest.linear.limit import limit
from fastest.statespace import hidden


def _matrices(name: str, array: np.ndarray, rows: int, columns: int, why: str) -> np.ndarray:
    if array.ndim == 0 and (rows == columns or not array):
        return array * np.eye(rows, columns)
    if array.shape == (rows,) and columns == 1:
        return array[:, None]
    if array.shape[-2:] != (rows, columns):
        raise ValueError(f"{name} must have shape (..., {rows}, {columns}) {why}; got {array.shape or 'a number'}")
    return array


def _hermitian(name: str, X: np.ndarray) -> np.ndarray:
    mirror = X.conj().mT
    if (mirror == X).all():
        return X
    size = np.sqrt(abs(np.diagonal(X, axis1=-2, axis2=-1)))[..., None]
    if (abs(X / 2 - mirror / 2) > ROUNDING * np.maximum(size * size.mT, abs(X))).any():
        raise ValueError(f"{name} must be {'Hermitian' if X.dtype.kind == 'c' else 'symmetric'}, and is not")
    return X / 2 + mirror / 2


def _spread(weights: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """Give the states that have no weight that of the nearest ones coupled to them."""
    for _ in range(weights.shape[-2]):
        if weights.all():
            break
        weights = np.where(weights > 0, weights, coupling**2 @ weights)
    return weights


def _guess(form: Form) -> np.ndarray:
    """A diagonal start in the units of the solution: the cost of a state, or else the cost of steering it."""
    q, r = (abs(np.diagonal(a, axis1=-2, axis2=-1))[..., None] for a in (form.Q, form.D))
    with np.errstate(all="ignore"):
        cost = _spread(q, form.F)
        if not cost.all():
            reach = _spread(form.C.mT**2 @ np.where(r > 0, 1 / r, 0.0), form.F.mT)
            cost = np.where(cost > 0, cost, np.where(reach > 0, 1 / reach, 0.0))
        return cost * np.eye(cost.shape[-2])


def _from_schur(form: Form) -> np.ndarray | None:
    """One system for which the guess was too poor, from SciPy's answer, which is then refined and checked."""
    from scipy.linalg import solve_discrete_are

    F, C, Q, D, W = (table[0, 0] for table in form[:5])
    try:
        with warnings.catch_warnings(action="ignore"):
            start = solve_discrete_are(F.T, C.T, Q, D, s=W)
    except ValueError:
        return None
    X, settled, stable = limit(form, start[None, None])
    return X[0] if settled & stable else None


def _plainly_unsolvable(form: Form) -> bool:
    """Of the first system: a mode that lasts cannot be steered, or one on the unit circle costs nothing."""
    F, C, Q, _, W = map(first_of, form[:5])
    free = hidden.lasting_modes(F.T, np.vstack([Q, W.T]))
    return bool(hidden.lasting_modes(F, C)) or any(abs(mode.value) < 1 + hidden.ON_CIRCLE for mode in free)


def _no_solution(system: int, lead: Shape) -> EstimationError:
    which = f" for system [{', '.join(map(str, np.unravel_index(system, lead)))}]" * bool(lead)
    return EstimationError(
        f"there is no stabilising solution{which}: B cannot steer an unstable mode of A, Q puts no cost on "
        "a mode on the unit circle, or R + Bᴴ X B is singular"
    )


def dare(A: Numbers, B: Numbers, Q: Numbers, R: Numbers, S: Numbers = None) -> np.ndarray:
    """The stabilising solution of X = Aᴴ X A - (Aᴴ X B + S) (R + Bᴴ X B)⁻¹ (Aᴴ X B + S)ᴴ + Q.

    `A` and `Q` are (..., n, n), `B` and `S` (..., n, p), `R` (..., p, p), and the leading axes broadcast.
    A number multiplies the identity, and a 1-D `B` is one column. `A` and `R` may be singular.
    It raises `EstimationError` if a system has no stabilising solution.

    >>> fe.dare([[0, 2], [0, 0]], [[0], [1]], np.eye(2), 1)
    array([[1., 0.],
           [0., 5.]])
    """
    A, B, Q, R, S = map(finite, "ABQRS", (A, B, Q, R, 0.0 if S is None else S))
    n = A.shape[-1] if A.ndim else 1
    p = B.shape[-1] if B.ndim > 1 else 1 if B.ndim else n
    if not n or not p:
        raise ValueError(f"A and B must each have at least one column; got shapes {A.shape} and {B.shape}")
    A, B = _matrices("A", A, n, n, "to be square"), _matrices("B", B, n, p, "to match A")
    Q, R = _matrices("Q", Q, n, n, "to match A"), _matrices("R", R, p, p, "to match B")
    form = Form(A.conj().mT, B.conj().mT, _hermitian("Q", Q), _hermitian("R", R), _matrices("S", S, n, p, "to match B"))
    try:
        lead = np.broadcast_shapes(*[a.shape[:-2] for a in form[:5]])
    except ValueError:
        shapes = ", ".join(str(a.shape[:-2]) for a in form[:5])
        raise ValueError(f"the leading axes of A, B, Q, R and S must broadcast; got {shapes}") from None
    count, is_complex = math.prod(lead), any(a.dtype.kind == "c" for a in form[:5])
    memory.require(32 * count * ((n + p) * (1 + is_complex)) ** 2, "dare", "solve fewer systems at a time")
    form = mapped(complexes.lower_map, form) if is_complex else form
    form = mapped(lambda a: np.broadcast_to(a, (*lead, *a.shape[-2:])).reshape(count, 1, *a.shape[-2:]), form)
    if count and _plainly_unsolvable(form):
        raise _no_solution(0, lead)
    X, settled, stable = limit(form, _guess(form))
    for i in np.flatnonzero(~(settled & stable)):
        if (solution := _from_schur(select(form, slice(i, i + 1)))) is None:
            raise _no_solution(int(i), lead)
        X[i] = solution
    return (complexes.raise_map(X)[0] if is_complex else X).reshape(*lead, n, n)
