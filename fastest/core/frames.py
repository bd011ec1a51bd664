"""An estimate as a pandas table."""

from typing import TYPE_CHECKING

import numpy as np

from fastest.core import extras
from fastest.core.estimate import Estimate, RowLayout
from fastest.core.labels import of_steps
from fastest.core.matching import Names

if TYPE_CHECKING:
    from pandas import DataFrame


def estimate_frame(estimate: Estimate, each: RowLayout, names: Names) -> "DataFrame":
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

    arrays = {"mean": estimate.mean, "std": estimate.std}
    parts = {name: by_series(np.reshape(array, shape)) for name, array in arrays.items() if array is not None}
    frame = pandas.concat(parts, axis=1)
    return frame.droplevel(1, axis=1) if each.scalar and names is None else frame
