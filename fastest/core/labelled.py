"""Data that say which of their axes is time: the tables of pandas, polars and Arrow, and the arrays of xarray."""

import sys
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
    """The one named time. Or else the only one with a coordinate of that name, or of dates, or of durations."""
    along = [coordinate for coordinate in getattr(array, "coords", {}).values() if coordinate.ndim == 1]
    clues = (
        {dimension for dimension in array.dims if str(dimension).lower() == "time"},
        {c.dims[0] for c in along if str(c.name).lower() == "time"},
        {c.dims[0] for c in along if c.dtype.kind == "M" or is_from(c.to_index(), "pandas", "PeriodIndex")},
        {c.dims[0] for c in along if c.dtype.kind == "m"},
    )
    found = next(filter(None, clues), set())
    return found.pop() if len(found) == 1 else None


def _from_xarray(name: str, array: Numbers, size: int | None) -> Unlabelled:
    time = _time_dimension(array)
    if is_from(array, "xarray", "Dataset"):  # with one dimension, it is a table
        time = next(iter(array.dims)) if len(array.dims) == 1 else time
        array = array.to_dataarray().transpose(..., "variable")
    elif is_from(array, "xarray", "Variable"):
        array = sys.modules["xarray"].DataArray(array)
    given = numbers(name, array)
    if time is None:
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
    if is_from(value, "xarray", "DataArray", "Dataset", "Variable"):
        return _from_xarray(name, value, size)
    if is_from(value, "polars", "Series") and is_from(value.dtype, "polars", "Struct"):
        value = value.struct.unnest()
    is_list = isinstance(value, list | tuple) and len(value) > 0
    if is_list and (column_names(value[0]) is not None or is_from(value[0], "xarray", "DataArray", "Dataset")):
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
