"""An estimate as a pandas table."""

from typing import TYPE_CHECKING

import numpy as np

from fastest.core import extras
from fastest.core.estimate import Estimate, Trajectory
from fastest.core.labels import of_steps

if TYPE_CHECKING:
    from pandas import DataFrame


def estimate_frame(estimate: Estimate, one: Trajectory) -> "DataFrame":
    pandas = extras.require("pandas", "to_frame")
    arrays = {"mean": estimate.mean, "std": estimate.std}
    tables = {name: one.table(array) for name, array in arrays.items() if array is not None}
    index = of_steps(one.labels, np.atleast_1d(estimate.steps))
    if one.scalar:
        return pandas.DataFrame({name: table[:, 0] for name, table in tables.items()}, index)
    columns = {(name, j): column for name, table in tables.items() for j, column in enumerate(table.T)}
    return pandas.DataFrame(columns, index).rename_axis(columns=[None, "component"])
