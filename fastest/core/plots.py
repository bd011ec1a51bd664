"""An estimate as a figure."""

import numpy as np

from fastest.core import extras
from fastest.core.arguments import integer
from fastest.core.axes import BAND, Axes, checked_axes, is_fixed_point, positions
from fastest.core.estimate import Estimate, Trajectory
from fastest.core.labels import Labels, of_steps


def _draw(ax: Axes, x: np.ndarray, mean: np.ndarray, variance: np.ndarray | None, label: str | None) -> None:
    if variance is not None:  # where it is still infinite, the mean says nothing
        mean = np.where(np.isfinite(variance), mean, np.nan)
    (line,) = ax.plot(x, mean, label=label, marker="o" if len(x) == 1 else None)
    if variance is not None:
        margin = BAND * np.sqrt(variance.clip(0))
        ax.fill_between(x, mean - margin, mean + margin, color=line.get_color(), alpha=0.25, linewidth=0)


def _parts(estimate: Estimate, one: Trajectory) -> list[tuple[str, np.ndarray, np.ndarray | None]]:
    """The name, values and error variances of each real part of the mean."""
    mean, var = one.table(estimate.mean), None if estimate.cov is None else one.table(estimate.var)
    if mean.dtype.kind != "c":
        return [("", mean, var)]
    real = imaginary = var  # all that is known without a pseudo-covariance is that neither part has more
    if var is not None and (pseudo := estimate.pseudo_cov) is not None:
        pseudo = one.table(pseudo if one.scalar else np.diagonal(pseudo, axis1=-2, axis2=-1)).real
        with np.errstate(invalid="ignore"):
            real, imaginary = (var + pseudo) / 2, (var - pseudo) / 2
    return [("real part", mean.real, real), ("imaginary part", mean.imag, imaginary)]


def _abscissa(steps: np.ndarray, labels: Labels) -> tuple[np.ndarray, str]:
    """Where the rows are drawn, and what to call that axis."""
    x, name = positions(steps), "step"
    if labels is not None:
        index = of_steps(labels, x)
        index = index.to_timestamp() if index.inferred_type == "period" else index
        if index.dtype.kind in "iufM" or index.inferred_type == "date":
            x, name = index.to_numpy(), "" if index.name is None else str(index.name)
    return x, f"last {name or 'step'} observed" if is_fixed_point(steps) else name


def plot_estimate(estimate: Estimate, one: Trajectory, ax: Axes, component: int | None) -> Axes:
    n, parts = one.size, _parts(estimate, one)
    components = range(n) if component is None else [integer("component", component, most=n - 1)]
    (ax,) = checked_axes(ax)
    x, x_label = _abscissa(np.atleast_1d(estimate.steps), one.labels)
    for j in components:
        for part, values, variance in parts:
            label = ", ".join(filter(None, [f"component {j}" * (n > 1), part])) or None
            _draw(ax, x, values[:, j], None if variance is None else variance[:, j], label)
    if x.dtype.kind in "MO":
        dates = extras.require("matplotlib.dates", "plotting")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator(), ax.xaxis.units))
    ax.set_xlabel(x_label)
    if n > 1 or len(parts) > 1:
        ax.legend(fontsize="small")
    return ax
