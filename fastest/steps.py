"""The parts of a Kalman filter, for the step of a `Recursion`. They also work on ordinary arrays.

x is a number or a vector of n. P and Q are n by n and R is m by m, and a number multiplies the identity. Only the lower
triangle of a covariance is read. If anything is complex, all noises are proper.
"""

from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, Shape, Values, numbers
from fastest.kernels.base.matrix import Matrix, Small, observed, symmetric
from fastest.kernels.linear.project import move_cov, read_cov
from fastest.kernels.steps import kalman
from fastest.tracing import linearize as _linearize
from fastest.tracing.tape import current
from fastest.tracing.tracers import Operation, as_array, captured, from_operands, operands

__all__ = ["linearize", "predict", "update"]


class Prediction(NamedTuple):
    x: Values
    P: Values


class Update(NamedTuple):
    x: Values
    P: Values
    innovation: Values
    S: Values
    gain: Values
    loglik: Values
    nis: Values


def _array(name: str, value: Numbers) -> np.ndarray:
    """Of floats or complex numbers; in a trace, of objects."""
    return numbers(name, value) if current.get() is None else 1.0 * as_array(np.atleast_1d(np.array(value, object)))


def _shape(value: Numbers) -> Shape:
    return np.array(value, object).shape


def _vector(name: str, value: Numbers, size: int | None = None) -> np.ndarray:
    if len(shape := _shape(value)) > 1 or size not in (None, np.prod(shape)):
        raise ValueError(f"{name} must be a number or a vector{f' of {size}' * bool(size)}; got shape {shape}")
    return _array(name, value).reshape(-1, 1)


def _matrix(name: str, value: Numbers, rows: int, columns: int) -> np.ndarray:
    if (shape := _shape(value)) == (rows, columns) or (rows == 1 and shape == (columns,)):
        return _array(name, value).reshape(rows, columns)
    if shape or rows != columns:
        hint = "; for a diagonal matrix use np.diag" * (shape == (rows,) == (columns,))
        raise ValueError(f"{name} must have shape {(rows, columns)}; got {shape or 'a number'}{hint}")
    return np.diag(_array(name, value).reshape(1).repeat(rows))


def _real(A: np.ndarray, is_complex: bool, is_vector: bool = False) -> Matrix:
    """For the kernels' algebra. A complex matrix becomes the real one that acts on real over imaginary parts."""
    if is_complex:
        A = np.vstack([A.real, A.imag]) if is_vector else np.block([[A.real, -A.imag], [A.imag, A.real]])
    return (A if current.get() is None else np.frompyfunc(captured, 1, 1)(operands(A)[0])).view(Small)


def _covariance(C: np.ndarray, is_complex: bool) -> Matrix:
    """That of the two parts of a proper variable is half the real form of its own."""
    return symmetric(_real((np.tril(C) + np.tril(C, -1).conj().T) / 2 if is_complex else C, is_complex))


def _shaped(A: Matrix, shape: Shape, is_complex: bool = False) -> Values:
    """The inverse of `_real`."""
    array = np.array(A) if current.get() is None else from_operands(A, np.float64)
    if is_complex:
        rows, columns = len(array) // 2, max(array.shape[1] // 2, 1)
        array = array[:rows, :columns] + 1j * array[rows:, :columns]
    return array.reshape(shape)[()]


def _shaped_covariance(C: Matrix, shape: Shape, is_complex: bool) -> Values:
    """That of a number is real."""
    if not is_complex:
        return _shaped(C, shape * 2)
    return 2 * _shaped(C, shape * 2, True) if shape else 2 * _shaped(C[:1, :1], ())


@np.errstate(all="ignore")
def predict(x: Numbers, P: Numbers, F: Numbers, Q: Numbers) -> Prediction:
    """F x and F P Fᵀ + Q.

    >>> x, P = fe.steps.predict(1.0, 2.0, F=0.5, Q=1.0)
    >>> print(x, P)
    0.5 1.5
    """
    shape, n = _shape(x), len(mean := _vector("x", x))
    given = mean, _matrix("F", F, n, n), _matrix("P", P, n, n), _matrix("Q", Q, n, n)
    is_complex = any(map(np.iscomplexobj, given))
    A, covariances = _real(given[1], is_complex), [_covariance(C, is_complex) for C in given[2:]]
    moved = A @ _real(mean, is_complex, is_vector=True)
    return Prediction(
        _shaped(moved, shape, is_complex), _shaped_covariance(move_cov(A, *covariances), shape, is_complex)
    )


@np.errstate(all="ignore")
def update(x: Numbers, P: Numbers, y: Numbers, H: Numbers, R: Numbers, *, expected: Numbers = None) -> Update:
    """The estimate after the observation y = H x + noise, whose NaN entries are skipped.

    `expected` stands in for H x, as h(x) does in an extended filter. The `innovation` is NaN where y is, and `S` is its
    covariance. `loglik` and `nis`, the normalised innovation squared, are over the entries that are observed. If their
    `S` is not positive semidefinite, those two and x are NaN.

    >>> now = fe.steps.update(0.0, 1.0, y=2.0, H=1.0, R=1.0)
    >>> print(now.x, now.P, now.nis)
    1.0 0.5 2.0
    """
    states, sensors, mean, reading = _shape(x), _shape(y), _vector("x", x), _vector("y", y)
    n, m = len(mean), len(reading)
    C = _vector("H", H, m) if n == 1 and len(_shape(H)) == 1 else _matrix("H", H, m, n)
    innovation = reading - (C @ mean if expected is None else _vector("expected", expected, m))
    given = mean, innovation, C, _matrix("P", P, n, n), _matrix("R", R, m, m)
    if is_complex := any(map(np.iscomplexobj, given)):
        reading = np.where(np.isnan(reading), complex(np.nan, np.nan), 0j)
    mean, nu, reading = (_real(a, is_complex, is_vector=True) for a in (mean, innovation, reading))
    C, (P, R) = _real(C, is_complex), (_covariance(A, is_complex) for A in given[3:])
    new = kalman.update(mean, P, nu, observed(reading), C, R)
    return Update(
        _shaped(new.x, states, is_complex),
        _shaped_covariance(new.P, states, is_complex),
        innovation.reshape(sensors)[()],
        _shaped_covariance(read_cov(C, P, R), sensors, is_complex),
        _shaped(new.gain, states + sensors, is_complex),
        _shaped(new.loglik, ()),
        _shaped(new.nis, ()) / (1 + is_complex),
    )


def linearize(f: Operation, x: Numbers) -> tuple[Values, Values]:
    """f(x), and its Jacobian, which has the axes of f(x) and then those of x. f is a real function in plain NumPy.

    >>> fe.steps.linearize(lambda x: [x[0] * x[1], x[1]], [2.0, 3.0])
    (array([6., 3.]), array([[3., 2.],
           [0., 1.]]))
    """
    if not callable(f):
        raise TypeError(f"f must be a function of x; got {f!r:.60}")
    return _linearize.at_once(f, x) if (tape := current.get()) is None else _linearize.traced(tape, f, x)
