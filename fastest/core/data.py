"""Observations: from whatever the user passes to the one layout that kernels read, and back."""

import math
from typing import NamedTuple

import numpy as np

from fastest.core import memory
from fastest.core.arguments import Numbers, Shape, position
from fastest.core.labelled import unlabelled
from fastest.core.labels import Labels
from fastest.core.matching import Axes, Names
from fastest.kernels.base import threads


def as_table(array: np.ndarray) -> np.ndarray:
    """(..., n) as (..., rows, 1) real numbers, sharing its memory. A complex entry takes two rows."""
    return (array.view(np.float64) if array.dtype.kind == "c" else array)[..., None]


def refuse_complex(y: np.ndarray) -> None:
    if y.dtype.kind == "c":
        raise TypeError("y is complex but the model is real; give the model a complex or _pseudo argument")


def refuse_infinity(y: np.ndarray) -> None:
    """Raise at the first infinity. It costs a pass over the data, so call it once a kernel has failed."""
    if (bad := np.isinf(y)).any():
        raise ValueError(f"{position('y', bad)} is infinite; mark a missing value with NaN")


class Data(NamedTuple):
    table: np.ndarray  # (trajectories, T, rows, 1), float64
    lead: Shape  # the axes of trajectories, as the user gave them
    given: np.ndarray  # in the user's shape, to report positions
    labels: Labels = None  # the index of labelled data
    names: Names = None
    axes: Axes = ()  # of labelled data: those of the trajectories, and then time

    @property
    def steps(self) -> int:
        return self.table.shape[1]

    @property
    def series(self) -> Names:
        """The labels of the one axis of trajectories."""
        return self.axes[0].labels if len(self.axes) == 2 else None


def _has_gaps(table: np.ndarray) -> bool:
    """Whether any entry is NaN. A maximum tells that without allocating a mask."""
    return any(threads.spread(lambda rows: math.isnan(table[rows].max(initial=0.0)), len(table), table.size / 2))


def with_whole_gaps(table: np.ndarray, parts: int) -> np.ndarray:
    """A table of observations in which a NaN hides all the `parts` of its number, as the four of a quaternion."""
    if not _has_gaps(table):
        return table
    entries = table.reshape(*table.shape[:2], -1, parts)
    return np.where(np.isnan(entries).any(axis=-1, keepdims=True), np.nan, entries).reshape(table.shape)


def observations(y: Numbers, m: int, is_complex: bool = False) -> Data:
    """Check `y` against a model with `m` sensors. An array that kernels can read as it is, is not copied."""
    if y is None:
        raise TypeError("y must be an array of observations; got None")
    values, given, has_time, labels, names, axes = unlabelled("y", y, m)
    if not is_complex:
        refuse_complex(values)
    if has_time and values.shape[-1] != m:
        raise ValueError(f"y must have one column for each of the {m} sensors; got {values.shape[-1]} columns")
    if m == 1 and (values.ndim == 1 or (values.ndim > 1 and values.shape[-1] != 1)):
        values = values[..., None]
    if values.ndim < 2 or values.shape[-1] != m:
        expected = "(..., T) or (..., T, 1)" if m == 1 else f"(..., T, {m})"
        raise ValueError(f"y must have shape {expected} to match the model's sensors; got {given.shape}")
    lead = values.shape[:-2]
    dtype = complex if is_complex else float
    scattered = values.strides[-1] != values.itemsize if m > 1 else has_time and not values.flags.c_contiguous
    if values.dtype != dtype or not values.flags.aligned or scattered:
        memory.require(values.size * np.dtype(dtype).itemsize, "a copy of y")
        values = np.array(values, dtype, order="C")
    values = values.reshape(math.prod(lead), *values.shape[-2:])
    if is_complex and _has_gaps(as_table(values)):  # a NaN in either part hides both
        values = np.where(np.isnan(values), complex(np.nan, np.nan), values)
    return Data(as_table(values), lead, given, labels, names, axes[: len(lead) + 1])


def require_output(out: object, shape: Shape, dtype: np.dtype) -> None:
    if not isinstance(out, np.ndarray) or out.dtype != dtype:
        raise TypeError(f"out must be a {dtype} array; got {getattr(out, 'dtype', type(out).__name__)}")
    if out.shape != shape:
        raise ValueError(f"out must have the shape of the mean, {shape}; got {out.shape}")
    if not out.flags.writeable:
        raise ValueError("out must be writeable; got a read-only array")


def output(out: np.ndarray | None, shape: Shape, is_complex: bool, data: Data) -> np.ndarray:
    """The array that a result's mean is computed in: `out` if kernels can write there, else a new one."""
    dtype = np.dtype(complex if is_complex else float)
    if out is None:
        return memory.empty(shape, dtype)
    require_output(out, shape, dtype)
    direct = out.flags.c_contiguous and out.flags.aligned and not np.may_share_memory(out, data.table)
    return np.asarray(out) if direct else memory.empty(shape, dtype)


def delivered(mean: np.ndarray, out: np.ndarray | None) -> np.ndarray:
    """The finished mean from `output`, in `out` if that was given."""
    if out is None:
        return mean
    if not np.may_share_memory(mean, out):
        out[...] = mean
    return out
