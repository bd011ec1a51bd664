"""Data that are no panel, as one: a series, an array of them, or a table with a column for each."""

import contextlib
import dataclasses
import sys

import numpy as np

from fastest.core.arguments import Numbers, is_from
from fastest.core.data import Data, observations
from fastest.core.inputs import aligned_inputs
from fastest.core.labels import as_dates
from fastest.core.panel import Panel, panel
from fastest.core.panel_index import PanelIndex, numbered
from fastest.core.spacing import warn_of_uneven_steps


class _Wide(Panel):
    """Its inputs are matched by their labels, as they are for the data that it came from."""

    def __init__(self, data: Data, index: PanelIndex) -> None:
        super().__init__(data.table[..., 0, 0], index)
        self._lead, self._axes = data.lead, data.axes

    def _given_inputs(self, u: Numbers, ahead: int) -> tuple[np.ndarray, bool]:
        steps = self.values.shape[1] + ahead
        return super()._given_inputs(aligned_inputs(None, u, steps, self._lead, None, self._axes, gaps=True), ahead)


def as_panel(y: Numbers) -> Panel:
    if isinstance(y, Panel):
        return y
    data = observations(y, 1)
    if len(data.lead) > 1 or not len(data.table):
        raise ValueError(f"y must be a panel, one series, or have shape (series, T); got {data.given.shape}")
    warn_of_uneven_steps(data.labels)
    ids = None if data.series is None else list(data.series)
    return _Wide(data, numbered(np.full(len(data.table), data.steps), ids=ids))


def with_times(data: Panel) -> Panel:
    """A plain panel. If it was made of pandas data with a regular index, it has those times, and else their numbers."""
    index, labels = data._index, data._axes[-1].labels if isinstance(data, _Wide) and data._axes else None
    if labels is not None and is_from(labels, "pandas", "Index") and labels.is_monotonic_increasing:  # type: ignore[attr-defined]
        time = labels.name or index.time  # type: ignore[attr-defined]
        with contextlib.suppress(TypeError, ValueError):
            one = panel(sys.modules["pandas"].DataFrame({time: as_dates(labels), 0: 0.0}), None, time, 0)._index
            if one.lengths[0] == len(labels):
                each = one.take(np.zeros(len(data), int))
                first_rows = each.first_rows.assign(**{str(index.id): index.ids})
                index = dataclasses.replace(each, ids=index.ids, id=index.id, first_rows=first_rows)
    return Panel(data.values, index, data.inputs, data._y_names, data._input_names)
