"""The result of every estimator."""

from typing import Any

import numpy as np


def compact(array: np.ndarray) -> np.ndarray:
    """A broadcast view with its repeated axes cut to length 1."""
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)] if array.ndim else array


class Estimate:
    """Estimates with their errors.

    `mean` is (..., rows, n) and `cov` is (..., rows, n, n); a scalar model has no n axes. `cov` is None
    after `cov=False`, and a read-only broadcast view where trajectories share it. `pseudo_cov` is E[e eᵀ]
    of the error e, for complex models. `steps` holds the step that each row estimates.
    """

    __slots__ = ("_labels", "_scalar", "cov", "mean", "pseudo_cov", "steps")

    def __init__(
        self, mean: Any, cov: Any, steps: Any, scalar: bool, pseudo_cov: Any = None, labels: Any = None
    ) -> None:
        self.mean = mean
        self.cov = cov
        self.steps = steps
        self.pseudo_cov = pseudo_cov
        self._scalar = scalar  # whether the n axes are left out
        self._labels = labels  # the pandas index of the data, by step

    @property
    def var(self) -> Any:
        """The error variances, real and shaped like `mean`."""
        if self.cov is None:
            return None
        return (self.cov if self._scalar else np.diagonal(self.cov, axis1=-2, axis2=-1)).real

    @property
    def std(self) -> Any:
        """The standard deviations of the errors, shaped like `mean`."""
        if (var := self.var) is None:
            return None
        std = np.sqrt(compact(var))
        return std if std.shape == var.shape else np.broadcast_to(std, var.shape)

    def __repr__(self) -> str:
        cov = None if self.cov is None else f"<array of shape {np.shape(self.cov)}>"
        return f"Estimate(mean=<array of shape {np.shape(self.mean)}>, cov={cov})"
