"""The slow path: a function is called in Python, and its Jacobian is taken by differences."""

import ctypes
import functools

import numpy as np

from fastest.core import differences
from fastest.kernels.nonlinear.interpreter import CALLBACK
from fastest.tracing.function import UserFunction


def _memory(address: int, rows: int, columns: int = 1) -> np.ndarray:
    return np.ndarray((rows, columns), float, memoryview((ctypes.c_double * (rows * columns)).from_address(address)))


class Callback:
    """A kernel calls it by its `address`. An error cannot pass through that: it is kept, and later results are NaN.

    `typical` holds a size for each entry of x, which is used where the entry is smaller.
    """

    def __init__(self, user: UserFunction, inputs: int, typical: np.ndarray) -> None:
        self.user, self.inputs, self.typical = user, inputs, typical
        self.error: BaseException | None = None
        self._entry = CALLBACK(self._answer)
        self.address = ctypes.cast(self._entry, ctypes.c_void_p).value or 0

    def __call__(self, X: np.ndarray, t: np.ndarray, u: np.ndarray, derive: bool) -> np.ndarray:
        """The function of each column of X; or, to `derive`, that of its one column and then the Jacobian."""
        user, when = self.user, (t[0, 0], u[:, 0])
        out = np.full((user.rows, 1 + user.columns if derive else X.shape[1]), np.nan)
        if np.isfinite(X).all():
            for j, x in enumerate(X.T):
                out[:, j] = self._value(x, when)
            if derive and user.jacobian is not None:
                out[:, 1:] = user.slope(X[:, 0], *when)
            elif derive and np.isfinite(out[:, 0]).all():
                near = functools.partial(self._value, when=when, is_trial=True)
                out[:, 1:] = differences.jacobian(near, X[:, 0], out[:, 0], self.typical)
        return out

    def _answer(self, x_at: int, t_at: int, u_at: int, out_at: int, columns: int, derive: int) -> None:
        try:
            if self.error is None:
                given = _memory(x_at, self.user.columns, columns), _memory(t_at, 1), _memory(u_at, self.inputs)
                found = self(*given, bool(derive))
                _memory(out_at, *found.shape)[...] = found
        except BaseException as error:
            self.error = error

    def _value(self, x: np.ndarray, when: tuple[float, np.ndarray], is_trial: bool = False) -> np.ndarray:
        """An overflow is divergence. A point that only a difference needs may lie outside the domain."""
        try:
            return self.user.value(x, *when)
        except ValueError as error:
            if is_trial or isinstance(error.__cause__, ArithmeticError):
                return np.full(self.user.rows, np.nan)
            raise
