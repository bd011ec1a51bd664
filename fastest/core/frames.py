"""An estimate as a table."""

import math
import statistics
from typing import TYPE_CHECKING, Any

import numpy as np

from fastest.core import extras
from fastest.core.arguments import Numbers, finite, real
from fastest.core.axes import positions
from fastest.core.estimate import Estimate, RowLayout
from fastest.core.labels import of_steps
from fastest.core.matching import Names
from fastest.core.panel_index import PanelIndex

if TYPE_CHECKING:
    from pandas import DataFrame


def levels_of(level: Numbers) -> list[float]:
    """The argument `level`, in percent."""
    levels = real("level", finite("level", () if level is None else level)).ravel()
    if (wrong := (levels < 1) | (levels >= 100)).any():
        raise ValueError(f"level must be in percent, from 1 to below 100, such as [80, 95]; got {levels[wrong][0]:g}")
    return levels.tolist()


def with_intervals(mean: np.ndarray, std: np.ndarray | None, level: Numbers) -> dict[str, np.ndarray]:
    """The columns of a table, by name."""
    found = {"mean": mean} if std is None else {"mean": mean, "std": std}
    for percent in levels_of(level):
        if std is None or np.iscomplexobj(mean):
            raise ValueError("level needs a real estimate with its covariance; this one is complex, or has none")
        margin = statistics.NormalDist().inv_cdf(0.5 + percent / 200) * std
        found |= {f"lo-{percent:g}": mean - margin, f"hi-{percent:g}": mean + margin}
    return found


def panel_frame(estimate: Estimate, index: PanelIndex, level: Numbers) -> Any:
    """A row for each step that a series has, and for each component if there are several."""
    shape = estimate.mean.shape[:2]
    is_forecast, size = estimate.steps.ndim > 1, math.prod(estimate.mean.shape[2:])
    has_row = np.ones(shape, bool) if is_forecast else positions(estimate.steps) < index.lengths[:, None]
    series, steps = np.nonzero(has_row)[0].repeat(size), np.broadcast_to(estimate.steps, shape)[has_row].repeat(size)
    std = None if estimate.cov is None else estimate.std[has_row].ravel()
    components = {"component": np.tile(np.arange(size), has_row.sum())} if size > 1 else {}
    return index.table(
        series, {index.time: steps}, components | with_intervals(estimate.mean[has_row].ravel(), std, level)
    )


def estimate_frame(estimate: Estimate, each: RowLayout, names: Names, level: Numbers) -> "DataFrame":
    pandas = extras.require("pandas", "to_frame")
    index = of_steps(each.labels, np.atleast_1d(estimate.steps))
    series = names if isinstance(names, pandas.Index) else pandas.Index(names or [0])
    components = pandas.RangeIndex(each.size, name="component")
    shape = len(series), each.rows, each.size

    def by_series(tables: np.ndarray) -> "DataFrame":
        """From (series, rows, components)."""
        columns = series.repeat(each.size)
        if not each.scalar:
            levels = [] if names is None else [columns.get_level_values(i) for i in range(columns.nlevels)]
            inner = components[np.tile(components, len(series))]
            columns = pandas.MultiIndex.from_arrays([*levels, inner])
        return pandas.DataFrame(tables.swapaxes(0, 1).reshape(each.rows, len(columns)), index, columns)

    arrays = with_intervals(estimate.mean, estimate.std, level)
    parts = {name: by_series(np.reshape(array, shape)) for name, array in arrays.items()}
    frame = pandas.concat(parts, axis=1)
    return frame.droplevel(1, axis=1) if each.scalar and names is None else frame
