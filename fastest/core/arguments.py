"""Checks on plain arguments. Each error names the argument, what was expected and what came."""

import datetime
import math
import numbers as abstract
import operator
import sys
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from fastest.core.recording import current_recorder, is_traced

Numbers: TypeAlias = Any  # what a user passes: a number, nested lists, an array, a table, or a `Varying`
Values: TypeAlias = Any  # what a user gets: an array, or a number where it would have no axes
Arguments: TypeAlias = dict[str, Any]  # of a model, by name
Shape: TypeAlias = tuple[int, ...]

FLOAT = np.dtype(float)
_FOR_RAGGED = {"y": ": pass fe.panel(y)", "u": ": pass y as fe.panel(y), which takes a list of inputs"}


def is_from(value: Numbers, library: str, *classes: str) -> bool:
    """Whether `value` is of one of these classes of a library, which need not be installed."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, name, ()) for name in classes))


def column_names(value: Numbers) -> Sequence[Hashable] | None:
    """The column names of a table of Arrow, pandas, polars or their like. None for anything else."""
    kind = type(value)  # a pandas Series has an attribute for each of its labels
    if not hasattr(kind, "__array__"):
        return None
    return value.column_names if hasattr(kind, "column_names") else value.columns if hasattr(kind, "columns") else None


def _ragged(name: str) -> ValueError:
    return ValueError(f"{name} must be a rectangular array; its rows differ in length{_FOR_RAGGED.get(name, '')}")


def _not_in_units(name: str, are_dates: bool) -> TypeError:
    got, spans = ("dates", f"({name} - {name}[0])") if are_dates else ("durations", name)
    return TypeError(
        f"{name} must hold numbers; got {got}: divide by a unit of time, as in {spans} / np.timedelta64(1, 'D')"
    )


def _stray_column(name: str, column: Hashable) -> TypeError:
    long = ". For a long table, with a row for each series and time, pass fe.panel(y)" * (name == "y")
    return TypeError(
        f"{name} must hold numbers, and its column {column!r} does not: drop it, or make it the index{long}"
    )


def _from_table(name: str, table: Numbers, columns: Sequence[Hashable]) -> np.ndarray:
    if is_from(table, "polars", "DataFrame"):  # which would turn dates into numbers
        for column, kind in table.schema.items():
            if kind.is_temporal():
                raise _stray_column(name, column)
    try:
        return numbers(name, np.asarray(table))
    except TypeError:
        for column in columns:
            try:
                numbers(name, np.asarray(table[column]))
            except TypeError:
                raise _stray_column(name, column) from None
        raise


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    blanks = (None, np.ma.masked, getattr(sys.modules.get("pandas"), "NA", None))
    entries = [np.nan if any(entry is blank for blank in blanks) else entry for entry in array.flat]
    for entry in entries:
        if isinstance(entry, datetime.timedelta | np.timedelta64):
            raise _not_in_units(name, are_dates=False)
        if isinstance(entry, abstract.Number | np.bool_):
            continue
        if isinstance(entry, datetime.date | np.datetime64) or is_from(entry, "pandas", "Period"):
            raise _not_in_units(name, are_dates=True)
        if len({operator.length_hint(row) for row in array.flat if isinstance(row, list | tuple | np.ndarray)}) > 1:
            raise _ragged(name)
        raise TypeError(f"{name} must hold numbers; got {type(entry).__name__} {entry!r:.40}")
    is_complex = any(isinstance(entry, complex | np.complexfloating) for entry in entries)
    try:
        return np.array(entries, dtype=complex if is_complex else float).reshape(array.shape)
    except OverflowError:
        raise ValueError(f"{name} holds a number too large for float64") from None


def _holds_masks(value: Numbers) -> bool:
    if not isinstance(value, list | tuple) or not value or isinstance(value[0], int | float):
        return isinstance(value, np.ma.MaskedArray)
    return any(map(_holds_masks, value))


def numbers(name: str, value: Numbers) -> np.ndarray:
    """`value` as a float64 or complex128 array, not copied if it is one. None, NA and masks become NaN."""
    if type(value) is np.ndarray and value.dtype is FLOAT:
        return value
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, numbers(name, value.data))
    if (columns := column_names(value)) is not None:
        return _from_table(name, value, columns)
    if _holds_masks(value):
        value = [numbers(name, part) for part in value]
    try:
        array = np.asarray(value)
    except ValueError:
        raise _ragged(name) from None
    if array.dtype.kind == "O":
        return current_recorder().array(array) if is_traced(array) else _from_objects(name, array)
    if array.dtype.kind in "Mm":
        raise _not_in_units(name, are_dates=array.dtype.kind == "M")
    if array.dtype.kind not in "biufc":
        kind = "strings" if array.dtype.kind in "SUT" else f"values of type {array.dtype}"
        raise TypeError(f"{name} must hold numbers; got {kind}")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def require_function(name: str, value: object, of: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function {of}; got {value!r:.60}")


def position(name: str, mask: np.ndarray) -> str:
    """The first set entry of a mask over an argument, as `name[i, j]`."""
    index = np.unravel_index(np.argmax(mask), np.shape(mask))
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def all_finite(array: np.ndarray) -> bool:
    """On a small array, a search of the mask's bytes has a fraction of the overhead of `all`."""
    return 0 not in np.isfinite(array).tobytes() if array.size < 4096 else bool(np.isfinite(array).all())


def finite(name: str, value: Numbers) -> np.ndarray:
    if is_traced(value):
        return numbers(name, value)
    if isinstance(value, float) and math.isfinite(value):
        return np.array(value)
    array = numbers(name, value)
    if not all_finite(array):
        if value is None:
            raise TypeError(f"{name} must hold numbers; got None")
        bad = ~np.isfinite(array)
        raise ValueError(f"{name} must be finite; {position(name, bad)} is {array[bad][0]}")
    return array


def real(name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real; got complex values")
    return array


def number(name: str, value: Numbers) -> float:
    """One finite real number."""
    array = real(name, finite(name, value))
    if array.ndim:
        raise ValueError(f"{name} must be one number; got shape {array.shape}")
    return array.item()


def integer(name: str, value: Numbers, least: int = 0, most: int | None = 2**62) -> int:
    if isinstance(value, bool) or not isinstance(value, abstract.Integral):
        raise TypeError(f"{name} must be an integer; got {value!r:.40}")
    result = operator.index(value)
    if result < least:
        raise ValueError(f"{name} must be at least {least}; got {result}")
    if most is not None and result > most:
        raise ValueError(f"{name} must be at most {most}; got {result}")
    return result


def indices(name: str, value: Numbers, size: int) -> np.ndarray:
    """Positions along an axis of this size, from an integer, a sequence of them, a slice or a mask."""
    try:
        chosen = np.asarray(np.arange(size)[value if isinstance(value, slice) else np.asarray(value)])
    except (IndexError, TypeError, ValueError, OverflowError):
        chosen = np.arange(0)
    if chosen.ndim > 1 or not chosen.size:
        raise ValueError(f"{name} must be one or more integers from 0 to {size - 1}; got {value!r:.40}")
    return chosen


def flag(name: str, value: Numbers) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r:.40}")
    return bool(value)


def increasing(name: str, value: Numbers, *, strictly: bool = True) -> np.ndarray:
    values = real(name, finite(name, value))
    if values.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional; got shape {values.shape}")
    if (stuck := (np.less_equal if strictly else np.less)(values[1:], values[:-1])).any():
        k = int(np.argmax(stuck))
        raise ValueError(f"{name} must increase; {name}[{k + 1}] = {values[k + 1]} follows {values[k]}")
    return values


def sample_times(value: Numbers) -> np.ndarray:
    """The argument `times`. Several observations may share one."""
    return increasing("times", value, strictly=False)


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only copy in C order."""
    copy = array.copy()
    copy.setflags(write=False)
    return copy
