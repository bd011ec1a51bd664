"""An estimate as a figure."""

import numpy as np

from fastest.core import extras
from fastest.core.arguments import Numbers, flag, integer, numbers
from fastest.core.axes import BAND, Axes, checked_axes, checked_label, is_fixed_point, positions, pyplot
from fastest.core.estimate import Estimate, RowLayout
from fastest.core.labelled import axes_of
from fastest.core.labels import Labels, of_steps
from fastest.core.matching import input_rows
from fastest.core.panel_index import PanelIndex


def _draw(
    ax: Axes, x: np.ndarray, mean: np.ndarray, variance: np.ndarray | None, label: str | None, band: bool
) -> None:
    if variance is not None:  # where it is still infinite, the mean says nothing
        mean = np.where(np.isfinite(variance), mean, np.nan)
    (line,) = ax.plot(x, mean, label=label, marker="o" if len(x) == 1 else None)
    if variance is not None and band:
        margin = BAND * np.sqrt(variance.clip(0))
        ax.fill_between(x, mean - margin, mean + margin, color=line.get_color(), alpha=0.25, linewidth=0)


def _parts(estimate: Estimate, one: RowLayout) -> list[tuple[str, np.ndarray, np.ndarray | None]]:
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


def _x_values(steps: np.ndarray, labels: Labels) -> tuple[np.ndarray, str]:
    """Where the rows are drawn, and what to call that axis."""
    x, name = positions(steps), "step"
    if isinstance(labels, PanelIndex):
        x, name = labels.timeline.at(np.zeros(len(x), int), x), str(labels.time)
    elif labels is not None:
        index = of_steps(labels, x)
        index = index.to_timestamp() if index.inferred_type == "period" else index
        if index.dtype.kind in "iufM" or index.inferred_type == "date":
            x, name = index.to_numpy(), "" if index.name is None else str(index.name)
    return x, f"last {name or 'step'} observed" if is_fixed_point(steps) else name


def _periods(dates: np.ndarray, axis: Axes) -> np.ndarray:
    """Where dates lie on the axis of a plot by pandas, which counts the periods of its own frequency."""
    local = extras.require("pandas", "plotting").DatetimeIndex(dates).tz_localize(None)
    return np.asarray(axis.convert_units(local), float)


def _true_rows(truth: Numbers, estimate: Estimate, one: RowLayout) -> np.ndarray:
    """(rows, size), from the signal at every step, or else at just the steps that are estimated."""
    given, steps = numbers("truth", truth), np.ravel(estimate.steps)
    if (axes := axes_of(truth)) and not isinstance(one.labels, PanelIndex):
        rows = input_rows(axes[0].labels, one.labels, steps.max(initial=-1) + 1, "truth")
        given = given if rows is None else given[rows]
    if given.dtype.kind == "c" and not np.iscomplexobj(estimate.mean):
        raise TypeError("truth must be real, like the estimate; got complex values")
    ndim = sum(length != 1 for length in given.shape) - (one.size > 1)
    if ndim <= 1 and (one.size == 1 or given.shape[-1:] == (one.size,)):
        table = given.reshape(-1, one.size)
        if len(table) > steps.max(initial=-1):
            return table[steps]
        if len(table) == one.rows:
            return table
    columns = f", {one.size}" if one.size > 1 else ","
    raise ValueError(
        f"truth must have shape ({steps.max(initial=0) + 1}{columns}), a row for each step; got {given.shape}"
    )


def plot_estimate(
    estimate: Estimate, one: RowLayout, ax: Axes, component: int | None, label: str | None, truth: Numbers, band: bool
) -> Axes:
    n, parts, label, band = one.size, _parts(estimate, one), checked_label(label), flag("band", band)
    components = range(n) if component is None else [integer("component", component, most=n - 1)]
    true = None if truth is None else _true_rows(truth, estimate, one)
    (ax,) = checked_axes(ax)
    x, x_label = _x_values(np.ravel(estimate.steps), one.labels)
    if counts_periods := x.dtype.kind in "MO" and getattr(ax.xaxis, "freq", None) is not None:
        x = _periods(x, ax.xaxis)
    for j in components:
        for part, values, variance in parts:
            is_numbered = n > 1 and (label is None or component is None)
            name = ", ".join(filter(None, [label, f"component {j}" * is_numbered, part]))
            name = name or ("" if true is None else "estimate")
            _draw(ax, x, values[:, j], None if variance is None else variance[:, j], name or None, band)
    if true is not None:
        curves = [part[:, j] for j in components for part in (true.real, true.imag)[: len(parts)]]
        lines = ax.plot(x, np.transpose(curves), color="black", linewidth=0.8, marker="x" if len(x) == 1 else None)
        lines[0].set_label("truth")
    if counts_periods:  # pandas labels such an axis itself, and has fixed its limits
        ax.set_xlim(min(ax.get_xlim()[0], x.min(initial=np.inf)), max(ax.get_xlim()[1], x.max(initial=-np.inf)))
    elif x.dtype.kind in "MO":
        dates = extras.require("matplotlib.dates", "plotting")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator(), ax.xaxis.units))
    ax.set_xlabel(x_label, parse_math=False)
    if ax.get_legend_handles_labels()[1] and (n > 1 or len(parts) > 1 or label or true is not None):
        ax.legend(fontsize="small")
    return ax


def plot_panels(
    estimate: Estimate, one: RowLayout, ax: Axes, component: int | None, label: str | None, truth: Numbers, band: bool
) -> Axes:
    """One above another. Of several seasons, each is drawn, and not their sum."""
    if component is not None:
        raise ValueError("give either component or panels=True; to draw some components, take them first")
    named = dict(estimate._components or {})
    if {"season1", "season"} <= named.keys():
        del named["season"]
    groups = named or {f"component {j}": (j,) for j in range(one.size)}
    true = None if truth is None else _true_rows(truth, estimate, one)
    if ax is None:
        figure = pyplot().figure(figsize=(8.0, 1.0 + 1.8 * len(groups)), layout="constrained")
        ax = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0]
    all_axes = checked_axes(ax, len(groups), "component")
    for axes, (name, states) in zip(all_axes, groups.items(), strict=True):
        part = estimate.take(name if named else states[0])
        own = None if true is None else true[:, list(states)].sum(axis=1)
        plot_estimate(part, part._each, axes, None, label, own, band).set_ylabel(name)
        if axes is not all_axes[-1]:
            axes.set_xlabel("")
    return np.array(all_axes, object)
