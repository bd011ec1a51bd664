"""The labels of the arguments of `fit` and `em`. They are matched once, so the searches see only plain inputs."""

from typing import Any, NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, column_names
from fastest.core.data import Data
from fastest.core.inputs import aligned_inputs, used_inputs
from fastest.core.model import Model, engine_of, read
from fastest.core.relabel import matched, with_series_labels
from fastest.recursive.model import Recursion


class Matched(NamedTuple):
    model: Any  # with its labelled parameters in the order of the data
    u: Numbers
    data: Data | None = None  # None if the model is not ours, or y and u are plain

    def like(self, model: Any) -> Any:
        """Another model in the order of the data."""
        return model if self.data is None else matched(model, self.data, checks_steps=False)

    def fleet(self, y: Numbers) -> Numbers:
        """y for `each=True`, where a table of one column is a fleet of one series."""
        if self.data is None or self.data.lead or self.data.table.shape[2] > 1 or column_names(y) is None:
            return y
        return self.data.table[..., 0]

    def labelled(self, model: Any) -> Any:
        """A model for each series, with their labels."""
        return model if self.data is None else with_series_labels(model, self.data)


def match_labels(model: object, y: Numbers, u: Numbers) -> Matched:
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
