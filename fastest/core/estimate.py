"""The result of every estimator."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastest.core.arguments import Shape, Values
from fastest.core.pickles import Contents, stored

if TYPE_CHECKING:
    from pandas import DataFrame

    from fastest.core.axes import Axes
    from fastest.core.labels import Labels


def compact(array: np.ndarray) -> np.ndarray:
    """A broadcast view with its repeated axes cut to length 1."""
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)] if array.ndim else array


class Trajectory(NamedTuple):
    """The layout of an estimate of one trajectory, for a table or a figure."""

    rows: int
    size: int
    scalar: bool
    labels: "Labels"

    def table(self, array: Values) -> np.ndarray:
        """(rows, size), from an array shaped like the mean. A stream's estimate has no axis of rows."""
        return np.reshape(array, (self.rows, self.size))


@stored("estimate")
class Estimate:
    """Estimates with their errors.

    `mean` is (..., rows, n) and `cov` is (..., rows, n, n); a scalar model has no n axes. `cov` is None
    after `cov=False`, and a read-only broadcast view where trajectories share it. `pseudo_cov` is E[e eᵀ]
    of the error e, for complex models. `steps` holds the step that each row estimates.
    """

    __slots__ = ("_labels", "_scalar", "cov", "mean", "pseudo_cov", "steps")

    def __init__(
        self, mean: Values, cov: Values, steps: Values, scalar: bool, pseudo_cov: Values = None, labels: "Labels" = None
    ) -> None:
        self.mean = mean
        self.cov = cov
        self.steps = steps
        self.pseudo_cov = pseudo_cov
        self._scalar = scalar  # whether the n axes are left out
        self._labels = labels  # the pandas index of the data, by step

    def _stored(self) -> Contents:
        return {name.lstrip("_"): getattr(self, name) for name in Estimate.__slots__}

    @property
    def var(self) -> Values:
        """The error variances, real and shaped like `mean`."""
        if self.cov is None:
            return None
        return (self.cov if self._scalar else np.diagonal(self.cov, axis1=-2, axis2=-1)).real

    @property
    def std(self) -> Values:
        """The standard deviations of the errors, shaped like `mean`."""
        if (var := self.var) is None:
            return None
        std = np.sqrt(compact(var))
        return std if std.shape == var.shape else np.broadcast_to(std, var.shape)

    def to_frame(self) -> "DataFrame":
        """One trajectory as a pandas table with the columns `mean` and `std`, and under each the components.

        It has the index of the data, which a forecast continues if it is regular. Otherwise it has the steps.

        >>> model = fe.StateSpace(F=1.0, H=1.0, Q=0.0, R=2.0, P0=2.0)
        >>> model.filter([4.0]).to_frame().to_dict()
        {'mean': {0: 2.0}, 'std': {0: 1.0}}
        """
        from fastest.core.frames import estimate_frame

        return estimate_frame(self, self._one("to_frame"))

    def plot(self, ax: "Axes" = None, *, component: int | None = None) -> "Axes":
        """Draw one trajectory's mean with its 95% band: every component, or the one given.

        A complex estimate is drawn as its two parts. It draws on the Matplotlib axes `ax`, or on new ones, and
        returns them.
        """
        from fastest.core.plots import plot_estimate

        return plot_estimate(self, self._one("plot"), ax, component)

    def _one(self, method: str) -> Trajectory:
        shape = np.shape(self.mean)
        lead = shape[: len(shape) - np.ndim(self.steps) - (not self._scalar)]
        if math.prod(lead) != 1:
            raise ValueError(f"{method} needs one trajectory; got {math.prod(lead):,}. Estimate from y[i] alone")
        return Trajectory(np.size(self.steps), 1 if self._scalar else shape[-1], self._scalar, self._labels)

    def __repr__(self) -> str:
        cov = None if self.cov is None else f"<array of shape {np.shape(self.cov)}>"
        return f"Estimate(mean=<array of shape {np.shape(self.mean)}>, cov={cov})"


def leading(whole: Estimate, axis: Shape) -> Estimate:
    """The first components of an estimate, without the pseudo-covariance."""
    mean, cov = whole.mean, whole.cov
    if not whole._scalar and mean.shape[-1:] != axis:
        first = slice(axis[0]) if axis else 0
        mean = mean[..., first]
        cov = None if cov is None else cov[..., first, first] if axis else cov[..., 0, 0].real
    return Estimate(mean, cov, whole.steps, not axis, None, whole._labels)
