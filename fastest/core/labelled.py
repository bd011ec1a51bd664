"""Data that say which of their axes is time: the tables of pandas, polars and Arrow, and the arrays of xarray."""

import sys
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, column_names, is_from, numbers
from fastest.core.labels import Labels
from fastest.core.matching import Axes, Axis, Names, holds_all, series_order
from fastest.core.panel import Panel
from fastest.core.spacing import warn_if_transposed, warn_of_uneven_steps


class Unlabelled(NamedTuple):
    values: np.ndarray  # (..., T, size) if `has_time`, else as they came
    given: np.ndarray  # in the user's shape
    has_time: bool = False
    labels: Labels = None
    names: Names = None  # of the series along the one leading axis
    axes: Axes = ()  # of `values`


def axes_of(value: Numbers) -> Axes:
    """The labels of each axis of an array or a table."""
    if is_from(value, "pandas", "Series", "DataFrame"):
        return tuple(map(Axis, value.axes))
    if is_from(value, "xarray", "DataArray"):
        return tuple(
            Axis(value.indexes.get(d), None if str(d).startswith("dim_") else d) for d in value.dims
        )  # a default
    return () if (columns := column_names(value)) is None else (Axis(), Axis(columns))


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


def _from_xarray(name: str, array: Numbers, size: int | None, like: Axes) -> Unlabelled:
    time, series = _time_dimension(array), [axis.dimension for axis in like[:-1]]
    if time is None and like and like[-1].dimension in array.dims:
        time = like[-1].dimension
    if is_from(array, "xarray", "Dataset"):  # with one dimension, it is a table
        time = next(iter(array.dims)) if len(array.dims) == 1 else time
        array = array.to_dataarray().transpose(..., "variable")
    elif is_from(array, "xarray", "Variable"):
        array = sys.modules["xarray"].DataArray(array)
    given, axes = numbers(name, array), dict(zip(array.dims, axes_of(array), strict=True))
    if time is None:
        is_last = given.ndim < 2 or (name == "y" and size == 1 and given.shape[-1] != 1)
        warn_if_transposed(name, list(axes.values()), -1 if is_last else -2)
        return Unlabelled(given, given, axes=tuple(axes.values()))
    # A dimension of length 1 before time holds one series, as it does in a plain array.
    candidates = array.dims[array.dims.index(time) :] if size == 1 else array.dims
    fitting = [d for d in candidates if d != time and size in (None, array.sizes[d])]
    entries = ([d for d in fitting if d not in series] or (fitting if size not in (None, 1) else []))[-1:]
    if entries and size is None and len(like) == 2 and holds_all(axes[entries[0]].labels, like[0].labels):
        entries = []
    if not entries and size not in (None, 1):
        raise ValueError(f"{name} must have a dimension of length {size} besides {time}; got {dict(array.sizes)}")
    lead = [d for d in array.dims if d not in (time, *entries)]
    values = given.transpose(array.get_axis_num([*lead, time, *entries]))
    names = array.get_index(lead[0]) if len(lead) == 1 else None
    ordered = (*(axes[d] for d in [*lead, time]), axes[entries[0]] if entries else Axis())
    return Unlabelled(values if entries else values[..., None], given, True, axes[time].labels, names, ordered)


def _stacked(name: str, parts: Sequence[Unlabelled]) -> Unlabelled:
    """Tables in a list, each with its columns in the order of the first."""
    first, tables = parts[0].axes, []
    for number, part in enumerate(parts):
        values = part.values
        for axis in range(len(first)) if len(part.axes) == len(first) else ():
            if axis != len(first) - 2:  # each table may cover its own times
                order = series_order(f"{name}[{number}]", part.axes[axis].labels, first[axis].labels, f"{name}[0]")
                values = values if order is None else values.take(order, axis)
        tables.append(values)
    return Unlabelled(given := numbers(name, tables), given, True)


def _from_columns(name: str, columns: Numbers) -> Unlabelled:
    """A list of pandas Series. It is read as a plain array, but its names and a common index can be matched."""
    names, index, given = [column.name for column in columns], columns[0].index, numbers(name, columns)
    if name != "y" or given.ndim != 2:
        return Unlabelled(given, given)
    series = Axis(names if None not in names and len(set(names)) == len(names) else None)
    time = Axis(index if all(column.index.equals(index) for column in columns) else None)
    return Unlabelled(given, given, axes=(series, time))


def single_name(value: Numbers) -> Hashable:
    """The name of a Series, or of the only column of a table. Else None."""
    if (columns := column_names(value)) is not None:
        return columns[0] if len(columns) == 1 else None
    return value.name if is_from(value, "pandas", "Series") or is_from(value, "polars", "Series") else None


def unlabelled(name: str, value: Numbers, size: int | None, like: Axes = ()) -> Unlabelled:
    """Data with `size` entries at each step, or with any number if that is None.

    A table's columns are those entries. If there is only one entry, several columns are several series. So they are
    if they have the labels of the series in `like`, the axes of y up to time, when inputs of any size are read.
    """
    if type(value) is np.ndarray:
        return Unlabelled(given := numbers(name, value), given)
    if isinstance(value, Panel):
        series = value._index.labels
        return Unlabelled(value._table, value.values, True, None, series, (Axis(series), Axis(), Axis()))
    if is_from(value, "xarray", "DataArray", "Dataset", "Variable"):
        return _from_xarray(name, value, size, like)
    if is_from(value, "polars", "Series") and is_from(value.dtype, "polars", "Struct"):
        value = value.struct.unnest()
    is_list = isinstance(value, list | tuple) and len(value) > 0
    if is_list and (column_names(value[0]) is not None or is_from(value[0], "xarray", "DataArray", "Dataset")):
        parts = [unlabelled(name, part, size) for part in value]
        if all(part.has_time for part in parts):
            return _stacked(name, parts)
    if is_list and size == 1 and all(is_from(part, "pandas", "Series") for part in value):
        return _from_columns(name, value)
    given, labels = numbers(name, value), value.index if is_from(value, "pandas", "Series", "DataFrame") else None
    if (names := column_names(value)) is None or given.ndim != 2:
        return Unlabelled(given, given, False, labels, axes=axes_of(value) if given.ndim == 1 else ())
    if name == "y" and {"unique_id", "ds"} <= set(names):
        raise ValueError("y is a long table, with the columns 'unique_id' and 'ds': pass fe.panel(y)")
    rows, columns = axes_of(value)
    warn_if_transposed(name, (rows, columns), 0)
    if len(names) > 1 and (size == 1 or (size is None and len(like) == 2 and holds_all(names, like[0].labels))):
        return Unlabelled(given.T[..., None], given, True, labels, names, (columns, rows, Axis()))
    return Unlabelled(given, given, True, labels, axes=(rows, columns))


def scalar_series(name: str, value: Numbers) -> np.ndarray:
    """Data of one number at each step, as (..., T)."""
    data = unlabelled(name, value, 1)
    if data.has_time and not data.values.shape[-1]:
        raise ValueError(f"{name} must have at least one column; got none")
    warn_of_uneven_steps(data.labels)
    return data.values[..., 0] if data.has_time else data.values
