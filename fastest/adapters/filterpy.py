"""Models of filterpy. Its x and P come before a prediction, so they are one step behind our prior."""

import numpy as np

from fastest.adapters.recognise import Foreign, require_filter
from fastest.core.arguments import finite
from fastest.core.errors import warn
from fastest.statespace.model import StateSpace


def from_filterpy(kf: Foreign) -> StateSpace:
    """The `StateSpace` of a `filterpy.kalman.KalmanFilter` that runs `predict()` then `update()` from where it is.

    With `kf.B`, u[k] is the input of the `predict` that follows update k. The first `predict` has none.

    >>> from filterpy.kalman import KalmanFilter
    >>> kf = KalmanFilter(dim_x=1, dim_z=1)
    >>> kf.H = np.array([[1.0]])
    >>> fe.from_filterpy(kf).filter([3.0]).mean
    array([[2.]])
    """
    require_filter(kf, "filterpy")
    if kf.alpha != 1:
        raise ValueError(f"kf.alpha must be 1, since a fading memory is the filter of no model; got {kf.alpha}")
    if np.any(kf.M):
        raise ValueError("kf.M must be zero: update_correlated cannot be converted")
    n, m = kf.dim_x, kf.dim_z

    def read(name: str, rows: int, columns: int, number: np.ndarray | None = None) -> np.ndarray:
        """`number` is the matrix that filterpy's arithmetic makes of a 1."""
        array = finite(f"kf.{name}", getattr(kf, name))
        if not array.ndim and number is not None:
            return array * number
        if array.shape != (rows, columns) and not (1 in (rows, columns) and array.size == rows * columns):
            raise ValueError(f"kf.{name} must have shape {(rows, columns)}; got {array.shape or 'a number'}")
        return array.reshape(rows, columns)

    F, Q = read("F", n, n, np.eye(n)), read("Q", n, n, np.ones((n, n)))
    if n > 1 and not isinstance(kf.Q, np.ndarray | list | tuple) and kf.Q:
        warn(
            f"filterpy has two readings of kf.Q = {kf.Q}: predict adds it to every entry of P, as this model does, "
            f"but batch_filter takes {kf.Q} * np.eye({n}). Set kf.Q to the matrix that you mean"
        )
    x0, P0 = F @ read("x", n, 1)[:, 0], F @ read("P", n, n, np.eye(n)) @ F.T + Q
    B = None if not np.any(kf.B) else kf.B if np.ndim(kf.B) else kf.B * np.eye(n)
    return StateSpace(F, read("H", m, n), Q, read("R", m, m), x0=x0, P0=P0, B=B)
