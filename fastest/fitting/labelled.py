"""The labels of the arguments of `fit` and `em`. They are matched once, so the searches see only plain inputs."""

from typing import Any, NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, column_names
from fastest.core.data import Data
from fastest.core.inputs import aligned_inputs, used_inputs
from fastest.core.model import Model, engine_of, panel_inputs, read
from fastest.core.panel import Panel
from fastest.core.panel_index import PanelIndex, numbered
from fastest.core.relabel import for_panel, matched, with_series_labels
from fastest.recursive.model import Recursion


class Matched(NamedTuple):
    model: Any  # with its labelled parameters in the order of the data
    u: Numbers
    data: Data | None = None  # None if the model is not ours, or y and u are plain
    panel: Panel | None = None

    def like(self, model: Any) -> Any:
        """Another model in the order of the data."""
        if self.panel is not None:
            return for_panel(model, self.panel._index)
        return model if self.data is None else matched(model, self.data, checks_steps=False)

    def plain(self, y: Numbers, each: bool) -> Numbers:
        """y for the search. With `each`, a table of one column is a fleet of one series."""
        if isinstance(self.model, Recursion) and self.panel is not None:  # to which the padding need not be a gap
            return y
        if self.panel is not None:
            return self.panel.values if self.data is None else self.panel._table
        if not each or self.data is None or self.data.lead or self.data.table.shape[2] > 1 or column_names(y) is None:
            return y
        return self.data.table[..., 0]

    def labelled(self, model: Any) -> Any:
        """A model for each series, with their labels."""
        return model if self.data is None else with_series_labels(model, self.data)

    @property
    def series(self) -> PanelIndex | None:
        """The ids of the series, if they have any."""
        if self.panel is not None:
            return self.panel._index
        if self.data is None or self.data.series is None:
            return None
        return numbered(np.full(len(self.data.table), self.data.steps), ids=list(self.data.series))


def _match_panel(model: object, y: Panel, u: Numbers, adds_inputs: bool) -> Matched:
    model = for_panel(model, y._index)
    if isinstance(model, Model):
        engine = engine_of(model)
        u = y._inputs_for(u, at_gaps=True) if adds_inputs else panel_inputs(engine, y, u)
        return Matched(model, u, read(engine, y), y)
    data = model._engine.observations(y) if isinstance(model, Recursion) else None
    return Matched(model, y._inputs_for(u, at_gaps=True), data, y)


def match_labels(model: object, y: Numbers, u: Numbers, adds_inputs: bool = False) -> Matched:
    """`adds_inputs` says that the model is about to get inputs, if it has none."""
    if isinstance(y, Panel):
        return _match_panel(model, y, u, adds_inputs)
    if isinstance(model, Recursion) and not isinstance(y, np.ndarray):  # it matches its inputs by itself
        return Matched(model, u, model._engine.observations(y))
    if not isinstance(model, Model) or (isinstance(y, np.ndarray) and isinstance(u, np.ndarray | None)):
        return Matched(model, u)
    data = read(engine_of(model), y)
    engine = engine_of(model := matched(model, data))
    if u is not None and engine.inputs == 0:  # `em` may add them to the model
        u = aligned_inputs(engine, u, data.steps, data.lead, None, data.axes, gaps=True)
    elif u is not None:
        u = used_inputs(engine, u, data, data.steps, is_likelihood=True)
    return Matched(model, u, data)
