"""The result of every estimator."""

import math
from typing import Any

import numpy as np

from fastest import extras
from fastest.arguments import integer
from fastest.axes import BAND, checked_axes, is_fixed_point, positions
from fastest.labels import of_steps


def compact(array: np.ndarray) -> np.ndarray:
    """A broadcast view with its repeated axes cut to length 1."""
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)] if array.ndim else array


def _draw(ax: Any, x: np.ndarray, mean: np.ndarray, variance: np.ndarray | None, label: str | None) -> None:
    if variance is not None:  # where it is still infinite, the mean says nothing
        mean = np.where(np.isfinite(variance), mean, np.nan)
    (line,) = ax.plot(x, mean, label=label, marker="o" if len(x) == 1 else None)
    if variance is not None:
        margin = BAND * np.sqrt(variance.clip(0))
        ax.fill_between(x, mean - margin, mean + margin, color=line.get_color(), alpha=0.25, linewidth=0)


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
        return None if self.cov is None else self._diagonal(self.cov)

    @property
    def std(self) -> Any:
        """The standard deviations of the errors, shaped like `mean`."""
        if (var := self.var) is None:
            return None
        std = np.sqrt(compact(var))
        return std if std.shape == var.shape else np.broadcast_to(std, var.shape)

    def to_frame(self) -> Any:
        """One trajectory as a pandas table with the columns `mean` and `std`, and under each the components.

        It has the index of the data, which a forecast continues if it is regular. Otherwise it has the steps.

        >>> model = fe.StateSpace(F=1.0, H=1.0, Q=0.0, R=2.0, P0=2.0)
        >>> model.filter([4.0]).to_frame().to_dict()
        {'mean': {0: 2.0}, 'std': {0: 1.0}}
        """
        pandas = extras.require("pandas", "to_frame")
        arrays = {"mean": self.mean, "std": self.std}
        tables = {name: self._table(array, "to_frame") for name, array in arrays.items() if array is not None}
        index = of_steps(self._labels, np.atleast_1d(self.steps))
        if self._scalar:
            return pandas.DataFrame({name: table[:, 0] for name, table in tables.items()}, index)
        columns = {(name, j): column for name, table in tables.items() for j, column in enumerate(table.T)}
        return pandas.DataFrame(columns, index).rename_axis(columns=[None, "component"])

    def plot(self, ax: Any = None, *, component: int | None = None) -> Any:
        """Draw one trajectory's mean with its 95% band: every component, or the one given.

        A complex estimate is drawn as its two parts. It draws on the Matplotlib axes `ax`, or on new ones, and
        returns them.
        """
        mean = self._table(self.mean, "plot")
        n = mean.shape[1]
        components = range(n) if component is None else [integer("component", component, most=n - 1)]
        (ax,) = checked_axes(ax)
        x, x_label = self._abscissa()
        for j in components:
            for part, values, variance in self._parts(mean):
                label = ", ".join(filter(None, [f"component {j}" * (n > 1), part])) or None
                _draw(ax, x, values[:, j], None if variance is None else variance[:, j], label)
        if x.dtype.kind in "MO":
            dates = extras.require("matplotlib.dates", "plotting")
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator(), ax.xaxis.units))
        ax.set_xlabel(x_label)
        if n > 1 or mean.dtype.kind == "c":
            ax.legend(fontsize="small")
        return ax

    def _table(self, array: Any, method: str) -> np.ndarray:
        """(rows, n), from an array shaped like the mean. A stream's estimate has no axis of rows."""
        shape = np.shape(self.mean)
        lead = shape[: len(shape) - np.ndim(self.steps) - (not self._scalar)]
        if math.prod(lead) != 1:
            raise ValueError(f"{method} needs one trajectory; got {math.prod(lead):,}. Estimate from y[i] alone")
        return np.reshape(array, (np.size(self.steps), 1 if self._scalar else shape[-1]))

    def _parts(self, mean: np.ndarray) -> list[tuple[str, np.ndarray, np.ndarray | None]]:
        """The name, values and error variances of each real part of the mean."""
        var = None if self.cov is None else self._table(self.var, "plot")
        if mean.dtype.kind != "c":
            return [("", mean, var)]
        real = imaginary = var  # all that is known without a pseudo-covariance is that neither part has more
        if var is not None and self.pseudo_cov is not None:
            pseudo = self._table(self._diagonal(self.pseudo_cov), "plot")
            with np.errstate(invalid="ignore"):
                real, imaginary = (var + pseudo) / 2, (var - pseudo) / 2
        return [("real part", mean.real, real), ("imaginary part", mean.imag, imaginary)]

    def _abscissa(self) -> tuple[Any, str]:
        """Where the rows are drawn, and what to call that axis."""
        steps = np.atleast_1d(self.steps)
        x, name = positions(steps), "step"
        if self._labels is not None:
            index = of_steps(self._labels, x)
            index = index.to_timestamp() if index.inferred_type == "period" else index
            if index.dtype.kind in "iufM" or index.inferred_type == "date":
                x, name = index.to_numpy(), "" if index.name is None else str(index.name)
        return x, f"last {name or 'step'} observed" if is_fixed_point(steps) else name

    def _diagonal(self, matrices: Any) -> Any:
        return (matrices if self._scalar else np.diagonal(matrices, axis1=-2, axis2=-1)).real

    def __repr__(self) -> str:
        cov = None if self.cov is None else f"<array of shape {np.shape(self.cov)}>"
        return f"Estimate(mean=<array of shape {np.shape(self.mean)}>, cov={cov})"
