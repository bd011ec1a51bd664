"""One step of the Kalman filter, in place, from Python or from inside your own `numba.njit` function.

`x` is (n,) and `P` is (n, n), both writeable float64 arrays. A number as `F`, `Q`, `H` or `R` multiplies the
identity. A call that raises leaves `x` and `P` as they were.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core.errors import TypingError
from numba.extending import overload, register_jitable

from fastest.core.arguments import Numbers, numbers, real
from fastest.core.errors import EstimationError
from fastest.kernels.linear import inplace

__all__ = ["predict", "update"]


class _ShapeError(ValueError):
    """Compiled code passes the parts of the message, because it is slow to compile the formatting of one."""

    def __str__(self) -> str:
        name, rows, columns, *given = self.args
        got = tuple(size for size in given if size >= 0) or "a number"
        return f"{name} must have shape {(rows, columns)} to match x{' and y' * (name in 'HR')}; got {got}"


def _shape(A: Numbers) -> tuple[int, ...]:
    """The two axes of a matrix, with -1 for those that it lacks."""
    return (-1, -1, *np.shape(A))[-2:]


@overload(_shape, strict=False)
def _compiled_shape(A: Numbers) -> Callable[..., object]:
    ndim = getattr(A, "ndim", 0)
    return (lambda A: (-1, -1), lambda A: (-1, len(A)), lambda A: A.shape)[ndim]


@register_jitable
def _require(name: str, shape: tuple[int, ...], rows: int, columns: int) -> None:
    is_number, is_row = shape[1] < 0, shape[0] < 0
    if not (rows == columns if is_number else (1 if is_row else shape[0], shape[1]) == (rows, columns)):
        raise _ShapeError(name, rows, columns, shape[0], shape[1])


@register_jitable
def _raise_for(status: int) -> None:
    if status == inplace.NOT_FINITE:
        raise EstimationError("the step overflows, or an argument holds an infinity, or a NaN outside y")
    if status == inplace.INDEFINITE:
        raise EstimationError("an innovation variance is negative: P and R must be positive semidefinite")


def _predict(x: Numbers, P: Numbers, F: Numbers, Q: Numbers) -> None:
    n = len(x)
    _require("P", P.shape, n, n)
    _require("F", _shape(F), n, n)
    _require("Q", _shape(Q), n, n)
    _raise_for(inplace.predict(x, P, F, Q))


def _update(x: Numbers, P: Numbers, y: Numbers, H: Numbers, R: Numbers) -> float:
    n, m = len(x), abs(_shape(y)[1])
    _require("P", P.shape, n, n)
    _require("H", _shape(H), m, n)
    _require("R", _shape(R), m, m)
    status, loglik = inplace.update(x, P, y, H, R, m)
    _raise_for(status)
    return loglik


def _unfit_state(name: str, ndim: int, got: object) -> str:
    return f"{name} must be a writeable {ndim}-D float64 array, since it is changed in place; got {got}"


def _unfit_matrix(name: str, got: object) -> str:
    return f"{name} must be a real number or a real {'vector' if name == 'y' else 'matrix'}; got {got}"


def _from_python(x: Numbers, P: Numbers, **matrices: Numbers) -> list[Any]:
    for ndim, (name, a) in enumerate({"x": x, "P": P}.items(), 1):
        if type(a) is not np.ndarray:
            raise TypeError(_unfit_state(name, ndim, type(a).__name__))
        if a.dtype != np.float64 or a.ndim != ndim or not a.flags.writeable or not a.flags.aligned:
            raise TypeError(_unfit_state(name, ndim, f"{'read-only ' * (not a.flags.writeable)}{a.dtype} {a.shape}"))
    arguments = [x, P]
    for name, value in matrices.items():
        if value is None:
            raise TypeError(_unfit_matrix(name, None))
        array = real(name, numbers(name, value))
        if array.ndim > 2 - (name == "y"):
            raise ValueError(_unfit_matrix(name, f"shape {array.shape}"))
        arguments.append(np.array(array, order="C") if array.ndim else float(array))
    return arguments


def _check_types(x: Numbers, P: Numbers, **matrices: Numbers) -> None:
    for ndim, (name, a) in enumerate({"x": x, "P": P}.items(), 1):
        if not (isinstance(a, types.Array) and a.dtype == types.float64 and a.ndim == ndim and a.mutable):
            raise TypingError(_unfit_state(name, ndim, a))
    for name, a in matrices.items():
        is_array = isinstance(a, types.Array) and 1 <= a.ndim <= 2 - (name == "y")
        if not isinstance(a.dtype if is_array else a, types.Float | types.Integer):
            raise TypingError(_unfit_matrix(name, a))


def predict(x: np.ndarray, P: np.ndarray, F: Numbers, Q: Numbers) -> None:
    """x ← F x and P ← F P Fᵀ + Q, with `F` and `Q` (n, n).

    >>> x, P = np.array([1.0]), np.array([[1.0]])
    >>> fe.jit.predict(x, P, 2.0, 0.5)
    >>> x, P
    (array([2.]), array([[4.5]]))
    """
    _predict(*_from_python(x, P, F=F, Q=Q))


def update(x: np.ndarray, P: np.ndarray, y: Numbers, H: Numbers, R: Numbers) -> float:
    """Take in y = H x + v, with `y` (m,), `H` (m, n) and `R` = Cov(v) (m, m). Returns its log-likelihood.

    NaN in `y` is a gap. With one sensor, `y` may be a number and `H` one row.

    >>> x, P = np.array([0.0]), np.array([[1.0]])
    >>> round(fe.jit.update(x, P, 2.0, 1.0, 1.0), 4), x, P
    (-2.2655, array([1.]), array([[0.5]]))
    """
    return _update(*_from_python(x, P, y=y, H=H, R=R))


@overload(predict, strict=False)
def _compiled_predict(x: Numbers, P: Numbers, F: Numbers, Q: Numbers) -> Callable[..., object]:
    _check_types(x, P, F=F, Q=Q)
    return _predict


@overload(update, strict=False)
def _compiled_update(x: Numbers, P: Numbers, y: Numbers, H: Numbers, R: Numbers) -> Callable[..., object]:
    _check_types(x, P, y=y, H=H, R=R)
    return _update
