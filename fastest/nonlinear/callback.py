"""The slow path: the kernels call a function in Python, and its Jacobian is taken by differences."""

import ctypes

import numpy as np

from fastest.kernels.base.matrix import EPSILON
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
                with np.errstate(all="ignore"):
                    for j in range(user.columns):
                        out[:, 1 + j] = self._difference(X[:, 0], when, out[:, 0], j)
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

    def _difference(self, x: np.ndarray, when: tuple[float, np.ndarray], middle: np.ndarray, j: int) -> np.ndarray:
        """Central differences, with a step that shrinks until two of them agree or rounding takes over."""
        step, before = 1e-4 * max(abs(x[j]), self.typical[j]), np.full(len(middle), np.nan)
        best, settled = before, np.zeros(len(middle), bool)
        for _ in range(14):
            right, left = x.copy(), x.copy()
            right[j] += step
            left[j] -= step
            rise, fall = self._value(right, when, True) - middle, middle - self._value(left, when, True)
            one_sided = np.where(np.isnan(rise), fall, rise)  # at the edge of the domain
            slope = np.where(np.isnan(rise + fall), 2 * one_sided, rise + fall) / (right[j] - left[j])
            rounding, gain = 100 * EPSILON * abs(middle) / step, slope - before
            peaked = abs(rise - fall) > 0.01 * abs(middle) + step * abs(slope)  # the step has jumped over something
            agree = (abs(gain) <= 1e-5 * abs(slope) + rounding) & ~peaked
            best = np.where(settled, best, np.where(agree, slope + gain / 63, slope))  # the error falls as step²
            settled |= agree
            step, before = step / 8, slope
            if settled.all() or step < 1e4 * EPSILON * abs(x[j]):
                break
        return best
