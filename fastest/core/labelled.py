"""Data that say which of their axes is time: the tables of pandas, polars and Arrow, and the arrays of xarray."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from fastest.core.arguments import Numbers, column_names, is_from, numbers
from fastest.core.labels import Labels

Names: TypeAlias = Sequence[Hashable] | None  # of the series along the one leading axis


class Unlabelled(NamedTuple):
    values: np.ndarray  # (..., T, size) if `has_time`, else as they came
    given: np.ndarray  # in the user's shape
    has_time: bool = False
    labels: Labels = None
    names: Names = None


def _time_dimension(array: Numbers) -> Hashable | None:
    """The one named time, or else the only one whose coordinates are dates."""
    named = [dimension for dimension in array.dims if str(dimension).lower() == "time"]
    found = named or [dimension for dimension in array.dims if array[dimension].dtype.kind in "Mm"]
    return found[0] if len(found) == 1 else None


def _from_xarray(name: str, array: Numbers, size: int | None) -> Unlabelled:
    if is_from(array, "xarray", "Dataset"):
        array = array.to_dataarray().transpose(..., "variable")
    given = numbers(name, array)
    if (time := _time_dimension(array)) is None:
        return Unlabelled(given, given)
    # A dimension of length 1 before time holds one series, as it does in a plain array.
    candidates = array.dims[array.dims.index(time) :] if size == 1 else array.dims
    entries = [d for d in candidates if d != time and size in (None, array.sizes[d])][-1:]
    if not entries and size not in (None, 1):
        raise ValueError(f"{name} must have a dimension of length {size} besides {time}; got {dict(array.sizes)}")
    lead = [d for d in array.dims if d not in (time, *entries)]
    values = given.transpose(array.get_axis_num([*lead, time, *entries]))
    names = array.get_index(lead[0]) if len(lead) == 1 else None
    return Unlabelled(values if entries else values[..., None], given, True, array.indexes.get(time), names)


def unlabelled(name: str, value: Numbers, size: int | None) -> Unlabelled:
    """Data with `size` entries at each step, or with any number if that is None.

    A table's columns are those entries. If there is only one entry, several columns are several series.
    """
    if type(value) is np.ndarray:
        return Unlabelled(given := numbers(name, value), given)
    if is_from(value, "xarray", "DataArray", "Dataset"):
        return _from_xarray(name, value, size)
    is_list = isinstance(value, list | tuple) and len(value) > 0
    if is_list and (column_names(value[0]) is not None or is_from(value[0], "xarray", "DataArray")):
        parts = [unlabelled(name, part, size) for part in value]
        if all(part.has_time for part in parts):
            return Unlabelled(given := numbers(name, [part.values for part in parts]), given, True)
    given, labels = numbers(name, value), value.index if is_from(value, "pandas", "Series", "DataFrame") else None
    if (names := column_names(value)) is None or given.ndim != 2:
        return Unlabelled(given, given, False, labels)
    if size == 1 and len(names) > 1:
        return Unlabelled(given.T[..., None], given, True, labels, names)
    return Unlabelled(given, given, True, labels)


def scalar_series(name: str, value: Numbers) -> np.ndarray:
    """Data of one number at each step, as (..., T)."""
    data = unlabelled(name, value, 1)
    if data.has_time and not data.values.shape[-1]:
        raise ValueError(f"{name} must have at least one column; got none")
    return data.values[..., 0] if data.has_time else data.values
