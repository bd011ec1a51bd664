"""Checks on plain arguments. Each error names the argument, what was expected and what came."""

import math
import numbers as abstract
import operator
import sys
from typing import Any, TypeAlias

import numpy as np

Numbers: TypeAlias = Any  # what a user passes: a number, nested lists, an array, a table, or a `Varying`
Values: TypeAlias = Any  # what a user gets: an array, or a number where it would have no axes
Arguments: TypeAlias = dict[str, Any]  # of a model, by name
Shape: TypeAlias = tuple[int, ...]


def is_pandas(value: Numbers) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    blanks = (None, np.ma.masked, getattr(sys.modules.get("pandas"), "NA", None))
    entries = [np.nan if any(entry is blank for blank in blanks) else entry for entry in array.flat]
    for entry in entries:
        if not isinstance(entry, abstract.Number | np.bool_):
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
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, numbers(name, value.data))
    if _holds_masks(value):
        value = [numbers(name, part) for part in value]
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array; its rows differ in length") from None
    if array.dtype.kind == "O":
        return _from_objects(name, array)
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


def finite(name: str, value: Numbers) -> np.ndarray:
    if isinstance(value, float) and math.isfinite(value):
        return np.array(value)
    array = numbers(name, value)
    if np.count_nonzero(np.isfinite(array)) < array.size:  # a fraction of the overhead of `all`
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
    return float(array)


def integer(name: str, value: Numbers, least: int = 0, most: int | None = 2**62) -> int:
    if isinstance(value, bool) or not isinstance(value, abstract.Integral):
        raise TypeError(f"{name} must be an integer; got {value!r:.40}")
    result = operator.index(value)
    if result < least:
        raise ValueError(f"{name} must be at least {least}; got {result}")
    if most is not None and result > most:
        raise ValueError(f"{name} must be at most {most}; got {result}")
    return result


def flag(name: str, value: Numbers) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r:.40}")
    return bool(value)


def increasing(name: str, value: Numbers) -> np.ndarray:
    """Sample times."""
    times = real(name, finite(name, value))
    if times.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional; got shape {times.shape}")
    if (stuck := times[1:] <= times[:-1]).any():
        k = int(np.argmax(stuck))
        raise ValueError(f"{name} must increase; {name}[{k + 1}] = {times[k + 1]} follows {times[k]}")
    return times


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only copy in C order."""
    copy = np.array(array, order="C")
    copy.setflags(write=False)
    return copy
