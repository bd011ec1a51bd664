"""The slow path: the kernels call a function in Python, and its Jacobian is taken by differences."""

import ctypes
import functools

import numpy as np

from fastest.core import differences
from fastest.kernels.nonlinear.interpreter import CALLBACK
from fastest.tracing.function import UserFunction


def _memory(address: int, rows: int, columns: int = 1) -> np.ndarray:
    return np.ndarray((rows, columns), float, memoryview((ctypes.c_double * (rows * columns)).from_address(address)))


class Callback:
    """An error cannot pass through a kernel. It is kept, and from then on all results are NaN.

    `typical` holds a size for each entry of x, which is used where the entry is smaller.
    """

    def __init__(self, user: UserFunction, inputs: int, typical: np.ndarray) -> None:
        self.user, self.inputs, self.typical = user, inputs, typical
        self.error: BaseException | None = None
        self._entry = CALLBACK(self._answer)
        self.address = ctypes.cast(self._entry, ctypes.c_void_p).value or 0

    def _answer(self, x_at: int, t_at: int, u_at: int, out_at: int, columns: int, derive: int) -> None:
        try:
            user, X = self.user, _memory(x_at, self.user.columns, columns)
            if self.error is not None or not np.isfinite(X).all():
                return
            when = _memory(t_at, 1)[0, 0], _memory(u_at, self.inputs)[:, 0]
            out = _memory(out_at, user.rows, 1 + user.columns if derive else columns)
            for j, x in enumerate(X.T):
                out[:, j] = self._value(x, when)
            if derive and user.jacobian is not None:
                out[:, 1:] = user.slope(X[:, 0], *when)
            elif derive and np.isfinite(out[:, 0]).all():
                near = functools.partial(self._value, when=when, is_trial=True)
                out[:, 1:] = differences.jacobian(near, X[:, 0], out[:, 0], self.typical)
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
